"""One NLP at many values of its parameters at once, by Newton's method from nearby solutions.

The unknowns are the variables and the multipliers. Each has a slope of the Lagrangian: for a
multiplier, that is its row. Either the unknown is free and its slope must be 0, or it rests on a
bound and its slope must not pull it off. A step stops where an unknown changes its role. A point
is solved only if all this is seen to hold.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Dummy, Expr, Symbol

from sfl.codegen.tape import Tape
from sfl.nlp import Constraint, Nlp, Parameter, Variable
from sfl.runtime.quadrature import Array
from sfl.runtime.solving import Bounds, Solution

TOLERANCE = 1e-10  # on scaled residuals
MOST_STEPS = 30  # and unless cautious, one more for each unknown
SHORT_STEP, LONG_STEP, LONGEST_STEP = 0.05, 3.0, 100.0  # in scales
NUDGE = 1e-3  # in scales: off a saddle
DAMPING = 1e-9  # keeps a step finite where the optimum, or its multipliers, are not unique
MOST_NUMBERS = 200_000  # in the Jacobians of one batch, so that they stay in the cache


@dataclass
class Solutions:
    """A row for each point, in the units of `Solution`. The objective is NaN if it is unsolved."""

    objective: Array
    x: Array
    multipliers: Array

    def __getitem__(self, which: Array | slice) -> "Solutions":
        return Solutions(self.objective[which], self.x[which], self.multipliers[which])

    def __setitem__(self, which: Array | slice | int, other: "Solutions | Solution") -> None:
        self.objective[which], self.x[which] = other.objective, other.x
        self.multipliers[which] = other.multipliers


class _State:
    """Of the points that are not solved yet."""

    def __init__(self, unknowns: Array, bounds: Bounds, reach: float) -> None:
        unknowns, count = unknowns.clip(*bounds), len(unknowns)
        for bound in bounds:  # an interior-point method ends beside its bounds
            unknowns = np.where(abs(unknowns - bound) < 1e-7, bound, unknowns)
        self.point, self.unknowns = np.arange(count), unknowns  # scaled
        self.free = (bounds[0] < unknowns) & (unknowns < bounds[1])
        self.last = np.zeros(unknowns.shape)  # step
        self.blocked = np.ones(count, bool)  # whether that was cut short
        self.reach = np.full(count, reach)  # the longest that the next may be
        self.damping = np.zeros(count)

    def keep(self, which: Array) -> None:
        vars(self).update({name: column[which] for name, column in vars(self).items()})


class Newton:
    """For an `nlp` that copies no block. `constants` gives the values of the model's params."""

    def __init__(self, nlp: Nlp, constants: Mapping[Symbol, Expr], integral_points: int) -> None:
        parameters = [s.symbol for s in nlp.statements if isinstance(s, Parameter)]
        variables = [s for s in nlp.statements if isinstance(s, Variable)]
        rows = [s for s in nlp.statements if isinstance(s, Constraint)]
        self._units = np.array([*(v.scale for v in variables), *(1 / row.scale for row in rows)])
        self._is_variable = np.arange(len(self._units)) < len(variables)
        self._signs = np.where(self._is_variable, 1.0, -1.0)  # minimized, or maximized
        self._is_equation = np.array([row.sense == "==" for row in rows], dtype=bool)

        tape, x = Tape(integral_points), [variable.symbol for variable in variables]
        multipliers = [Dummy("multiplier") for _ in rows]
        residuals = [tape.record(row.residual.xreplace(constants)) for row in rows]
        assert nlp.result is not None
        objective = tape.record(nlp.result.xreplace(constants))
        lagrangian = sympy.Add(-objective, *map(sympy.Mul, multipliers, residuals))
        by_x, by_parameters = (tape.gradient(lagrangian, symbols) for symbols in (x, parameters))
        # The optimality conditions, and their Jacobian in the variables and the multipliers.
        entries = tape.jacobian([*by_x, *residuals], [*x, *multipliers])
        self._pattern = np.array(list(entries), int).reshape(-1, 2).T
        self._rows, self._row_starts = np.unique(self._pattern[0], return_index=True)
        inputs = [*parameters, *x, *multipliers]
        self._evaluate = tape.function(inputs, [objective, *by_x, *residuals, *entries.values()])
        self._by_parameters = tape.function(inputs, by_parameters)

    def sensitivities(self, parameters: Array, found: Solutions) -> Array:
        """What the objective loses per unit of each parameter."""
        return self._by_parameters(np.hstack([parameters, found.x, found.multipliers]))

    def solve(
        self, parameters: Array, near: Solutions, bounds: Bounds, cautious: bool
    ) -> Solutions:
        """If `cautious`, there are fewer steps, and the first stay in the start's valley."""
        found = Solutions(np.full(len(parameters), np.nan), near.x.copy(), near.multipliers.copy())
        batch = max(MOST_NUMBERS // (self._pattern.size + len(self._units)), 1)
        for start in range(0, len(parameters), batch):
            some = slice(start, start + batch)
            self._iterate(parameters[some], found[some], bounds, cautious)
        return found

    @np.errstate(all="ignore")
    def _iterate(self, parameters: Array, found: Solutions, bounds: Bounds, cautious: bool) -> None:
        """Fill in `found`, which holds the starts."""
        n, units = found.x.shape[1], self._units
        lower = np.append(bounds[0], np.where(self._is_equation, -np.inf, 0)) / units
        upper = np.append(bounds[1], np.full(len(self._is_equation), np.inf)) / units
        start = np.hstack([found.x, found.multipliers]) / units
        state = _State(start, (lower, upper), SHORT_STEP if cautious else LONG_STEP)
        for _ in range(MOST_STEPS + (not cautious) * len(units)):
            values = state.unknowns * units
            table = self._evaluate(np.hstack([parameters[state.point], values]))
            slopes = table[:, 1 : 1 + len(units)] * units
            inward = (state.unknowns < upper) * 1.0 - (state.unknowns > lower)
            outward = inward * -self._signs * ~state.free  # from a slope to the pull off a bound
            solved = np.maximum(abs(slopes * state.free), slopes * outward).max(axis=1) < TOLERANCE
            entries = table[:, 1 + len(units) :] * units[self._pattern].prod(axis=0)
            summits = np.zeros(slopes.shape, bool)
            summits[solved] = self._summits(state.free[solved], slopes[solved], entries[solved])
            summits &= lower < upper
            solved &= ~summits.any(axis=1)
            found[state.point[solved]] = Solutions(table[:, 0], *np.hsplit(values, [n]))[solved]
            if not (going := ~solved & np.isfinite(table.sum(axis=1))).any():
                return
            state.keep(going)
            self._advance(state, slopes[going], entries[going], outward[going], (lower, upper))
            if (nudged := summits[going]).any():
                nudges = np.where(state.unknowns < upper - NUDGE, NUDGE, -NUDGE)
                state.unknowns = (state.unknowns + nudges * nudged).clip(lower, upper)
                state.free |= nudged

    def _summits(self, free: Array, slopes: Array, entries: Array) -> Array:
        """The variables that rest where the Lagrangian bends down, as x does at 0 in -x^2.

        No binding row holds such a one, so its point is a saddle that only looks solved.
        """
        (rows, columns), shape = self._pattern, slopes.shape
        own, holding = rows == columns, ~self._is_variable[rows]
        bends, grip = np.zeros(shape), np.zeros(shape)
        bends[:, rows[own]] = entries[:, own]
        if not (bends < -1e-6).any():
            return np.zeros(shape, bool)
        np.add.at(grip.T, columns[holding], abs(entries * free[:, rows])[:, holding].T)
        return np.asarray((bends < -1e-6) & (grip < 1e-6 * -bends) & (abs(slopes) < TOLERANCE))

    def _advance(
        self, state: _State, slopes: Array, entries: Array, outward: Array, bounds: Bounds
    ) -> None:
        """Free the unknown that is pulled hardest, and step until the next one changes its role."""
        (lower, upper), pull, point = bounds, slopes * outward, np.arange(len(slopes))
        hardest, misfit = (point, pull.argmax(axis=1)), abs(slopes * state.free).max(axis=1)
        # In the middle of a change of roles, none begins until the free unknowns are in balance.
        patience = np.where(state.blocked, 1e6, 1) * misfit + TOLERANCE / 2
        state.free[hardest] |= pull[hardest] > patience
        step = self._step(state, slopes, entries)

        rise = np.zeros(step.shape)  # of the pull, over the step
        rise[:, self._rows] = np.add.reduceat(
            entries * step[:, self._pattern[1]], self._row_starts, 1
        )
        rise *= outward
        to_bound = np.where(step > 0, upper - state.unknowns, state.unknowns - lower) / abs(step)
        to_release = np.where((pull <= TOLERANCE) & (rise > 10 * TOLERANCE), -pull / rise, np.inf)
        to_bound[~(abs(step) > 1e-14)] = np.inf
        room = np.where(state.free, to_bound, to_release.clip(0))
        first = point, room.argmin(axis=1)

        # Without a line search, the reach grows while steps agree, and shrinks when they turn back.
        turn = (step * state.last) @ self._is_variable
        state.reach = np.minimum(state.reach * 2 ** np.sign(turn), LONGEST_STEP)
        longest = np.minimum(state.reach / abs(step * self._is_variable).max(axis=1), 1)
        cut_short = room[first] < longest
        state.blocked = cut_short | (abs(step).max(axis=1) == 0)
        length = np.minimum(room[first], longest)[:, None]
        state.last = length * step * ~cut_short[:, None]
        state.unknowns = (state.unknowns + length * step).clip(lower, upper)
        changed = tuple(index[cut_short] for index in first)
        state.free[changed] ^= True
        reached = np.where(step > 0, upper, lower)[changed]
        state.unknowns[changed] = np.where(state.free[changed], state.unknowns[changed], reached)

    def _step(self, state: _State, slopes: Array, entries: Array) -> Array:
        """Newton's. One toward a maximum or a saddle is not taken, and the next is damped."""
        free, is_variable = state.free, self._is_variable
        (rows, columns), point = self._pattern, np.arange(len(free))[:, None]
        # Each point's free unknowns come first. The others share a last place, which is cut off.
        size = int(free.sum(axis=1).max())
        place = np.where(free, free.cumsum(axis=1) - 1, size)
        matrix, right = np.zeros((len(free), size + 1, size + 1)), np.zeros((len(free), size + 1))
        matrix[point, place[:, rows], place[:, columns]] = entries
        diagonal = np.ones(right.shape)
        diagonal[point, place] = DAMPING * self._signs + np.outer(state.damping, is_variable)
        matrix[:, np.arange(size), np.arange(size)] += diagonal[:, :size]
        right[point, place] = -slopes
        try:
            right[:, :size, None] = np.linalg.solve(matrix[:, :size, :size], right[:, :size, None])
        except np.linalg.LinAlgError:
            return slopes + np.nan
        step = right[point, place] * free
        curved = np.flatnonzero(is_variable[rows] & is_variable[columns])
        bend = (entries[:, curved] * step[:, rows[curved]] * step[:, columns[curved]]).sum(axis=1)
        concavity = -bend / ((step[:, is_variable] ** 2).sum(axis=1) + 1e-300)
        uphill = concavity > state.damping + 1e-6
        eased = np.where(state.blocked, state.damping, state.damping / 10)
        state.damping = np.maximum(concavity * np.where(uphill, 3, 1.5), eased)
        return np.where(uphill[:, None], 0, step)
