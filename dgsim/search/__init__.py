"""Choosing sites and sizes."""
