"""Weather files. Each download's layout is a case in `formats`."""
