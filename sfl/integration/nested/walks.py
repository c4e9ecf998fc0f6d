"""Newton's steps in normal space, from many points at once, to where a margin changes sign."""

from collections.abc import Iterator

import numpy as np

from sfl.integration.space import NormalSpace
from sfl.margins import Margins
from sfl.margins.explicit import Explicit
from sfl.runtime.quadrature import Array

STEPS, LONGEST_STEP, OVERSTEP = 10, 2.0, 5e-3
FARTHEST = 4.7  # from the origin, where a fault holds too little probability to matter


@np.errstate(all="ignore")
def onto(mark: Explicit, space: NormalSpace, held: Array, scores: Array) -> Array:
    """Newton's steps to the roots of a landmark."""
    for _ in range(STEPS):
        points = np.hstack([held, space.at(scores)])
        gradients = mark.gradients(points, np.zeros(len(points), int))[0][:, held.shape[1] :]
        normals = space.pull_back(scores, gradients)
        moves = mark.at(points) * normals / (normals**2).sum(axis=1)[:, None]
        scores = scores - np.nan_to_num(moves).clip(-LONGEST_STEP, LONGEST_STEP)
    return scores


def walks(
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
        distances = 1.2 * abs(heights[np.arange(len(which)), which]) / lengths + OVERSTEP
        moves = np.where(feasible, 1, -1) * np.minimum(distances, LONGEST_STEP) / lengths
        going = known & ~crossed
        walking, scores = walking[going], (scores + moves[:, None] * normals)[going]
