"""`python -m sfl` is `sflc`."""

from sfl.cli import main

main()
