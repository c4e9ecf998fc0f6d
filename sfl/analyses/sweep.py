"""Curves: the metric over a design, a param or the reward, and the best metric over the budget."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from sympy import Float

from sfl.analyses.frontier import Frontier
from sfl.errors import ModelError, UsageError
from sfl.model import Model
from sfl.solving.run import Run
from sfl.strategies import choice
from sfl.strategies.outcome import Outcome
from sfl.strategies.search import COLD, Warm
from sfl.strategies.study import Study

RESTART_EVERY = 10  # points; other starts are also tried at the first and the last
FEW = 5  # points, at each of which they are


@dataclass
class Point:
    """Without an outcome, it says why there is none."""

    at: float
    study: Study | None = None
    outcome: Outcome | None = None
    failure: str = "the run was interrupted before this point"
    seconds: float = 0.0
    solves: int = 0


def over_budget(model: Model, budgets: Sequence[float], run: Run) -> list[Point]:
    points = [Point(budget) for budget in budgets]
    frontier = Frontier(Study(replace(model, budget=max(budgets)), run.options, run))
    rising = sorted(points, key=lambda point: point.at)
    for rank, point in enumerate(rising):
        with _turn(run, point, frontier.study, len(rising) - rank):
            point.outcome = frontier.solve(point.at, _restarts_at(rank, len(rising)))
        if point.outcome and point.outcome.restarted:
            _revisit(frontier, rising[: rank + 1], len(rising))
        if run.interrupted:
            break
    return points


def _revisit(frontier: Frontier, rising: Sequence[Point], turns: int) -> None:
    """The last point found a better peak, which may be the higher one at lower budgets too."""
    run = frontier.study.run
    for point, above in zip(rising[-2::-1], rising[::-1], strict=False):
        before = point.outcome
        if run.interrupted or not above.outcome:
            return
        with _turn(run, point, frontier.study, turns):
            point.outcome = frontier.solve(point.at, False, like=above.outcome.design)
        if before and point.outcome and not point.outcome.value > before.value + run.options.tol:
            point.outcome = frontier.found[point.at] = before
            return


def over_design(model: Model, ranks: list[int], values: Sequence[float], run: Run) -> list[Point]:
    """One study rates them all, so that each starts from the solutions of the others."""
    points, study = [Point(value) for value in values], Study(model, run.options, run)
    for place, point in enumerate(points):
        with _turn(run, point, study, len(points) - place):
            study.design = study.design.copy()
            study.design[ranks] = point.at
            point.outcome = choice.evaluate(study)
        if run.interrupted:
            break
    return points


def over_models(
    model_at: Callable[[float], Model], values: Sequence[float], run: Run, optimize: bool
) -> list[Point]:
    """Each search starts from the design that the last one found."""
    points, latest = [Point(value) for value in values], dict[str, float]()
    for rank, point in enumerate(points):
        with _turn(run, point, None, len(points) - rank):
            study = point.study = Study(_started(model_at(point.at), latest), run.options, run)
            if optimize and study.model.designs:
                warm = (
                    COLD if not latest or _restarts_at(rank, len(points)) else Warm(restart=False)
                )
                point.outcome = choice.solve(study, warm)
                if point.outcome.sf > 0:
                    latest = dict(
                        zip(study.space.names, point.outcome.design.tolist(), strict=True)
                    )
            else:
                point.outcome = choice.evaluate(study)
        if run.interrupted:
            break
    return points


def pinned(model: Model, ranks: list[int], value: float) -> Model:
    """With some designs that are no longer free."""
    designs = (
        replace(d, lower=Float(value), upper=Float(value), value=value) if rank in ranks else d
        for rank, d in enumerate(model.designs)
    )
    return replace(model, designs=tuple(designs))


def _started(model: Model, start: dict[str, float]) -> Model:
    designs = (
        replace(d, value=min(max(start[d.name], float(d.lower)), float(d.upper)))
        if d.name in start
        else d
        for d in model.designs
    )
    return replace(model, designs=tuple(designs))


def _restarts_at(rank: int, count: int) -> bool:
    return rank % RESTART_EVERY == 0 or rank == count - 1 or count <= FEW


@contextmanager
def _turn(run: Run, point: Point, study: Study | None, turns_left: int) -> Iterator[None]:
    """Whatever stops one point, be it a value that the model refuses, spares the others."""
    began, solves, point.study = time.perf_counter(), run.solves, study
    try:
        with run.turn(f"at {point.at:g}", turns_left):
            yield
        point.failure = run.stopped
    except ModelError as error:
        point.failure = f"line {error.line}: {error.message}"
    except UsageError as error:
        point.failure = str(error)
    point.seconds += time.perf_counter() - began
    point.solves += run.solves - solves
