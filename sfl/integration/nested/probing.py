"""A test of what the bounds assume: that they are global, and that nothing between them fails."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from sfl.integration.lines.geometry import NORMAL, Lines, Tally
from sfl.integration.lines.scanner import Misjudged, Scanner
from sfl.integration.space import NormalSpace
from sfl.margins import Margins
from sfl.margins.explicit import Explicit
from sfl.plant import Plant
from sfl.plant.independence import own_score
from sfl.runtime.flexibility import Flexibility
from sfl.runtime.quadrature import Array
from sfl.runtime.region import Region

Counted = Literal["inside", "outside", "gap", "unsure"]

PROBES = 48
LINES, TAIL = 4, 1e-6  # for each probe, and the probability beyond each end
STEPS, LONGEST_STEP = 10, 2.0  # of a walk toward the boundary, in normal space
FARTHEST = 4.7  # from the origin, where a fault holds too little probability to matter
MARGIN = 1e-3  # in standard deviations: nearer than this to a bound, a probe proves nothing


def contradiction(
    plant: Plant,
    region: Region,
    found: Flexibility,
    margins: Margins,
    space: NormalSpace,
    random: np.random.Generator,
) -> str | None:
    """What shows that the bounds misdescribe the region, if anything does.

    Each probe is a random point, and the point just across the boundary that Newton's steps lead to
    from it. Those steps find a hole or an island that is far too small to be hit by chance.
    """
    if any((level.status == "infeasible")[level.weight > 0].any() for level in found.levels[1:]):
        return "the region has a gap between its bounds"
    values, chances = region.states
    rows = random.choice(len(chances), PROBES, p=chances**0.5 / (chances**0.5).sum())
    held = np.hstack([np.tile(found.design, (PROBES, 1)), values[rows]])
    starts = 1.3 * random.normal(size=(PROBES, space.dimension))
    for rank, mark in enumerate(margins.landmarks):
        some = slice(2 * rank, None, 2 * max(len(margins.landmarks), 6))
        starts[some] = _onto(mark, space, held[some], starts[some])
    witnesses = list(_walks(margins, space, held, starts))
    try:
        scanner = Scanner(margins, space, False, TAIL)
        tally = _along_the_last(plant, scanner, found.design, values[rows], random)
    except Misjudged:
        return "the region has features that are too fine for one interval per line"
    if tally.broken:
        return f"some lines along {region.axes[-1].name} meet the region in several pieces"
    if tally.undecided > 10 * TAIL * len(tally.weights):
        return "the solver cannot confirm that some points are feasible"
    if margins.branches:
        return "the best setting of the controls is one of several local optima"
    for probe, scores, feasible in witnesses:
        named = dict(zip(margins.symbols[margins.moving], space.at(scores), strict=True))
        place = ", ".join(f"{symbol} = {value:.4g}" for symbol, value in named.items())
        named |= dict(zip(map(own_score, space.sources), scores, strict=True))
        point = found.levels[0].points[rows[probe], 0].copy()
        point[: len(region.axes)] = [named.get(v.symbol, v.guess) for v in plant.ranges]
        counted = _counted(region, found, rows[probe], point)
        if counted == "gap" or counted == ("outside" if feasible else "inside"):
            kind = "a piece" if feasible else "a hole or a gap"
            verdict = "feasible" if feasible else "infeasible"
            return f"the region has {kind} that one interval per line misses ({place} is {verdict})"
    return None


def _along_the_last(
    plant: Plant, scanner: Scanner, design: Array, states: Array, random: np.random.Generator
) -> Tally:
    """Random lines along the last parameter, which show a hole even if no slope leads to it."""
    last = plant.ranges[-1].symbol
    direction = np.array([[last in (s, own_score(s)) for s in scanner.space.sources]], float)
    states = np.repeat(states, LINES, axis=0)
    origins = 1.3 * random.normal(size=(len(states), direction.size)) * (1 - direction)
    distances = np.linalg.norm(origins, axis=1)
    near = distances <= max(FARTHEST, np.median(distances))
    lines = Lines(origins[near], direction, NORMAL, np.ones(near.sum()), states[near])
    return scanner.cut(design, lines)


@np.errstate(all="ignore")
def _onto(mark: Explicit, space: NormalSpace, held: Array, scores: Array) -> Array:
    """Newton's steps to the roots of a landmark."""
    for _ in range(STEPS):
        points = np.hstack([held, space.at(scores)])
        gradients = mark.gradients(points, np.zeros(len(points), int))[0][:, held.shape[1] :]
        normals = space.pull_back(scores, gradients)
        moves = mark.at(points) * normals / (normals**2).sum(axis=1)[:, None]
        scores = scores - np.nan_to_num(moves).clip(-LONGEST_STEP, LONGEST_STEP)
    return scores


def _walks(
    margins: Margins, space: NormalSpace, held: Array, scores: Array
) -> Iterator[tuple[int, Array, bool]]:
    """Where each walk starts, and ends if it has crossed; and whether that point is feasible."""
    walking, began = np.arange(len(scores)), np.zeros(len(scores), bool)
    for step in range(STEPS + 1):
        near = np.linalg.norm(scores, axis=1) < FARTHEST
        walking, scores = walking[near], scores[near]
        if not len(walking):
            return
        points = np.hstack([held[walking], space.at(scores)])
        heights = margins.at(points)
        feasible, known = np.asarray(heights.max(axis=1) <= 0), ~np.isnan(heights).any(axis=1)
        began[walking] = began[walking] if step else feasible
        crossed = feasible != began[walking]
        for k in np.flatnonzero(known & (crossed | (step == 0))).tolist():
            yield int(walking[k]), scores[k], bool(feasible[k])

        # From inside, the probes take the margins in turn. From outside, the worst must give.
        which = np.where(feasible, walking % heights.shape[1], heights.argmax(axis=1))
        normals = space.pull_back(scores, margins.gradients(points, which)[0][:, margins.moving])
        lengths = np.linalg.norm(normals, axis=1) + 1e-100
        distances = 1.2 * abs(heights[np.arange(len(which)), which]) / lengths + 5 * MARGIN
        moves = np.where(feasible, 1, -1) * np.minimum(distances, LONGEST_STEP) / lengths
        going = known & ~crossed
        walking, scores = walking[going], (scores + moves[:, None] * normals)[going]


def _counted(region: Region, found: Flexibility, row: int, point: Array) -> Counted:
    """Where the bounds put a point: inside, outside, in a gap, or too near one of them to say."""
    top = found.levels[0]
    if top.status[row] != "solved":
        return "outside" if top.status[row] == "infeasible" else "unsure"
    ends, limits = top.ends[row].copy(), np.array(region.solver.bounds)
    for depth, axis in enumerate(region.axes):
        if depth:
            ends = limits[:, depth].copy()
            for side in axis.sides:
                solution = region.bound(found.design, depth, side, point)
                if solution.status != "solved":
                    return "gap" if solution.status == "infeasible" else "unsure"
                ends[side] = solution.x[depth]
        clearance = min(point[depth] - ends[0], ends[1] - point[depth]) / axis.scale
        if clearance < MARGIN:
            beyond_range = not limits[0, depth] < point[depth] < limits[1, depth]
            return "unsure" if clearance > -MARGIN or beyond_range else "outside"
    return "inside"
