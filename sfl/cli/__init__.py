"""The sflc command: arguments in, one library call, output out."""

from sfl.cli import commands, studies  # noqa: F401  (they register their commands)
from sfl.cli.app import main

__all__ = ["main"]
