"""A user's OpenDSS scripts, read into a value."""
