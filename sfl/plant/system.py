"""The residuals of a set of constraints and their Jacobian, in SymPy and in NumPy."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence, Set
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, Symbol

from sfl.codegen.tape import Tape
from sfl.functions import derivative
from sfl.nlp import Constraint
from sfl.runtime.quadrature import Array


def partials(expression: Expr, symbols: Set[Symbol]) -> dict[Symbol, Expr]:
    """The derivatives by those of `symbols` that occur. Term by term, long sums stay cheap."""
    terms = defaultdict(list)
    for term in sympy.Add.make_args(expression):
        for symbol in term.free_symbols & symbols:
            terms[symbol].append(derivative(term, symbol))
    return {symbol: sympy.Add(*slopes) for symbol, slopes in terms.items()}


class System:
    """Constraints as functions of a vector of `symbols`, with the params at their values."""

    def __init__(
        self,
        symbols: Sequence[Symbol],
        constraints: Sequence[Constraint],
        params: Mapping[Symbol, Expr],
        integral_points: int,
    ) -> None:
        self.symbols = symbols
        self.integral_points = integral_points
        self.is_equation = np.array([c.sense == "==" for c in constraints], dtype=bool)
        self.sides = [(c.lhs.xreplace(params), c.rhs.xreplace(params)) for c in constraints]
        self.rows = [lhs - rhs for lhs, rhs in self.sides]

    @cached_property
    def slopes(self) -> dict[tuple[int, int], Expr]:
        """The entries of the Jacobian, by row and column."""
        column = {symbol: j for j, symbol in enumerate(self.symbols)}
        entries = {
            (i, column[symbol]): slope
            for i, row in enumerate(self.rows)
            for symbol, slope in partials(row, column.keys()).items()
        }
        return dict(sorted(entries.items(), key=lambda entry: entry[0]))

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        """The rows and the columns of `slopes`."""
        rows, columns = np.array(list(self.slopes), dtype=int).reshape(-1, 2).T
        return rows, columns

    def residuals(self, values: Array) -> Array:
        sides = self.both_sides(values)
        with np.errstate(invalid="ignore"):
            return np.asarray(sides[..., 0] - sides[..., 1])

    def violations(self, residuals: Array) -> Array:
        """Positive where a row is broken."""
        return np.where(self.is_equation, abs(residuals), residuals)

    def both_sides(self, values: Array) -> Array:
        return self._sides(values).reshape(*values.shape[:-1], len(self.rows), 2)

    def jacobian(self, values: Array) -> Array:
        jacobian = np.zeros((len(self.rows), len(self.symbols)))
        jacobian[self.pattern] = self._slope_values(values)
        return jacobian

    @cached_property
    def _slope_values(self) -> Callable[[Array], Array]:
        return Tape(self.integral_points).function(self.symbols, list(self.slopes.values()))

    @cached_property
    def _sides(self) -> Callable[[Array], Array]:
        sides = [side for pair in self.sides for side in pair]
        return Tape(self.integral_points).function(self.symbols, sides)
