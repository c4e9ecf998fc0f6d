"""The margin that takes an NLP at each point: min u subject to h = 0 and g <= u."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import sympy
from sympy import Dummy, Symbol

from sfl.codegen.numeric import vectorize
from sfl.formulations.subproblems import ELASTICITY, margin_nlp
from sfl.nlp import Variable
from sfl.plant.system import partials
from sfl.runtime.quadrature import Array
from sfl.runtime.solving import FEASIBLE, Solution
from sfl.solving.starts import Memory, scatter
from sfl.solving.workbench import Workbench

ZERO = 2e-8  # a flow that is pinched between 0 and 0 has a margin of 0, to the solver's tolerance
DISTINCT = 1e-4  # two local optima differ by more than this
MOST_BRANCHES = 8


class Implicit:
    """A point that is found feasible is so. One that is not may only have met a local optimum.

    So unless the NLP is convex, some points are solved again from random starts. Each start that
    does better marks a branch, from which all infeasible points are tried from then on.
    """

    def __init__(self, bench: Workbench, symbols: Sequence[Symbol]) -> None:
        plant = bench.plant
        self._solver = bench.load(margin_nlp(plant, symbols))()
        self._random = None if plant.convex_operation else bench.run.random
        self._memory = Memory(len(symbols))
        self._slacks = slice(1 + len(plant.variables), None)
        self.branches: list[Solution] = []
        self.corrections = 0  # how often a random start has done better than all the branches
        self._solved = self._next_audit = 0

        given = {v.symbol: v for v in (*plant.designs, *plant.discrete, *plant.ranges)}
        own = [given.get(symbol, Variable(symbol, scale=math.inf)) for symbol in symbols]
        self._lower, self._upper, self._scale = np.transpose(
            [(v.lower, v.upper, v.scale) for v in own]
        )
        multipliers = [Dummy("multiplier") for _ in plant.constraints]
        pairs = zip(multipliers, plant.constraints, strict=True)
        lagrangian = sympy.Add(*(m * c.residual.xreplace(plant.params) for m, c in pairs))
        slopes = partials(lagrangian, set(symbols))
        self._slopes = vectorize(
            [*symbols, *(v.symbol for v in plant.variables), *multipliers],
            [slopes.get(symbol, sympy.S.Zero) for symbol in symbols],
            plant.integral_points,
        )

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The margins, NaN where the solver failed, and their gradients."""
        held = points.clip(self._lower, self._upper)  # beyond lie only tails and undefined values
        solutions = [self._best(point) for point in held]
        operation = np.array([[*s.x[1 : self._slacks.start], *s.multipliers] for s in solutions])
        gradients = self._slopes(np.hstack([held, operation]))
        gradients = np.where((held == points) & np.isfinite(gradients), gradients, 0)
        return np.array([-solution.objective for solution in solutions]), gradients

    def _best(self, point: Array) -> Solution:
        solver, key = self._solver, point / self._scale
        near = self._memory.nearest(key)
        best = self._solve(point, near.x if near else solver.guess, near)
        for branch in self.branches:
            if not best.objective >= 0:
                best = _better(best, self._solve(point, branch.x, branch))
        if best.status == "failed":
            for start in chain([solver.guess] if near else [], self._scattered()):
                if (best := self._solve(point, start)).status == "solved":
                    break
        elif self._solved >= self._next_audit:
            self._next_audit = min(1.4 * self._solved + 1, self._solved + 400)
            best = self._audited(point, best)
        self._solved += 1
        if best.status == "solved":
            self._memory.add(key, best)
        return best

    def _audited(self, point: Array, found: Solution) -> Solution:
        best = found
        for start in self._scattered():
            best = _better(best, self._solve(point, start))
        # The branches were not tried if the point was feasible already.
        for branch in self.branches if best is not found else ():
            found = _better(found, self._solve(point, branch.x, branch))
        if best.objective > found.objective + DISTINCT:
            self.branches = [*(self.branches or [found]), best][-MOST_BRANCHES:]
            self.corrections += 1
            self._solved = self._next_audit = 0
        return best

    def _scattered(self) -> Iterator[Array]:
        for start in scatter(self._solver, self._random) if self._random else ():
            start[0] = start[self._slacks] = 0
            yield start

    def _solve(self, point: Array, start: Array, near: Solution | None = None) -> Solution:
        """The objective of the solution is minus the margin."""
        solver = self._solver
        solution = solver.solve(start, point, solver.bounds, near)
        if solution.status != "solved":
            return solution
        if ELASTICITY * solution.x[self._slacks].sum() <= FEASIBLE:
            return replace(solution, objective=ZERO - solution.x[0])
        # Missing an equation has bought room elsewhere. With u >= 0, it buys nothing.
        lower, upper = solver.bounds
        solution = solver.solve(solution.x, point, (np.append(0, lower[1:]), upper), solution)
        return replace(solution, objective=solution.objective + FEASIBLE)


def _better(one: Solution, other: Solution) -> Solution:
    return other if one.status == "failed" or other.objective > one.objective + ZERO else one
