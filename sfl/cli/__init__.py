"""The sflc command: arguments in, one library call, output out."""

from sfl.cli.commands import main

__all__ = ["main"]
