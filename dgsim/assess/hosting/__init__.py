"""Hosting capacity: the size up to which one plant at a site keeps every limit."""
