"""The bounds of a whole level at once, by Newton's method. The solver takes what that leaves."""

from collections import defaultdict

import numpy as np

from sfl.integration.nested.warm import WarmRegion
from sfl.runtime.quadrature import Array
from sfl.runtime.states import States
from sfl.solving.batch import in_waves
from sfl.solving.newton import Newton
from sfl.solving.solutions import Pool, Solutions
from sfl.solving.workbench import Workbench


class BatchedRegion(WarmRegion):
    def __init__(self, bench: Workbench, states: States) -> None:
        super().__init__(bench, states)
        self._newton = Newton(bench, self._flat)
        self._run, self._pools = bench.run, defaultdict[tuple[int, int], Pool](Pool)

    def push(self, design: Array, depth: int, starts: Array) -> list[Array]:
        axis, keys, one_by_one = self.axes[depth], self._keys(design, depth, starts), super().push
        status, violation = np.full(len(starts), "solved", dtype=object), np.zeros(len(starts))
        points = np.stack([starts, starts], axis=1)
        multipliers = np.zeros((len(starts), 2, len(self._flat.constraints)))

        def remember(rows: Array) -> None:
            for side in axis.sides:
                found = Solutions.at(points[rows, side], multipliers[rows, side] / axis.scale)
                found.objective[status[rows] == "solved"] = 0
                self._pools[depth, side].add(keys[rows], found)

        def follow(rows: Array) -> Array:
            found = self._by_newton(design, depth, starts[rows], keys[rows])
            solved = found.solved.reshape(-1, len(rows)).all(axis=0)
            x, prices = (
                np.stack(np.split(table, len(axis.sides)), axis=1)[solved]
                for table in (found.x, found.multipliers)
            )
            points[rows[solved]] = x
            multipliers[rows[solved, None], axis.sides] = prices * axis.scale
            self._run.tick(solves=int(solved.sum()) * len(axis.sides))
            remember(rows[solved])
            return np.asarray(solved)

        def scout(rows: Array) -> None:
            found = one_by_one(design, depth, starts[rows])
            status[rows], violation[rows], points[rows], multipliers[rows] = found
            remember(rows)

        in_waves(len(starts), len(self._pools[depth, axis.sides[0]]), follow, scout)
        return [status, violation, points, multipliers]

    def _by_newton(self, design: Array, depth: int, starts: Array, keys: Array) -> Solutions:
        """For each side in turn, a row for each start."""
        sides = self.axes[depth].sides
        pools = [self._pools[depth, side] for side in sides]
        first, *other = (pool.nearest(keys) if pool else self._cold(starts) for pool in pools)
        parameters = [self.pose(design, depth, side, starts[0])[0] for side in sides]
        bounds = np.tile(np.array(self.solver.bounds)[:, None], (1, len(sides) * len(starts), 1))
        for held in (slice(depth), self.discrete):
            bounds[:, :, held] = np.tile(starts[:, held], (len(sides), 1))
        return self._newton.solve(
            np.repeat(parameters, len(starts), axis=0), sum(other, first), (bounds[0], bounds[1])
        )

    def _cold(self, starts: Array) -> Solutions:
        return Solutions.at(starts, np.zeros((len(starts), len(self._flat.constraints))))
