"""One NLP at many values of its parameters: by Newton's method, or failing that one by one."""

import numpy as np

from sfl.nlp import Nlp
from sfl.runtime.quadrature import Array
from sfl.runtime.solving import Bounds, Solution
from sfl.solving.newton import Newton, Solutions
from sfl.solving.starts import Memory
from sfl.solving.workbench import Workbench

POOL = 1200  # solutions to start from
LARGEST = 400  # variables and rows; beyond that, dense steps are slower than a sparse solver
SCOUTS = 3  # points that the solver takes before the others are tried again from those


class Batch:
    def __init__(self, bench: Workbench, nlp: Nlp, scale: Array) -> None:
        """`scale` is that of the parameters, by which the nearest solution is found."""
        self.solver, self._run, self._scale = bench.load(nlp)(), bench.run, scale
        self.newton = Newton(nlp, bench.plant.params, bench.plant.integral_points)
        self._rows = len(bench.plant.constraints)
        self._memory = Memory(len(scale))  # of the solver's own solutions, to start it warm
        self._keys, self._pool = np.zeros((0, len(scale))), self._unsolved(0)

    def _unsolved(self, count: int) -> Solutions:
        x = np.tile(self.solver.guess, (count, 1))
        return Solutions(np.full(count, np.nan), x, np.zeros((count, self._rows)))

    def solve(self, parameters: Array, bounds: Bounds) -> Solutions:
        """From the nearest solutions that were remembered."""
        found = self._unsolved(len(parameters))
        for most in (SCOUTS, len(parameters)):
            left = np.flatnonzero(np.isnan(found.objective))
            if len(self._keys) and len(left):
                near = self._nearest(parameters[left])
                found[left] = self._by_newton(parameters[left], near, bounds)
            turn = np.flatnonzero(np.isnan(found.objective))[:most]
            for row in turn.tolist():
                found[row] = self._by_solver(parameters[row], bounds)
            self.remember(parameters[turn], found[turn])
        return found

    def solve_from(
        self, starts: Solutions, parameters: Array, bounds: Bounds, most: int | None
    ) -> Solutions:
        """To the optima nearest `starts`. The solver takes at `most` so many points."""
        found = self._by_newton(parameters, starts, bounds, cautious=True)
        for row in np.flatnonzero(np.isnan(found.objective))[:most].tolist():
            found[row] = self.solver.solve(starts.x[row], parameters[row], bounds)
        return found

    def _by_newton(
        self, parameters: Array, starts: Solutions, bounds: Bounds, cautious: bool = False
    ) -> Solutions:
        self._run.tick()
        if len(self.solver.guess) + self._rows > LARGEST:
            return self._unsolved(len(parameters))
        return self.newton.solve(parameters, starts, bounds, cautious)

    def remember(self, parameters: Array, found: Solutions) -> None:
        solved = np.flatnonzero(~np.isnan(found.objective))
        solved = solved[:: len(solved) // POOL + 1]
        self._keys = np.vstack([parameters[solved] / self._scale, self._keys])[:POOL]
        columns = zip(vars(found[solved]).values(), vars(self._pool).values(), strict=True)
        self._pool = Solutions(*map(np.concatenate, columns))[:POOL]

    def _nearest(self, parameters: Array) -> Solutions:
        keys, points = (x - self._keys[0] for x in (self._keys, parameters / self._scale))
        nearest = [
            (some @ keys.T - (keys**2).sum(axis=1) / 2).argmax(axis=1)
            for some in np.array_split(points, len(points) // 256 + 1)
        ]
        return self._pool[np.concatenate(nearest)]

    def _by_solver(self, parameters: Array, bounds: Bounds) -> Solution:
        key = parameters / self._scale
        near = self._memory.nearest(key)
        start = near.x if near else self.solver.guess
        solution = self.solver.solve(start, parameters, bounds, near)
        if solution.status == "solved":
            self._memory.add(key, solution)
        return solution
