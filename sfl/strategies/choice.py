"""Which strategy answers a request, and whether it can."""

from collections.abc import Iterator
from dataclasses import replace

from sfl.errors import UsageError
from sfl.integration.nested.adaptive import MOST_INTERVALS, first_size
from sfl.integration.nested.panels import NODES
from sfl.runtime.solving import FEASIBLE
from sfl.strategies import benders, embedded, sequential
from sfl.strategies.outcome import Outcome
from sfl.strategies.search import among_states, optimize
from sfl.strategies.study import Study


def evaluate(study: Study) -> Outcome:
    """Benders evaluates sequentially."""
    _check_size(study)
    rate = embedded.evaluate if study.options.strategy == "embedded" else sequential.evaluate
    return rate(study, study.design).warning(*_objections(study))


def solve(study: Study) -> Outcome:
    _check_size(study)
    if study.plant.all_discrete:
        return replace(among_states(study), strategy="embedded")
    if study.options.strategy != "embedded":
        return replace(optimize(study, benders.search), strategy="benders")
    outcome = replace(optimize(study, embedded.search), strategy="embedded")
    with study.run.bounded():
        if outcome.error is not None and not embedded.represents(study, outcome, study.options.tol):
            outcome = replace(optimize(study, benders.search), strategy="benders")
            return outcome.warning(
                f"the embedded NLP {embedded.CANNOT_REPRESENT}, so Benders took over"
            )
        return outcome
    return outcome.unfinished(f"{study.run.stopped} before the embedded NLP's region was checked")


def _check_size(study: Study) -> None:
    options, count = study.options, len(study.plant.dimensions)
    points, states = options.fixed_points, len(study.whole.nested.states[1])
    intervals = states * (points ** (count - 1) if points else first_size(count))
    if options.by_the_paper and intervals > MOST_INTERVALS:
        raise UsageError(
            f"nested quadrature over {count} uncertain parameters would need {intervals:,} "
            f"intervals, above the limit of {MOST_INTERVALS:,}; without --points, --rule paper "
            "and --cuts paper, a method for many parameters is used"
        )
    if options.strategy == "embedded":
        embedded.check_size(study, states * (points or NODES) ** (count - 1))


def _objections(study: Study) -> Iterator[str]:
    if any(excess > FEASIBLE for excess in study.space.violations(study.design)):
        yield "this design breaks a restriction on the designs, and is rated all the same"
