"""How probable it is that an expression is negative, zero or positive.

Controls and states may take any value within their bounds, so a point has a sign only if all of
those give the same. One continuous parameter is searched by bisection, and several are sampled.
"""

import math
from collections import ChainMap, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, islice, product
from typing import Any, cast

from sympy import Expr, Symbol

from sfl.intervals import Box, Interval, enclose
from sfl.model import Discrete, Model, Uncertain
from sfl.probability.copula import loadings
from sfl.probability.distributions import Distribution, U

TAIL, NORMAL_REACH = 1e-12, 7  # what is left out of an unbounded range, and the same in sd
MOST_OUTCOMES = 16  # of discrete parameters that are gone through
SAMPLES, ENCLOSED_SAMPLES = 20_000, 400
_INTEGRAL_POINTS = 12
_MOST_CELLS = 600  # of one search: each change of sign takes about 40
_COARSE, _FINE = 6, 44  # bisections before equal ends settle a cell, and in all

Sign = int | None  # -1, 0 or 1, if there is one


@dataclass(frozen=True)
class Shares:
    negative: float = 0
    zero: float = 0
    positive: float = 0
    continuous: bool = False  # whether a continuous parameter has a part
    whole: bool = True  # whether every point has a sign
    sampled: bool = False


class Signs:
    def __init__(self, model: Model, design: Mapping[str, float] | None) -> None:
        self._model = model
        self._design = design or {}

    def range_of(self, expression: Expr) -> Interval:
        return enclose(expression, {} if expression.is_Number else self._box)

    def shares(self, expression: Expr, is_safe: Callable[[float, float], bool]) -> Shares:
        """They are all 0 if the expression's range is safe, or if they cannot be found."""
        symbols = expression.free_symbols
        if is_safe(*self.range_of(expression)):
            return Shares()
        continuous = [u for u in self._model.uncertain if u.symbol in symbols]
        discrete = [u for u in self._model.discrete if u.symbol in symbols]
        free = symbols - {u.symbol for u in (*continuous, *discrete)}
        whole = all(symbol in self._box and len({*self._box[symbol]}) == 1 for symbol in free)
        box = _within(self._box, {u.symbol: _likely(u.distribution) for u in continuous})
        if is_safe(*enclose(expression, box)):
            return Shares()
        if not whole and not _ever_signed(expression, box, [*continuous, *discrete]):
            return Shares()
        searched = _searched(expression, box, continuous, discrete)
        mass = searched or self._sampled(expression, continuous, discrete, whole)
        return Shares(mass[-1], mass[0], mass[1], bool(continuous), whole, not searched)

    @cached_property
    def _box(self) -> dict[Symbol, Interval]:
        model = self._model
        box = {p.symbol: (p.value, p.value) for p in model.params}
        box |= {u.symbol: _support(u.distribution) for u in model.uncertain}
        box |= {u.symbol: (u.values[0], u.values[-1]) for u in model.discrete}
        for d in model.designs:
            value = self._design.get(d.name, d.value)
            box[d.symbol] = (float(d.lower), float(d.upper)) if value is None else (value, value)
        for v in (*model.controls, *model.states):
            box[v.symbol] = enclose(v.lower, box)[0], enclose(v.upper, box)[1]
        return box

    def _sampled(
        self,
        expression: Expr,
        continuous: Sequence[Uncertain],
        discrete: Sequence[Discrete],
        whole: bool,
    ) -> Mapping[Sign, float]:
        import numpy as np

        from sfl.codegen.tape import Tape

        size = SAMPLES if whole else ENCLOSED_SAMPLES
        drawn = _drawn(self._model, continuous, discrete, size)
        counted = np.ones(size, dtype=bool)
        for u in continuous:
            lower, upper = u.distribution.counted
            counted &= (lower <= drawn[u.symbol]) & (drawn[u.symbol] <= upper)
        symbols, points = list(drawn), np.transpose(list(drawn.values()))[counted]
        if whole:
            constants = list(expression.free_symbols - drawn.keys())
            fixed = np.tile([self._box[symbol][0] for symbol in constants], (len(points), 1))
            tape = Tape(_INTEGRAL_POINTS)
            function = tape.function([*symbols, *constants], [tape.record(expression)])
            signs = np.sign(function(np.hstack([points, fixed]))[:, 0]).tolist()
        else:
            signs = [
                _sign_at(expression, self._box, dict(zip(symbols, point, strict=True)))
                for point in points.tolist()
            ]
        return {sign: signs.count(sign) / size for sign in (-1, 0, 1)}


def _support(distribution: Distribution) -> Interval:
    """Without a quantile, which takes SciPy. An end of 0 is never reached."""
    lower, upper = distribution.counted
    if distribution.normal:
        mean, sd = distribution.arguments
        return max(lower, mean - NORMAL_REACH * sd), min(upper, mean + NORMAL_REACH * sd)
    return lower or 1e-50, upper or -1e-50


def _likely(distribution: Distribution) -> Interval:
    lower, upper = _support(distribution)
    if math.isinf(lower):
        lower = distribution.law.value_at(TAIL)
    if math.isinf(upper):
        upper = distribution.law.value_at(1 - TAIL)
    return lower, upper


def _sign(low: float, high: float) -> Sign:
    return 1 if low > 0 else -1 if high < 0 else 0 if low == high else None


def _sign_at(expression: Expr, box: Box, point: Mapping[Symbol, float]) -> Sign:
    return _sign(*enclose(expression, _within(box, {s: (x, x) for s, x in point.items()})))


def _within(box: Box, narrower: dict[Symbol, Interval]) -> Box:
    return ChainMap(narrower, cast(Any, box))


def _ever_signed(expression: Expr, box: Box, parameters: Sequence[Uncertain | Discrete]) -> bool:
    """A quick look at some corners: mostly, controls and states leave the sign open everywhere."""
    corners = islice(product(*(box[u.symbol] for u in parameters)), 16)
    points = ({u.symbol: x for u, x in zip(parameters, corner, strict=True)} for corner in corners)
    return any(_sign_at(expression, box, point) in (-1, 0) for point in points)


def _searched(
    expression: Expr, box: Box, continuous: Sequence[Uncertain], discrete: Sequence[Discrete]
) -> Mapping[Sign, float] | None:
    """In each outcome of the discrete parameters, along the continuous one if there is one.

    None if there are too many of either, or if the sign changes too often.
    """
    if len(continuous) > 1 or math.prod(len(u.values) for u in discrete) > MOST_OUTCOMES:
        return None
    mass = defaultdict[Sign, float](float)
    for outcome in product(*(zip(u.values, u.probabilities, strict=True) for u in discrete)):
        chance = math.prod(probability for _, probability in outcome)
        known = _within(
            box, {u.symbol: (x, x) for u, (x, _) in zip(discrete, outcome, strict=True)}
        )
        if not continuous:
            mass[_sign(*enclose(expression, known))] += chance
        for u in continuous:
            below = u.distribution.law.probability_below
            cells = list(islice(_cells(expression, known, u.symbol, *box[u.symbol]), _MOST_CELLS))
            if len(cells) == _MOST_CELLS:
                return None
            for sign, run in groupby(cells, key=lambda cell: cell[0]):
                ends = [end for _, *both in run for end in both]
                mass[sign] += chance * (below(ends[-1]) - below(ends[0]))
    return mass


def _cells(
    expression: Expr, box: Box, symbol: Symbol, a: float, b: float, depth: int = 0
) -> Iterator[tuple[Sign, float, float]]:
    """Stretches from a to b, in order, each with its sign."""

    def at(x: float) -> Sign:
        return _sign_at(expression, box, {symbol: x})

    middle = a / 2 + b / 2
    sign = _sign(*enclose(expression, _within(box, {symbol: (a, b)})))
    if sign is not None:
        yield sign, a, b
    elif depth == _FINE:
        yield at(middle) or None, a, b  # a zero here is a root, which has no width
    elif depth >= _COARSE and (sign := at(a)) == at(b) == at(middle):
        yield sign, a, b
    else:
        yield from _cells(expression, box, symbol, a, middle, depth + 1)
        yield from _cells(expression, box, symbol, middle, b, depth + 1)


def _drawn(
    model: Model, continuous: Sequence[Uncertain], discrete: Sequence[Discrete], size: int
) -> dict[Symbol, Any]:
    """Samples of some parameters, the same each time."""
    import numpy as np
    from scipy.special import ndtr

    from sfl.codegen.numeric import vectorize

    random = np.random.default_rng(0)
    independent = {u.symbol: random.standard_normal(size) for u in continuous}
    rows = loadings(list(independent), model.correlations)
    drawn: dict[Symbol, Any] = {
        u.symbol: random.choice(u.values, size, p=u.probabilities) for u in discrete
    }
    for u in continuous:
        score: Any = sum(share * independent[source] for source, share in rows[u.symbol].items())
        if u.distribution.normal:
            drawn[u.symbol] = u.distribution.arguments[0] + u.distribution.arguments[1] * score
        else:
            quantile = vectorize([U], [u.distribution.law.quantile], 1)
            drawn[u.symbol] = quantile(ndtr(score)[:, None])[:, 0]
    return drawn
