"""Limits, far above real use, that turn an absurd model into a message and not a crash."""

from sfl.errors import ModelError, Span

MAX_CHARACTERS = 5_000_000  # in a file
MAX_CORRELATED = 1_000  # parameters that correlations link: their matrix is dense
MAX_DEPTH = 100  # of an expression: SymPy and the backends walk it by recursion
MAX_MEMBERS = 100_000  # of a set, or of one indexed statement
MAX_SIZE = 1_000_000  # numbers, names and operations in one expression, with `let` written out
MAX_STEPS = 5_000_000  # of work for the whole model, each about that of looking up a name


class Meter:
    """Counts the work of expanding a model, which a few lines can make astronomical."""

    def __init__(self) -> None:
        self._steps = 0

    def spend(self, steps: int, span: Span) -> None:
        self._steps += steps
        if self._steps > MAX_STEPS:
            raise ModelError(
                f"writing out the model takes more than the limit of {MAX_STEPS:,} steps",
                span,
                "use smaller sets, or fewer sums, integrals and functions inside one another",
            )


def too_deep(span: Span) -> ModelError:
    return ModelError(
        f"this expression is nested deeper than the limit of {MAX_DEPTH} levels",
        span,
        "make an inner part a param, or a state with an equation of its own",
    )


def too_many_correlated(span: Span) -> ModelError:
    return ModelError(
        f"correlations link more parameters than the limit of {MAX_CORRELATED:,}",
        span,
        "write them with 'let', in fewer or in independent uncertain parameters",
    )


def too_many_members(span: Span) -> ModelError:
    return ModelError(
        f"this gives more members than the limit of {MAX_MEMBERS:,}", span, "use smaller sets"
    )
