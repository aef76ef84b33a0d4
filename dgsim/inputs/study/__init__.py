"""The study file: its sections, and the checks between them."""
