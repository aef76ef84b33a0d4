"""A request to connect: its screens, and the remedies for one that fails."""
