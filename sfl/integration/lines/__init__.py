"""Integration along lines in standard normal space: exact on each line, and sampled across."""

from sfl.integration.lines.integrator import AlongLines

__all__ = ["AlongLines"]
