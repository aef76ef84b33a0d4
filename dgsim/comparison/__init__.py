"""Comparing a solution with another tool's: reading its tables, pairing them, and explaining the gaps."""
