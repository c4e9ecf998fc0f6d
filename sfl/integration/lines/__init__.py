"""Integration along lines in standard normal space: exact on each line, and sampled across."""

from sfl.integration.lines.integrator import AlongLines
from sfl.integration.lines.survey import Survey

__all__ = ["AlongLines", "Survey"]
