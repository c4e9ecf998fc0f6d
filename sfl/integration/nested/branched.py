"""Bounds where the controls have several local optima, each of which may give its own bound."""

from collections.abc import Mapping, Sequence

import numpy as np
from sympy import Symbol

from sfl.integration.nested.together import BatchedRegion
from sfl.margins.implicit import Implicit
from sfl.runtime.quadrature import Array
from sfl.runtime.solving import settle
from sfl.runtime.states import States
from sfl.solving.solutions import Solutions
from sfl.solving.workbench import Workbench

BEYOND = 1e-5  # in standard deviations


class BranchedRegion(BatchedRegion):
    """A bound that has a feasible point right beyond it is pushed on from there."""

    def __init__(
        self, bench: Workbench, states: States, optima: Sequence[Mapping[Symbol, float]]
    ) -> None:
        super().__init__(bench, states)
        plant = bench.plant
        given = [v.symbol for v in (*plant.designs, *plant.ranges, *plant.discrete)]
        self._margin = Implicit(bench, given)
        self._margin.branches = [
            np.array([optimum.get(v.symbol, v.guess) for v in plant.variables])
            for optimum in optima
        ]

    def push(self, design: Array, depth: int, starts: Array) -> list[Array]:
        status, _, points, multipliers = pushed = super().push(design, depth, starts)
        for side in self.axes[depth].sides:
            rows = np.flatnonzero(status == "solved")
            for _ in range(len(self._margin.branches) + 1):
                short, beyond = self._feasible_beyond(design, depth, side, points[rows, side])
                if not len(rows := rows[short]):
                    break
                found = self._onward(design, depth, side, beyond)
                status[rows[~found.solved]] = "failed"
                rows, found = rows[found.solved], found[found.solved]
                points[rows, side] = found.x
                multipliers[rows, side] = found.multipliers * self.axes[depth].scale
                self._pools[depth, side].add(self._keys(design, depth, found.x), found)
            status[rows] = "failed"
            if len(self.axes[depth].sides) == 1:
                points[:, 1 - side] = points[:, side]
        return pushed

    def _feasible_beyond(
        self, design: Array, depth: int, side: int, points: Array
    ) -> tuple[Array, Array]:
        """Which bounds fall short, and a feasible point beyond each of those."""
        (lower, upper), given = self.solver.bounds, self.discrete.stop
        beyond = points.copy()
        beyond[:, depth] += (2 * side - 1) * BEYOND * self.axes[depth].scale
        rows = np.flatnonzero((lower[depth] < beyond[:, depth]) & (beyond[:, depth] < upper[depth]))
        if len(rows):
            held = np.hstack([np.tile(design, (len(rows), 1)), beyond[rows, :given]])
            feasible, beyond[rows, given:] = self._margin.operable(held)
            rows = rows[feasible]
        return rows, beyond[rows]

    def _onward(self, design: Array, depth: int, side: int, starts: Array) -> Solutions:
        """The bounds that lie at least as far as `starts`."""
        posed = [self.pose(design, depth, side, start) for start in starts]
        parameters, bounds = (np.array(column) for column in zip(*posed, strict=True))
        bounds[:, 1 - side, depth] = starts[:, depth]
        self._run.tick(solves=len(starts))
        found = self._newton.solve(
            parameters, self._cold(starts), (bounds[:, 0], bounds[:, 1]), cautious=True
        )
        for row in np.flatnonzero(~found.solved).tolist():
            one = settle(self.solver, [starts[row]], parameters[row], tuple(bounds[row]), None)
            if one.status == "solved":
                found[row : row + 1] = Solutions.of(one)
        return found
