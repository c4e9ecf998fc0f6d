"""Margins that are formulas in the designs and the uncertain parameters."""

from collections.abc import Sequence

import numpy as np
import sympy
from sympy import Dummy, Expr, Symbol

from sfl.codegen.numeric import vectorize
from sfl.codegen.tape import ZERO, Node, Tape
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
        walls: int = 0,
    ) -> None:
        tape, first = Tape(integral_points), len(symbols) - moving
        nodes = list(map(tape.record, rows))
        # A wall gets no such tolerance, as a root has none.
        ties = (tape.times(-TIE * (k >= walls), _size(row, tape)) for k, row in enumerate(rows))
        eased = [tape.sum(pair) for pair in zip(nodes, ties, strict=True)]
        velocities = {symbol: Dummy("velocity") for symbol in symbols[first:]}
        rates = tape.slopes(nodes, {s: {0: tape.record(v)} for s, v in velocities.items()})
        entries = tape.jacobian(nodes, symbols)
        self._along = tape.function(
            [*symbols, *velocities.values()], [*eased, *(rate.get(0, ZERO) for rate in rates)]
        )
        self.operations = self._along.rows  # that a knot takes
        self._values = tape.function(symbols, eased)
        self._entries = tape.function(symbols, list(entries.values()))
        self._rows, self._columns = np.array(list(entries), int).reshape(-1, 2).T
        self._coarseness = None
        if any(row.has(sympy.Integral) for row in rows):
            coarse = tape.function(symbols, nodes)
            fine = vectorize(symbols, rows, 4 * integral_points)
            self._coarseness = lambda points: _finite(coarse(points) - fine(points))

        # What the slopes in the continuous parameters depend on.
        steepness = (entry for (_, column), entry in entries.items() if column >= first)
        self.bent_by = tape.inputs_of(steepness)
        self.affine = self.bent_by.isdisjoint(velocities)
        self._weights, self._merged = weights, self.affine and len(weights) > MOST_APART
        self._walls = walls
        self.count = 1 if self._merged else len(weights)

    def at(self, points: Array) -> Array:
        """None merged."""
        return np.asarray(self._defined(self._values(points)) @ self._weights.T)

    def along(self, points: Array, velocities: Array) -> tuple[Array, Array]:
        values, rates = np.hsplit(self._along(np.hstack([points, velocities])), 2)
        values, rates = self._defined(values) @ self._weights.T, _finite(rates)
        if not self._merged:
            return values, rates @ self._weights.T
        largest = values.argmax(axis=1)
        rates = np.einsum("pr,pr->p", rates, self._weights[largest])
        return values[np.arange(len(values)), largest, None], rates[:, None]

    def gradients(self, points: Array, margins: Array) -> tuple[Array, Array]:
        if self._merged:
            margins = self.at(points).argmax(axis=1)
        weights, blur = self._weights[margins], np.zeros(len(points))
        terms = _finite(self._entries(points)) * weights[:, self._rows]
        if self._coarseness:
            blur = 3 * abs(self._coarseness(points) * weights).sum(axis=1)
        return terms @ np.eye(points.shape[1])[self._columns], blur

    def linearized(self, point: Array) -> tuple[Array, Array]:
        """The value and the gradient of every margin, none merged."""
        jacobian = np.zeros((self._weights.shape[1], len(point)))
        jacobian[self._rows, self._columns] = _finite(self._entries(point))
        return self.at(point), self._weights @ jacobian

    def _defined(self, values: Array) -> Array:
        """A row without a value is broken, unless a wall is broken already and says where."""
        walled = (values[..., : self._walls] > 0).any(axis=-1, keepdims=True)
        undefined = np.where(walled, -UNDEFINED, UNDEFINED)
        return np.where(np.isnan(values), undefined, values.clip(-UNDEFINED, UNDEFINED))


def _size(row: Expr, tape: Tape) -> Node:
    """The sum of the terms' sizes, which rounding errors go with."""
    factor, rest = row.as_coeff_Mul()
    if rest.is_Add:
        return tape.times(abs(float(factor)), tape.sum(_size(term, tape) for term in rest.args))
    return tape.size(tape.record(row))


def _finite(values: Array) -> Array:
    return np.where(abs(values) < UNDEFINED, values, 0)
