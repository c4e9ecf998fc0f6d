"""The margin that takes an NLP at each point: min u subject to h = 0 and g <= u."""

import math
from collections.abc import Sequence
from itertools import chain

import numpy as np
from sympy import Symbol

from sfl.formulations.subproblems import ELASTICITY, margin_nlp
from sfl.nlp import Variable
from sfl.runtime.quadrature import Array
from sfl.runtime.solving import FEASIBLE
from sfl.solving.batch import Batch
from sfl.solving.guesser import Guesser
from sfl.solving.newton import TOLERANCE, Solutions
from sfl.solving.workbench import Workbench

ZERO = 2e-8  # a flow that is pinched between 0 and 0 has a margin of 0, to the solver's tolerance
FLAT = 1e-6  # a slope, by the standard deviation
DISTINCT = 1e-4  # two local optima differ by more than this
MOST_BRANCHES = 8
AUDITED = 48  # points, each time that their number has tripled
SAMPLES, AUDIT_SAMPLES = 32, 512  # settings that are looked at to pick a start


class Implicit:
    """A point that is found feasible is so. One that is not may only have met a local optimum.

    So unless the NLP is convex, some points are audited from other starts. A start that does better
    marks a branch. From then on, each infeasible point is also tried from every branch, and from
    the best of some random settings. Here the objective of a solution is minus its margin.
    """

    def __init__(self, bench: Workbench, symbols: Sequence[Symbol]) -> None:
        plant, self._random = bench.plant, bench.run.random
        given = {v.symbol: v for v in (*plant.designs, *plant.discrete, *plant.ranges)}
        own = [given.get(symbol, Variable(symbol, scale=math.inf)) for symbol in symbols]
        self._lower, self._upper, scale = np.transpose([(v.lower, v.upper, v.scale) for v in own])
        moving = {v.symbol: v.scale for v in plant.ranges}
        self._spreads = np.array([moving.get(symbol, 0) for symbol in symbols])
        self._batch = Batch(bench, margin_nlp(plant, symbols), scale)
        self._guesser = Guesser(plant, symbols, self._random)
        self._setting = slice(1, 1 + len(plant.variables))  # of a solution: after u, before slacks
        self._convex = plant.convex_operation
        self.branches: list[Array] = []
        self._audited = self._overturned = 0
        # Points on the boundary are few, and matter most, so their audits are counted apart.
        self._points, self._next_audit = [0, 0], [0, 0]

    @property
    def fallibility(self) -> float:
        """The share of infeasible verdicts that audits still overturn, with no more to learn."""
        return min(3 * self._overturned / max(self._audited, 1), 1)

    def __call__(self, points: Array, on_boundary: bool = False) -> tuple[Array, Array, Array]:
        """The margins, NaN where the solver failed; their gradients; and what they forgive."""
        held = points.clip(self._lower, self._upper)  # beyond lie only tails and undefined values
        found = self._margins(held, self._batch.solve(held, self._batch.solver.bounds))
        if len(failed := np.flatnonzero(np.isnan(found.objective))):
            for settings in chain(
                [self._guesser.guess], self._guesser.varied(held[failed], SAMPLES)
            ):
                still = np.isnan(found.objective[failed])
                settings = np.broadcast_to(settings, (len(failed), settings.shape[-1]))
                self._retry(held, found, failed[still], settings[still], most=None)
        if self.branches:
            self._try_branches(held, found)
        self._points[on_boundary] += len(points)
        if not self._convex and self._points[on_boundary] >= self._next_audit[on_boundary]:
            self._next_audit[on_boundary] = 3 * self._points[on_boundary] + 1000
            self._audit(held, found)
        self._batch.remember(held, found)
        doubtful = self._guesser.unresolved(held, found.x[:, self._setting])
        found.objective[doubtful & (found.objective >= 0)] = np.nan
        gradients = self._batch.newton.sensitivities(held, found)
        gradients = np.where((held == points) & np.isfinite(gradients), gradients, 0)
        forgiven = np.fmax(found.objective + found.x[:, 0] + self._miss(found), ZERO)
        needless = forgiven * self._sharp(held, found, gradients)
        return needless - found.objective, gradients, forgiven - needless + 2 * TOLERANCE

    def _sharp(self, points: Array, found: Solutions, gradients: Array) -> Array:
        """Where a margin has a slope and an exact solution, it is no pinch, and its sign holds."""
        guesser, u = self._guesser, found.x[:, :1]
        slack = guesser.residuals(points, found.x[:, self._setting]) - u * ~guesser.is_equation
        exact = abs(slack * found.multipliers * guesser.row_scale).sum(axis=1) < TOLERANCE
        sloped = abs(gradients * self._spreads).max(axis=1) > FLAT
        return np.asarray(exact & sloped & (self._miss(found) == 0))

    def _miss(self, found: Solutions) -> Array:
        """The price of the equations that are missed."""
        return np.asarray(ELASTICITY * found.x[:, self._setting.stop :].sum(axis=1))

    def _try_branches(self, points: Array, found: Solutions) -> None:
        for branch in (None, *self.branches):
            if len(rows := np.flatnonzero(~(found.objective >= 0))):
                picked = (
                    next(self._guesser.varied(points[rows], SAMPLES)) if branch is None else branch
                )
                self._retry(points, found, rows, picked, most=0)

    def _audit(self, points: Array, found: Solutions) -> None:
        # The infeasible points come first, as only their verdicts can be wrong.
        count = AUDITED * (8 if self.branches else 1)
        rows = np.argsort((found.objective >= 0) + self._random.random(len(points)))[:count]
        before = found[rows]
        for settings in self._guesser.varied(points[rows], AUDIT_SAMPLES):
            self._retry(points, found, rows, settings, most=2)
        after, doubted = found[rows], before.objective < 0
        overturned = doubted & (after.objective > DISTINCT)
        # Once several optima are known, only one that changes a verdict is news.
        news = overturned if self.branches else after.objective > before.objective + DISTINCT
        if news.any() and len(self.branches) < MOST_BRANCHES:
            first = int(news.argmax())
            self.branches = [
                *(self.branches or [before.x[first, self._setting]]),
                after.x[first, self._setting],
            ]
            self._next_audit = [0, 0]
            self._try_branches(points, found)
        elif len(self.branches) >= MOST_BRANCHES:
            self._audited += int(doubted.sum())
            self._overturned += int(overturned.sum())

    def _retry(
        self, points: Array, found: Solutions, rows: Array, settings: Array, most: int | None
    ) -> None:
        """Solve some rows again, at `most` so many by the solver, and keep what is better."""
        if not len(rows):
            return
        starts = self._completed(points[rows], settings)
        again = self._batch.solve_from(starts, points[rows], self._batch.solver.bounds, most)
        # A setting that works settles the matter, optimal or not.
        works = (starts.objective >= 0) & ~(again.objective >= starts.objective)
        again[works] = starts[works]
        again = self._margins(points[rows], again, most)
        better = again.objective > np.nan_to_num(found.objective[rows], nan=-np.inf) + ZERO
        found[rows[better]] = again[better]

    def _completed(self, points: Array, settings: Array) -> Solutions:
        """With the u and the multipliers that go with them, for a descent from there."""
        guesser, equation = self._guesser, self._guesser.is_equation
        settings = np.broadcast_to(settings, (len(points), settings.shape[-1]))
        residuals = np.nan_to_num(guesser.residuals(points, settings), nan=1e10).clip(-1e10, 1e10)
        limits = np.where(equation, -np.inf, residuals)
        u = limits.max(axis=1, initial=self._batch.solver.bounds[0][0], keepdims=True)
        binding = (limits == u) / np.maximum((limits == u).sum(axis=1, keepdims=True), 1)
        x = np.hstack([u, settings, np.zeros((len(points), 2 * equation.sum()))])
        objective = -u[:, 0] - (np.inf if equation.any() else 0)
        return Solutions(objective, x, binding / guesser.row_scale)

    def _margins(self, points: Array, found: Solutions, most: int | None = None) -> Solutions:
        """Give the NLP's solutions minus their margins as objectives."""
        solved = ~np.isnan(found.objective)
        found.objective[solved] = ZERO - found.x[solved, 0]
        (lower, upper), miss = self._batch.solver.bounds, solved * self._miss(found)
        # Missing an equation may have bought room elsewhere. With u >= 0, it buys nothing.
        if (missed := miss > FEASIBLE).any():
            bounds = np.append(0, lower[1:]), upper
            found[missed] = self._batch.solve_from(found[missed], points[missed], bounds, most)
            found.objective[missed] += FEASIBLE
        # That is lenient, and flat where it is feasible: it would give no sign of a gap nearby.
        if len(rows := np.flatnonzero((miss > 0) & (found.objective >= 0))):
            bounds = lower, np.where(np.arange(len(upper)) < self._setting.stop, upper, 0)
            strict = self._batch.solve_from(found[rows], points[rows], bounds, most=0)
            strict.objective += ZERO
            solved = ~np.isnan(strict.objective)
            found[rows[solved]] = strict[solved]
        return found
