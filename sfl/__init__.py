"""sflc: the probability that a design can be operated, and the best design for a budget."""

from sfl.api import Interrupted, check, compile, evaluate, solve, verify
from sfl.errors import ModelError, UsageError
from sfl.language import load, parse
from sfl.model import Model
from sfl.output.results import Result, Summary, Verification

__all__ = [
    "Interrupted",
    "Model",
    "ModelError",
    "Result",
    "Summary",
    "UsageError",
    "Verification",
    "check",
    "compile",
    "evaluate",
    "load",
    "parse",
    "solve",
    "verify",
]
