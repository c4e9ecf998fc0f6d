"""From a checked model to the plant that every NLP holds copies of."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sympy import Dummy, Expr, Float, Symbol

from sfl.model import Model, Uncertain
from sfl.nlp import Constraint, Variable
from sfl.plant.convexity import is_convex_set
from sfl.plant.intervals import Box, enclose
from sfl.plant.nominal import fill_guesses, solve_states
from sfl.plant.reformulation import Reformulation, as_constraint, as_variable, moving_bounds
from sfl.plant.scaling import measure, power_of_ten
from sfl.plant.system import System
from sfl.probability.distributions import Distribution
from sfl.probability.measure import Measure
from sfl.runtime.quadrature import INTEGRAL_POINTS, Array

BUDGET = Dummy("budget")


@dataclass(frozen=True)
class Dimension:
    """An uncertain parameter, as one level of the nested integral."""

    variable: Variable  # its bounds are the range that is integrated
    distribution: Distribution
    measure: Measure
    binds: tuple[bool, bool]  # whether a constraint can limit it from below, and from above


@dataclass(frozen=True)
class Plant:
    model: Model
    designs: tuple[Variable, ...]
    dimensions: tuple[Dimension, ...]  # outermost first
    variables: tuple[Variable, ...]  # controls and states
    constraints: tuple[Constraint, ...]
    restrictions: tuple[Constraint, ...]  # on the designs alone; the budget is the last, if any
    integral_points: int

    @property
    def point(self) -> tuple[Variable, ...]:
        return (*(dimension.variable for dimension in self.dimensions), *self.variables)

    @cached_property
    def params(self) -> dict[Symbol, Expr]:
        return _values(self.model)

    @cached_property
    def checker(self) -> System:
        """The constraints in the designs and the point, with finer integrals than the NLPs have."""
        symbols = [variable.symbol for variable in (*self.designs, *self.point)]
        return System(symbols, self.constraints, self.params, 4 * self.integral_points)

    @cached_property
    def convex_region(self) -> bool:
        """Proved for every design, so that each line meets the region in one interval."""
        return self._is_convex(self.constraints, self.point)

    @cached_property
    def convex_designs(self) -> bool:
        return self._is_convex(self.restrictions, self.designs)

    @cached_property
    def log_concave(self) -> bool:
        """Whether log SF is proved concave in the designs, by Prékopa's theorem."""
        laws = all(dimension.distribution.log_concave for dimension in self.dimensions)
        return laws and self._is_convex(self.constraints, (*self.designs, *self.point))

    def _is_convex(self, constraints: Sequence[Constraint], within: Sequence[Variable]) -> bool:
        rows = ((c.residual.xreplace(self.params), c.sense) for c in constraints)
        return is_convex_set(rows, {v.symbol for v in within}, _box([*self.designs, *self.point]))


def prepare(
    model: Model,
    measure_of: Callable[[Distribution], Measure],
    *,
    reorder: bool = True,
    near: Mapping[Symbol, float] | None = None,
    integral_points: int = INTEGRAL_POINTS,
) -> Plant:
    """Scales are taken at a typical point, or at `near` where that is given."""
    params = _values(model)
    uncertain = _relevant(model) if reorder else model.uncertain
    measures = [measure_of(parameter.distribution) for parameter in uncertain]
    designs = [as_variable(design) for design in model.designs]
    adjustable = (*model.controls, *model.states)
    ranges = [
        _range(*pair, rank) for rank, pair in enumerate(zip(uncertain, measures, strict=True))
    ]
    smooth = Reformulation([*ranges, *map(as_variable, adjustable)], designs, params)
    for relation in (*model.equations, *model.constraints):
        smooth.add(as_constraint(relation))
    for bound in moving_bounds(adjustable):
        smooth.add(bound)

    everything = [*designs, *smooth.variables.values()]
    symbols = [variable.symbol for variable in everything]
    system = System(symbols, smooth.constraints, params, integral_points)
    is_uncertain = _mask(symbols, [parameter.symbol for parameter in uncertain])
    is_state = _mask(symbols, [state.symbol for state in model.states])
    if near is None:
        point = solve_states(system, everything, fill_guesses(system, everything), is_state)
    else:
        point = fill_guesses(
            system, [replace(v, guess=near.get(v.symbol, v.guess)) for v in everything]
        )
    sizes = measure(system, everything, point, is_uncertain, is_state)
    scaled = [
        _sized(variable, value, size, is_design=j < len(designs))
        for j, (variable, value, size) in enumerate(
            zip(everything, point, sizes.variables, strict=True)
        )
    ]

    first, last = len(designs), len(designs) + len(uncertain)
    dimensions = [
        Dimension(scaled[j], parameter.distribution, measure_, _binds(system, j, _box(everything)))
        for j, parameter, measure_ in zip(range(first, last), uncertain, measures, strict=True)
    ]
    if reorder:
        # The last parameter is integrated exactly, so the one that matters most goes there and
        # leaves the rule a smooth integrand. A side that needs no NLP halves the work.
        merit = sizes.influence * [1.0 if all(d.binds) else 2.0 for d in dimensions]
        dimensions = [dimensions[k] for k in np.argsort(merit.round(6), kind="stable")]
    constraints = [
        replace(constraint, scale=power_of_ten(size))
        for constraint, size in zip(smooth.constraints, sizes.rows, strict=True)
    ]
    return Plant(
        model,
        tuple(scaled[:first]),
        tuple(dimensions),
        tuple(scaled[last:]),
        tuple(constraints),
        _restrictions(model, scaled[:first], integral_points),
        integral_points,
    )


def _values(model: Model) -> dict[Symbol, Expr]:
    return {param.symbol: Float(param.value) for param in model.params}


def _box(variables: Sequence[Variable]) -> Box:
    return {v.symbol: (v.lower, v.upper) for v in variables}


def _mask(symbols: Sequence[Symbol], chosen: Sequence[Symbol]) -> Array:
    members = set(chosen)
    return np.array([symbol in members for symbol in symbols], dtype=bool)


def _relevant(model: Model) -> tuple[Uncertain, ...]:
    """Without the parameters that nothing depends on, each of which would multiply the work."""
    sides = [side for r in (*model.equations, *model.constraints) for side in (r.lhs, r.rhs)]
    sides += [side for v in (*model.controls, *model.states) for side in (v.lower, v.upper)]
    used = set().union(*(side.free_symbols for side in sides))
    kept = [u for u in model.uncertain if u.symbol in used or u.distribution.sigmas is not None]
    return tuple(kept) or model.uncertain[:1]


def _range(parameter: Uncertain, measure: Measure, rank: int) -> Variable:
    law = parameter.distribution.law
    # Near the median, but not on it and not alike for any two, where slopes often vanish.
    guess = law.value_at(0.55 + 0.1 * (0.618 * rank % 1))
    # The standard deviation, for a normal. Unlike that, it is not ruled by a heavy tail.
    spread = (law.value_at(0.8413) - law.value_at(0.1587)) / 2
    description = "; ".join(filter(None, [parameter.description, str(parameter.distribution)]))
    return Variable(parameter.symbol, measure.lower, measure.upper, guess, spread, description)


def _sized(variable: Variable, value: float, size: float, is_design: bool) -> Variable:
    """The user's guess stays unless it is far off. A design's value is no guess, and always does."""
    guess = variable.guess
    if math.isnan(guess) or not (is_design or 0.01 < abs(guess) / (abs(value) or math.inf) < 100):
        guess = float(f"{value:.4g}")
    guess = min(max(guess, variable.lower), variable.upper)
    return replace(
        variable, guess=guess, scale=float(f"{size:.1g}") if is_design else power_of_ten(size)
    )


def _binds(system: System, column: int, box: Box) -> tuple[bool, bool]:
    """Section 6: a side is free if moving the parameter that way tightens no constraint."""
    below = above = False
    for (row, j), slope in system.slopes.items():
        if j == column:
            low, high = enclose(slope, box)
            either = bool(system.is_equation[row]) and (low, high) != (0, 0)
            below, above = below or either or low < 0, above or either or high > 0
    return below or not above, above  # one NLP must remain, to show that a point is feasible


def _restrictions(
    model: Model, designs: Sequence[Variable], integral_points: int
) -> tuple[Constraint, ...]:
    restrictions = [as_constraint(relation) for relation in model.restrictions]
    if model.cost is not None and model.budget is not None:
        restrictions.append(Constraint(Dummy("within budget"), model.cost, "<=", BUDGET))
    params = _values(model) | {BUDGET: Float(model.budget or 0)}
    system = System([d.symbol for d in designs], restrictions, params, integral_points)
    sides = system.both_sides(np.array([d.guess for d in designs]))
    slopes = system.jacobian(np.array([d.guess for d in designs])) * [d.scale for d in designs]
    sizes = np.nan_to_num(np.column_stack([abs(sides).min(axis=1), abs(slopes)]), posinf=0).max(
        axis=1
    )
    return tuple(
        replace(r, scale=power_of_ten(s)) for r, s in zip(restrictions, sizes, strict=True)
    )
