"""The plant that every NLP holds copies of, and what can be proved about it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from sympy import Expr, Symbol

from sfl.model import Model
from sfl.nlp import Constraint, Variable
from sfl.plant.choice import Choice
from sfl.plant.convexity import is_convex_set
from sfl.plant.intervals import box_of
from sfl.plant.system import System
from sfl.probability.distributions import Distribution
from sfl.probability.measure import Measure


@dataclass(frozen=True)
class Dimension:
    """An uncertain parameter, as one level of the nested integral."""

    variable: Variable  # its bounds are the range that is integrated
    distribution: Distribution
    measure: Measure
    sides: tuple[int, ...]  # that a constraint can limit: 0 is below, and 1 above


@dataclass(frozen=True)
class Plant:
    model: Model
    params: Mapping[Symbol, Expr]
    choice: Choice
    dimensions: tuple[Dimension, ...]  # outermost first
    variables: tuple[Variable, ...]  # controls and states
    constraints: tuple[Constraint, ...]
    integral_points: int

    @property
    def designs(self) -> tuple[Variable, ...]:
        return self.choice.designs

    @property
    def point(self) -> tuple[Variable, ...]:
        return (*(dimension.variable for dimension in self.dimensions), *self.variables)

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
        return self._is_convex(self.choice.constraints, (*self.designs, *self.choice.helpers))

    @cached_property
    def log_concave(self) -> bool:
        """Whether log SF is proved concave in the designs, by Prékopa's theorem."""
        laws = all(dimension.distribution.log_concave for dimension in self.dimensions)
        return laws and self.jointly_convex

    @cached_property
    def jointly_convex(self) -> bool:
        return self._is_convex(self.constraints, (*self.designs, *self.point))

    def _is_convex(self, constraints: Sequence[Constraint], within: Sequence[Variable]) -> bool:
        rows = ((c.residual.xreplace(self.params), c.sense) for c in constraints)
        box = box_of([*self.designs, *self.choice.helpers, *self.point])
        return is_convex_set(rows, {variable.symbol for variable in within}, box)
