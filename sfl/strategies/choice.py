"""Which strategy answers a request, and whether it can."""

from collections.abc import Iterator

from sfl.errors import UsageError
from sfl.runtime.solving import FEASIBLE
from sfl.strategies import benders, embedded, sequential
from sfl.strategies.adaptive import MOST_INTERVALS, first_size
from sfl.strategies.outcome import Outcome
from sfl.strategies.panels import NODES
from sfl.strategies.search import optimize
from sfl.strategies.study import Study


def evaluate(study: Study) -> tuple[str, Outcome]:
    """The strategy that was used, and its outcome. Benders evaluates sequentially."""
    _check_size(study)
    strategy = "embedded" if study.options.strategy == "embedded" else "sequential"
    rate = embedded.evaluate if strategy == "embedded" else sequential.evaluate
    return strategy, rate(study, study.design).warning(*_objections(study))


def solve(study: Study) -> tuple[str, Outcome]:
    _check_size(study)
    if study.options.strategy == "embedded":
        return "embedded", optimize(study, embedded.search)
    return "benders", optimize(study, benders.search)


def _check_size(study: Study) -> None:
    count, points = len(study.plant.dimensions), study.options.fixed_points
    intervals = points ** (count - 1) if points else first_size(count)
    if intervals > MOST_INTERVALS:
        fit = int(MOST_INTERVALS ** (1 / (count - 1)))
        advice = f"use at most {fit} points" if fit >= 3 else "fix the least important as params"
        raise UsageError(
            f"nested quadrature over {count} uncertain parameters would need {intervals:,} "
            f"intervals, above the limit of {MOST_INTERVALS:,}; {advice}"
        )
    if study.options.strategy == "embedded":
        embedded.check_size(study, (points or NODES) ** (count - 1))


def _objections(study: Study) -> Iterator[str]:
    if any(excess > FEASIBLE for excess in study.space.violations(study.design)):
        yield "this design breaks a restriction on the designs, and is rated all the same"
