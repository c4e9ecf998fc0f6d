"""What limits a plant beside its constraints, and which limits a solution presses against."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import sympy
from sympy import Expr, Float

from sfl import functions as fn
from sfl import nlp
from sfl.model import Relation, Uncertain, Variable
from sfl.plant.plant import Plant
from sfl.runtime.quadrature import Array

Side = Literal["lower", "upper"]
REACHED = 1e-3  # of a variable's scale; a bound that is nearer is touched


@dataclass(frozen=True)
class Bound:
    """One side of a control or a state."""

    variable: Variable
    side: Side

    @property
    def end(self) -> Expr:
        return self.variable.lower if self.side == "lower" else self.variable.upper

    @property
    def name(self) -> str:
        return f"{self.side} bound of {self.variable.name}"

    @property
    def relation(self) -> Relation:
        symbol = self.variable.symbol
        lhs, rhs = (self.end, symbol) if self.side == "lower" else (symbol, self.end)
        return Relation(self.name, lhs, "<=", rhs, "", self.variable.span)


def finite_bounds(variables: Iterable[Variable]) -> list[Bound]:
    sides = (bound for v in variables for bound in (Bound(v, "lower"), Bound(v, "upper")))
    return [bound for bound in sides if not bound.end.is_infinite]


def sigma_bounds(parameters: Iterable[Uncertain]) -> Iterator[Relation]:
    """The ends of the values that count toward SF, as constraints."""
    for u in parameters:
        if (sigmas := u.distribution.sigmas) is not None:
            label, (lower, upper) = f"{u.name} within {sigmas:g} sigma", u.distribution.counted
            yield Relation(label, Float(lower), "<=", u.symbol, "", u.span)
            yield Relation(label, u.symbol, "<=", Float(upper), "", u.span)


def walls(terms: Iterable[Expr]) -> list[Expr]:
    """Where a log or a root ends, as rows <= 0: an undefined value has no slope to say so."""
    parts = (part for term in terms for part in sympy.preorder_traversal(term))
    return list(dict.fromkeys(-part.args[0] for part in parts if fn.needs_positive(part)))


def shares(plant: Plant, multipliers: Array) -> Array:
    """The sizes of the multipliers, free of the units of their constraints."""
    return np.asarray(abs(multipliers) * [row.scale for row in plant.constraints])


def active_rows(plant: Plant, multipliers: Array, least: float) -> list[nlp.Constraint]:
    pairs = zip(plant.constraints, shares(plant, multipliers), strict=True)
    return [row for row, share in pairs if share > least]


def active_bounds(
    plant: Plant, design: Array, point: Array, multipliers: Array, least: float
) -> Iterator[tuple[nlp.Variable, Side, float]]:
    """The bounds in `plant.point` that are reached, and hold the active rows back."""
    slopes = multipliers @ np.nan_to_num(plant.checker.jacobian(np.append(design, point)).dense())
    for variable, value, slope in zip(plant.point, point, slopes[len(design) :], strict=True):
        end = variable.lower if slope > 0 else variable.upper
        if abs(value - end) < REACHED * variable.scale and abs(slope) * variable.scale > least:
            yield variable, "lower" if slope > 0 else "upper", end
