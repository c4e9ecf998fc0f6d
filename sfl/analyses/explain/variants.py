"""A model with one thing changed: a constraint or a bound dropped, or a parameter known."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Literal

import sympy
from sympy import Expr, Float, Symbol

from sfl.model import Discrete, Model, Relation, Uncertain, Variable, known_at
from sfl.probability.copula import conditioned

_SCORE = NormalDist()


@dataclass(frozen=True)
class Bound:
    """One side of a control or a state."""

    variable: Variable
    side: Literal["lower", "upper"]

    @property
    def end(self) -> Expr:
        return self.variable.lower if self.side == "lower" else self.variable.upper

    @property
    def name(self) -> str:
        return f"{self.side} bound of {self.variable.name}"


def finite_bounds(model: Model) -> list[Bound]:
    adjustable = (*model.controls, *model.states)
    sides = (bound for v in adjustable for bound in (Bound(v, "lower"), Bound(v, "upper")))
    return [bound for bound in sides if not bound.end.is_infinite]


def without_constraint(model: Model, label: str) -> Model:
    return replace(model, constraints=tuple(r for r in model.constraints if r.label != label))


def without_bound(model: Model, bound: Bound) -> Model:
    old = bound.variable
    new = replace(old, lower=-sympy.oo) if bound.side == "lower" else replace(old, upper=sympy.oo)
    controls, states = (
        tuple(new if v.symbol == old.symbol else v for v in own)
        for own in (model.controls, model.states)
    )
    return replace(model, controls=controls, states=states)


def knowing(model: Model, parameter: Uncertain | Discrete) -> Model:
    """`parameter` at its nominal value, and those correlated with it conditioned on that."""
    value = parameter.nominal
    if isinstance(parameter, Discrete):
        discrete = (known_at(u, value) if u is parameter else u for u in model.discrete)
        return replace(model, discrete=tuple(discrete))

    symbols: list[Symbol] = [u.symbol for u in model.uncertain]
    moved, correlations = conditioned(symbols, model.correlations, parameter.symbol)
    score = _SCORE.inv_cdf(parameter.distribution.law.probability_below(value)) if moved else 0
    uncertain, certain, limits = [], [known_at(parameter, value)], list[Relation]()
    for other in model.uncertain:
        if other.symbol in moved:
            (r, sd), distribution = moved[other.symbol], other.distribution
            limits += _sigma_bound(other)
            if sd:
                given = distribution.given_score(r * score, sd)
                uncertain.append(replace(other, distribution=given))
            else:
                certain.append(known_at(other, distribution.law.value_at(_SCORE.cdf(r * score))))
        elif other is not parameter:
            uncertain.append(other)
    return replace(
        model,
        uncertain=tuple(uncertain),
        discrete=(*model.discrete, *certain),
        correlations=correlations,
        constraints=(*model.constraints, *limits),
    )


def _sigma_bound(parameter: Uncertain) -> list[Relation]:
    """As constraints, since the values that count stay the same when the distribution moves."""
    if parameter.distribution.sigmas is None:
        return []
    lower, upper = map(Float, parameter.distribution.counted)
    label, symbol = f"sigma bound of {parameter.name}", parameter.symbol
    links = (lower, symbol), (symbol, upper)
    return [Relation(label, lhs, "<=", rhs, "", parameter.span) for lhs, rhs in links]
