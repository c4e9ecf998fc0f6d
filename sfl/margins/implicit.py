"""The margin that takes an NLP at each point: min u subject to h = 0 and g <= u."""

from collections.abc import Sequence

import numpy as np
from sympy import Symbol

from sfl.formulations.subproblems import margin_nlp
from sfl.runtime.quadrature import Array
from sfl.runtime.solving import FEASIBLE
from sfl.solving.newton import TOLERANCE
from sfl.solving.optima import DISTINCT, Optima
from sfl.solving.solutions import Solutions
from sfl.solving.workbench import Workbench

ZERO = 2e-8  # a flow that is pinched between 0 and 0 has a margin of 0, to the solver's tolerance
FLAT = 1e-6  # a slope, by the standard deviation


class Implicit(Optima):
    """A point that is found feasible is so. One that is not may only have met a local optimum.

    Here the objective of a solution is minus its margin.
    """

    enough = 0.0
    price = 100.0  # in margins, so that the NLP has a solution at every point
    leading = 1  # u

    def __init__(self, bench: Workbench, symbols: Sequence[Symbol]) -> None:
        plant = bench.plant
        recast = self._slackened if any(row.sense == "==" for row in plant.constraints) else None
        super().__init__(
            bench, plant, margin_nlp(plant, symbols), symbols, plant.convex_operation, recast
        )
        self.variables = [variable.symbol for variable in plant.variables]
        moving = {v.symbol: v.scale for v in plant.ranges}
        self._spreads = np.array([moving.get(symbol, 0) for symbol in symbols])

    def __call__(self, points: Array, on_boundary: bool = False) -> tuple[Array, Array, Array]:
        """The margins, NaN where the solver failed; their gradients; and what they forgive."""
        held = points.clip(self._lower, self._upper)  # beyond lie only tails and undefined values
        found = self._solve(held, on_boundary)
        doubtful = self._guesser.unresolved(held, found.x[:, self._setting])
        found.objective[doubtful & (found.objective >= 0)] = np.nan
        gradients = self._batch.newton.sensitivities(held, found)
        gradients = np.where((held == points) & np.isfinite(gradients), gradients, 0)
        forgiven = np.fmax(found.objective + found.x[:, 0] + found.missed, ZERO)
        needless = ZERO * self._sharp(held, found, gradients)
        return needless - found.objective, gradients, forgiven - needless + 2 * TOLERANCE

    def closest(self, points: Array) -> tuple[Array, Array]:
        """The best settings and their multipliers, which are 0 where the solver failed."""
        found = self._solve(points.clip(self._lower, self._upper), on_boundary=True)
        solved = ~np.isnan(found.objective[:, None])
        return found.x[:, self._setting], np.where(solved, found.multipliers, 0)

    def operable(self, points: Array) -> tuple[Array, Array]:
        """Which points are feasible by more than a solver's tolerance, and the best settings."""
        found = self._solve(points, on_boundary=True)
        return found.objective > FEASIBLE, found.x[:, self._setting]

    @np.errstate(invalid="ignore")
    def _sharp(self, points: Array, found: Solutions, gradients: Array) -> Array:
        """Where a margin has a slope and an exact solution, it is no pinch, and its sign holds."""
        guesser, u = self._guesser, found.x[:, :1]
        slack = guesser.residuals(points, found.x[:, self._setting]) - u * ~guesser.is_equation
        exact = abs(slack * found.multipliers * guesser.row_scale).sum(axis=1) < TOLERANCE
        sloped = abs(gradients * self._spreads).max(axis=1) > FLAT
        return np.asarray(exact & sloped & (found.missed == 0))

    def _harm(self, before: Array, after: Array) -> Array:
        return np.asarray((before < 0) & (after > DISTINCT), dtype=float)

    def _completed(self, points: Array, settings: Array) -> Solutions:
        """With the u and the multipliers that go with them, for a descent from there."""
        guesser, equation = self._guesser, self._guesser.is_equation
        residuals = np.nan_to_num(guesser.residuals(points, settings), nan=1e10).clip(-1e10, 1e10)
        limits = np.where(equation, -np.inf, residuals)
        u = limits.max(axis=1, initial=self._batch.bounds[0][0], keepdims=True)
        binding = (limits == u) / np.maximum((limits == u).sum(axis=1, keepdims=True), 1)
        starts = Solutions.at(np.hstack([u, settings]), binding / guesser.row_scale)
        starts.objective = -u[:, 0] - (np.inf if equation.any() else 0)
        return starts

    def _slackened(self, points: Array, starts: Solutions) -> Solutions:
        """With each equation missed, at its price. If it has no root, a search for one cycles."""
        guesser, equation = self._guesser, self._guesser.is_equation
        misses = np.nan_to_num(guesser.residuals(points, starts.x[:, self._setting]))
        prices = self.price * np.sign(misses) / guesser.row_scale
        missed = equation & (abs(misses) > FEASIBLE)
        return Solutions.at(starts.x, np.where(missed, prices, starts.multipliers))

    def _judged(self, points: Array, found: Solutions, most: int | None = None) -> Solutions:
        """Give the NLP's solutions minus their margins as objectives."""
        solved = ~np.isnan(found.objective)
        found.objective[solved] = ZERO - found.x[solved, 0]
        (lower, upper), miss = self._batch.bounds, solved * found.missed
        # Missing an equation may have bought room elsewhere. With u >= 0, it buys nothing.
        if (missed := miss > FEASIBLE).any():
            bounds = np.append(0, lower[1:]), upper
            found[missed] = self._batch.solve_from(found[missed], points[missed], most, bounds)
            found.objective[missed] += FEASIBLE
        # That is lenient, and flat where it is feasible: it would give no sign of a gap nearby.
        if len(rows := np.flatnonzero((miss > 0) & (found.objective >= 0))):
            strict = self._batch.newton.solve(points[rows], found[rows], (lower, upper), True)
            strict.objective += ZERO
            solved = ~np.isnan(strict.objective)
            found[rows[solved]] = strict[solved]
        return found
