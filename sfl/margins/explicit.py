"""Margins that are formulas in the designs and the uncertain parameters."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import sympy
from sympy import Dummy, Expr, Symbol

from sfl import functions as fn
from sfl.codegen.numeric import vectorize
from sfl.nlp import Constraint
from sfl.plant.system import System
from sfl.runtime.quadrature import Array

TIE = 1e-13  # of the size of a row's terms: 0.1 + 0.2 <= 0.3 holds
UNDEFINED = 1e150  # the margin of a row that has no value
MOST_APART = 48  # linear margins; of more, only the largest is kept


class Explicit:
    """`weights @ rows`, in `symbols`, of which the last `moving` are the continuous parameters."""

    def __init__(
        self,
        rows: Sequence[Expr],
        weights: Array,
        symbols: Sequence[Symbol],
        moving: int,
        integral_points: int,
    ) -> None:
        constraints = [Constraint(Dummy(), row, "<=", sympy.S.Zero) for row in rows]
        self._system = system = System(symbols, constraints, {}, integral_points)
        self._weights, self._first = weights, len(symbols) - moving
        self._rates = [slope for (_, j), slope in system.slopes.items() if j >= self._first]
        self.affine = self.rates_free_of(symbols[self._first :])
        self.has_integrals = any(row.has(sympy.Integral) for row in rows)
        self._merged = self.affine and len(weights) > MOST_APART
        self.count = 1 if self._merged else len(weights)

    def rates_free_of(self, symbols: Sequence[Symbol]) -> bool:
        """Whether the slopes in the continuous parameters hold none of `symbols`."""
        return all(rate.free_symbols.isdisjoint(symbols) for rate in self._rates)

    def along(self, points: Array, velocities: Array) -> tuple[Array, Array]:
        values, rates = np.hsplit(self._along(np.hstack([points, velocities])), 2)
        values, rates = _defined(values) @ self._weights.T, _finite(rates)
        if not self._merged:
            return values, rates @ self._weights.T
        largest = values.argmax(axis=1)
        rates = np.einsum("pr,pr->p", rates, self._weights[largest])
        return values[np.arange(len(values)), largest, None], rates[:, None]

    def gradients(self, points: Array, margins: Array) -> tuple[Array, Array]:
        system, (rows, columns) = self._system, self._system.pattern
        if self._merged:
            margins = (_defined(system.residuals(points)) @ self._weights.T).argmax(axis=1)
        weights, blur = self._weights[margins], np.zeros(len(points))
        terms = _finite(system.slope_values(points)) * weights[:, rows]
        if self.has_integrals:
            blur = abs(_finite(self._finer(points) - system.residuals(points)) * weights).sum(
                axis=1
            )
        return terms @ np.eye(points.shape[1])[columns], blur

    def linearized(self, point: Array) -> tuple[Array, Array]:
        """The value and the gradient of every margin, none merged."""
        values = self._along(np.pad(point, (0, len(point) - self._first)))[: len(self._system.rows)]
        return self._weights @ _defined(values), self._weights @ _finite(
            self._system.jacobian(point)
        )

    @cached_property
    def _along(self) -> Callable[[Array], Array]:
        system = self._system
        velocities = [Dummy("velocity") for _ in system.symbols[self._first :]]
        rates: list[list[Expr]] = [[] for _ in system.rows]
        for (row, column), slope in system.slopes.items():
            if column >= self._first:
                rates[row].append(slope * velocities[column - self._first])
        eased = [row - TIE * _size(row) for row in system.rows]
        results = [*eased, *(sympy.Add(*terms) for terms in rates)]
        return vectorize([*system.symbols, *velocities], results, system.integral_points)

    @cached_property
    def _finer(self) -> Callable[[Array], Array]:
        system = self._system
        return vectorize(system.symbols, system.rows, 4 * system.integral_points)


def _size(row: Expr) -> Expr:
    """The sum of the terms' sizes, which rounding errors go with."""
    factor, rest = row.as_coeff_Mul()
    if rest.is_Add:
        return abs(factor) * sympy.Add(*map(_size, rest.args))
    return sympy.S.Zero if row.has(sympy.Integral) else fn.fabs(row)


def _defined(values: Array) -> Array:
    return np.fmin(np.maximum(values, -UNDEFINED), UNDEFINED)


def _finite(values: Array) -> Array:
    return np.where(abs(values) < UNDEFINED, values, 0)
