"""The margin that takes an NLP at each point: min u subject to h = 0 and g <= u."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
from sympy import Symbol

from sfl.formulations.subproblems import ELASTICITY, margin_nlp
from sfl.nlp import Variable
from sfl.runtime.quadrature import Array
from sfl.runtime.solving import FEASIBLE
from sfl.solving.batch import Batch
from sfl.solving.newton import Solutions
from sfl.solving.starts import scatter
from sfl.solving.workbench import Workbench

ZERO = 2e-8  # a flow that is pinched between 0 and 0 has a margin of 0, to the solver's tolerance
DISTINCT = 1e-4  # two local optima differ by more than this
MOST_BRANCHES = 8
AUDITED = 48  # points, each time that their number has tripled


class Implicit:
    """A point that is found feasible is so. One that is not may only have met a local optimum.

    So unless the NLP is convex, some points are solved again from random starts. Each start that
    does better marks a branch, from which all infeasible points are tried from then on. Here the
    objective of a solution is minus its margin.
    """

    def __init__(self, bench: Workbench, symbols: Sequence[Symbol]) -> None:
        plant, self._random = bench.plant, bench.run.random
        given = {v.symbol: v for v in (*plant.designs, *plant.discrete, *plant.ranges)}
        own = [given.get(symbol, Variable(symbol, scale=math.inf)) for symbol in symbols]
        self._lower, self._upper, scale = np.transpose([(v.lower, v.upper, v.scale) for v in own])
        self._batch = Batch(bench, margin_nlp(plant, symbols), scale)
        self._slacks = slice(1 + len(plant.variables), None)
        self._convex = plant.convex_operation
        self._branches: list[Solutions] = []
        self._points = self._next_audit = 0
        self.corrections = 0  # how often a random start has done better than all the branches

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The margins, NaN where the solver failed, and their gradients."""
        held = points.clip(self._lower, self._upper)  # beyond lie only tails and undefined values
        found = self._margins(held, self._batch.solve(held, self._batch.solver.bounds))
        if len(failed := np.flatnonzero(np.isnan(found.objective))):
            for starts in self._starts(len(failed)):
                still = np.isnan(found.objective[failed])
                self._improve(held, found, failed[still], starts[still])
        for branch in self._branches:
            self._improve(held, found, np.flatnonzero(~(found.objective >= 0)), branch)
        self._points += len(points)
        if not self._convex and self._points >= self._next_audit:
            self._next_audit = 3 * self._points + 1000
            self._audit(held, found)
        self._batch.remember(held, found)
        gradients = self._batch.newton.sensitivities(held, found)
        return -found.objective, np.where((held == points) & np.isfinite(gradients), gradients, 0)

    def _audit(self, points: Array, found: Solutions) -> None:
        # The infeasible points come first, as only their verdicts can be wrong.
        rows = np.argsort((found.objective >= 0) + self._random.random(len(points)))[:AUDITED]
        for branch in self._branches:
            self._improve(points, found, rows, branch)
        for starts in self._starts(len(rows)):
            before = found[rows]
            self._improve(points, found, rows, starts, hasty=True)
            gains = np.nan_to_num(found.objective[rows] - before.objective)
            if gains.max() > DISTINCT:
                best = gains.argmax(keepdims=True)
                known = self._branches or [before[best]]
                self._branches = [*known, found[rows[best]]][-MOST_BRANCHES:]
                self._next_audit = 0
                self.corrections += 1
                self._improve(points, found, np.arange(len(points)), self._branches[-1])

    def _starts(self, count: int) -> Iterator[Solutions]:
        """The first guess for each of `count` points, then random starts."""
        solver = self._batch.solver
        scattered = [] if self._convex else scatter(solver, self._random, count)
        for starts in chain([np.tile(solver.guess, (count, 1))], scattered):
            starts[:, 0] = starts[:, self._slacks] = 0
            yield self._batch.at(starts)

    def _improve(
        self,
        points: Array,
        found: Solutions,
        rows: Array,
        starts: Solutions,
        hasty: bool = False,
    ) -> None:
        """Solve some rows again, each from its start or all from one, and keep what is better."""
        if len(rows):
            starts, bounds = starts[np.arange(len(rows)) % len(starts.x)], self._batch.solver.bounds
            again = self._margins(
                points[rows], self._batch.solve_from(starts, points[rows], bounds, hasty)
            )
            better = again.objective > np.nan_to_num(found.objective[rows], nan=-np.inf) + ZERO
            found[rows[better]] = again[better]

    def _margins(self, points: Array, found: Solutions) -> Solutions:
        """Give the NLP's solutions minus their margins as objectives."""
        solved = ~np.isnan(found.objective)
        found.objective[solved] = ZERO - found.x[solved, 0]
        # Missing an equation may have bought room elsewhere. With u >= 0, it buys nothing.
        missed = solved & (ELASTICITY * found.x[:, self._slacks].sum(axis=1) > FEASIBLE)
        if missed.any():
            lower, upper = self._batch.solver.bounds
            bounds = np.append(0, lower[1:]), upper
            found[missed] = self._batch.solve_from(found[missed], points[missed], bounds)
            found.objective[missed] += FEASIBLE
        return found
