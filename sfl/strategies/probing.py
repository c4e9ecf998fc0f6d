"""A test of what the bounds assume: that each line meets the feasible region in one interval."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sfl.runtime.flexibility import Flexibility
from sfl.runtime.quadrature import Array
from sfl.runtime.solving import FEASIBLE
from sfl.strategies.audit import with_design
from sfl.strategies.study import Study

INSIDE, OUTSIDE = 128, 12  # probes that need a solve; the latter for each parameter
WITHOUT_SOLVES = 20_000  # where there is no control or state, and a probe is a mere evaluation
MARGIN = 1e-3  # in standard deviations: nearer than this to a bound, a probe proves nothing


@dataclass(frozen=True)
class Contradiction:
    point: Array  # the parameters that were held
    feasible: bool | None  # None where it was counted as feasible, and the solver could not tell
    mass: float  # the most probability that is miscounted in this way


def probe(study: Study, found: Flexibility) -> Iterator[Contradiction]:
    """Try random points that were counted as feasible, and others that were not."""
    last = len(found.levels) - 1
    direct = not study.plant.variables
    for depth, inside in [(last, True), *((depth, False) for depth in range(last + 1))]:
        count = INSIDE if inside else OUTSIDE
        points, mass = _draw(study, found, depth, inside, WITHOUT_SOLVES if direct else count)
        if mass <= study.options.tail:
            continue
        if direct:
            wrong = points[_holds(study, found.design, points) != inside]
            if len(wrong):
                # At about 99.9 % confidence.
                share = (len(wrong) + 3 * len(wrong) ** 0.5 + 6) / len(points)
                yield Contradiction(wrong[0], not inside, min(share, 1) * mass)
            continue
        undecided = 0
        for point in points:
            verdict = _feasible(study, found.design, depth + 1, point, inside)
            if verdict is (not inside):
                yield Contradiction(point[: depth + 1], not inside, mass)
                break
            if verdict is None and inside:
                undecided, example = undecided + 1, point[: depth + 1]
        else:
            if undecided:
                yield Contradiction(example, None, min(2 * undecided / count, 1) * mass)


def _draw(
    study: Study, found: Flexibility, depth: int, inside: bool, count: int
) -> tuple[Array, float]:
    """Random points in or beyond the intervals of one level, and the probability of all such."""
    level, reach = found.levels[depth], found.sums[depth].reach
    axis, random = study.region.axes[depth], study.random
    limits = np.array(study.region.solver.bounds)[:, depth]
    ends, margin = level.ends, MARGIN * axis.scale * (level.status == "solved")
    if inside:
        lower, upper = ends[:, 0] + margin, ends[:, 1] - margin
    else:
        lower = np.concatenate([np.full(len(ends), limits[0]), ends[:, 1] + margin])
        upper = np.concatenate([ends[:, 0] - margin, np.full(len(ends), limits[1])])
    rows = np.arange(len(lower)) % len(ends)
    pieces = np.flatnonzero((lower < upper) & (level.status[rows] != "failed") & (reach[rows] > 0))
    rows, stretches = rows[pieces], np.column_stack([lower, upper])[pieces]
    masses = reach[rows] * axis.span(stretches) * axis.weight(stretches.mean(axis=1))
    if not masses.sum() > 0:
        return np.zeros((0, level.points.shape[2])), 0.0
    strata = (np.arange(count) + random.random()) / count
    chosen = np.searchsorted(np.cumsum(masses)[:-1], strata * masses.sum())
    points = level.points[rows[chosen], 0 if inside else pieces[chosen] // len(ends)]
    points[:, depth] = axis.node(stretches[chosen], random.permutation(strata))
    # The deeper parameters are only a start; spreading them finds pieces that the bounds missed.
    for deeper in range(depth + 1, len(found.levels)):
        whole = np.tile(np.array(study.region.solver.bounds)[:, deeper], (count, 1))
        points[:, deeper] = study.region.axes[deeper].node(whole, random.random(count))
    return points, float(masses.sum())


def _holds(study: Study, design: Array, points: Array) -> Array:
    plant = study.plant
    residuals = plant.checker.residuals(with_design(design, points))
    violations = np.where(plant.checker.is_equation, abs(residuals), residuals)
    return np.asarray((violations <= 0).all(axis=1))


def _feasible(study: Study, design: Array, held: int, point: Array, expected: bool) -> bool | None:
    """Whether the plant can run with the first `held` parameters as in `point`, if known."""
    region = study.region
    if expected:
        solution = region.bound(design, held, 0, point)
    else:
        # Any feasible point will do, so no parameter is pushed.
        parameters = region.pose(design, len(region.axes), 0, point)[0]
        bounds = region.pose(design, held, 0, point)[1]
        solution = region.solver.phase_one(point, parameters, bounds)
        if solution.status == "solved":
            if solution.objective < -FEASIBLE:
                return False
            solution = region.solver.solve(solution.x, parameters, bounds)
    return None if solution.status == "failed" else solution.status == "solved"
