"""Distributions, the states of a year, and their reduction."""
