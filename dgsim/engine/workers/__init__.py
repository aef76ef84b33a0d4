"""Where the engine runs: child processes, a pool of them, and Dask."""
