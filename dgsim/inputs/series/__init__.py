"""The one reader of time series: load, output, price and weather all take these steps.

`dates` and `stamps` read each row's time as it is written, and `stated` finds what the file says about a column.
`clock` puts the rows on standard time, and `hours` makes hours, and then one year, of them. `profile` takes a table
of load, output or price through those steps, with `layout` and `values`; `weather.reader` does so for weather.
"""
