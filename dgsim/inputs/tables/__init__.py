"""Tables and time series, from CSV and Excel files."""
