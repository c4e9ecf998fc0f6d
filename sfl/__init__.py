"""sflc: the probability that a design can be operated, and the best design for a budget."""

from sfl.api import check, compile, evaluate, solve
from sfl.errors import ModelError, UsageError
from sfl.language import load, parse
from sfl.model import Model
from sfl.output.results import Result, Summary

__all__ = [
    "Model",
    "ModelError",
    "Result",
    "Summary",
    "UsageError",
    "check",
    "compile",
    "evaluate",
    "load",
    "parse",
    "solve",
]
