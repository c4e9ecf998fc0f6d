"""One NLP at many values of its parameters: by Newton's method, or failing that one by one."""

from collections.abc import Callable

import numpy as np

from sfl.nlp import Constraint, Nlp
from sfl.runtime.quadrature import Array
from sfl.runtime.solving import Bounds, Solution
from sfl.solving.newton import Newton, Solutions
from sfl.solving.starts import Memory
from sfl.solving.workbench import Workbench

POOL = 1200  # solutions to start from
LARGEST = 400  # variables and rows; beyond that, dense steps are slower than a sparse solver
SCOUTS = 3  # points that the solver takes at first, before the others are tried again from those

Recast = Callable[[Array, Solutions], Solutions]


class Batch:
    def __init__(
        self, bench: Workbench, nlp: Nlp, scale: Array, recast: Recast | None = None
    ) -> None:
        """`scale` is that of the parameters, by which the nearest solution is found.

        Where Newton's method fails, it tries again from what `recast` makes of the start.
        """
        self._recast, self._begun = recast, False  # the solver is to have the first try
        self.solver, self._run, self._scale = bench.load(nlp)(), bench.run, scale
        self.newton = Newton(nlp, bench.plant.params, bench.plant.integral_points)
        self._rows = sum(isinstance(statement, Constraint) for statement in nlp.statements)
        self._memory = Memory(len(scale))  # of the solver's own solutions, to start it warm
        self._keys, self._pool = np.zeros((0, len(scale))), self.unsolved(0)

    def unsolved(self, count: int) -> Solutions:
        x = np.tile(self.solver.guess, (count, 1))
        return Solutions(np.full(count, np.nan), x, np.zeros((count, self._rows)))

    def solve(self, parameters: Array, bounds: Bounds) -> Solutions:
        """From the nearest solutions that were remembered."""
        found = self.unsolved(len(parameters))
        left, scouts = np.arange(len(parameters)), SCOUTS
        while len(left):
            found[left] = self.follow(parameters[left], bounds)
            tried, left = left, left[np.isnan(found.objective[left])]
            if SCOUTS < len(left) < 0.8 * len(tried):  # the rest may now have nearer neighbors
                self.remember(parameters[tried], found[tried])
                continue
            stride = len(left) // scouts + 1
            turn = left[stride // 2 :: stride]
            for row in turn.tolist():
                found[row] = self._by_solver(parameters[row], bounds)
            self.remember(parameters[turn], found[turn])
            left, scouts = np.setdiff1d(left, turn), 8 * scouts
        return found

    def follow(self, parameters: Array, bounds: Bounds) -> Solutions:
        """By Newton's method alone."""
        if len(self._keys) and len(parameters):
            return self._by_newton(parameters, self._nearest(parameters), bounds)
        guesses = self.unsolved(len(parameters))
        return self._by_newton(parameters, guesses, bounds, True) if self._begun else guesses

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
            return self.unsolved(len(parameters))
        found = self.newton.solve(parameters, starts, bounds, cautious)
        if self._recast and (failed := np.isnan(found.objective)).any():
            again = self._recast(parameters[failed], starts[failed])
            found[failed] = self.newton.solve(parameters[failed], again, bounds, cautious)
        return found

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
        key, self._begun = parameters / self._scale, True
        near = self._memory.nearest(key)
        start = near.x if near else self.solver.guess
        solution = self.solver.solve(start, parameters, bounds, near)
        if solution.status == "solved":
            self._memory.add(key, solution)
        return solution
