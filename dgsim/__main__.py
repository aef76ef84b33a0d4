"""`python -m dgsim`, for where the `dgsim` command is not on the path."""

from dgsim.cli import main

main()
