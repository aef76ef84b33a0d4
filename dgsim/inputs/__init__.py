"""Readers of what users bring: the study file, tables and weather."""
