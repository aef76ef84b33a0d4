"""The search methods. Each follows the life cycle in `base`."""
