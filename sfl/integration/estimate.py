"""What a method of integration gives, and how the estimates of several parts add up."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol, get_args

import numpy as np

from sfl.runtime.flexibility import Rating
from sfl.runtime.quadrature import Array

Convexity = Literal["proved", "probed", "unknown", "refuted"]

ROUNDING = 1e-9  # what tolerances and interpolation may leave in SF, unseen by any estimate

# The doubts that several methods have.
UNFINISHED = "the integration ran into its limit of work or of precision"
TAILS = "the far tails of the distributions are cut off"
IMPRECISE = "the solver's points do not meet the constraints closely enough"
LEFT_OUT = "the least probable states of the discrete parameters are left out"


@dataclass(frozen=True)
class Estimate:
    found: Rating
    doubts: Mapping[str, float]  # how far the value may be off, by the reason
    convexity: Convexity
    methods: frozenset[str]
    remarks: tuple[str, ...] = ()

    @property
    def error(self) -> float:
        """SF lies in [0, 1], whatever else is in doubt."""
        sf = min(max(self.found.sf, 0.0), 1.0)
        most = max(sf, 1 - sf) if self.found.moments is None else np.inf
        return float(np.fmin(sum(self.doubts.values()), most))


class Integrator(Protocol):
    def estimates(self, design: Array, tolerance: float, checked: bool) -> Iterator[Estimate]:
        """At least one, and ever better, until one meets `tolerance` or no more can be done.

        A search needs no more than a likely value, and leaves them un-`checked`.
        """


def final(estimates: Iterator[Estimate]) -> Estimate:
    return deque(estimates, maxlen=1)[0]


class Product:
    """Independent parts, all of which must be feasible."""

    def __init__(self, parts: Sequence[Integrator]) -> None:
        self._parts = parts

    def estimates(self, design: Array, tolerance: float, checked: bool) -> Iterator[Estimate]:
        each = tolerance / len(self._parts)
        streams = [part.estimates(design, each, checked) for part in self._parts]
        return _jointly(streams, _product, tolerance)


class Mixture:
    """Cases that exclude each other, with their probabilities."""

    def __init__(self, cases: Sequence[Integrator], chances: Array) -> None:
        self._cases, self._chances = cases, chances

    def estimates(self, design: Array, tolerance: float, checked: bool) -> Iterator[Estimate]:
        chances = self._chances
        left_out = max(1 - float(chances.sum()), 0)
        shares = (tolerance - min(left_out, tolerance / 2)) / chances**0.5 / (chances**0.5).sum()
        pairs = zip(self._cases, shares.tolist(), strict=True)

        def mixed(cases: Sequence[Estimate]) -> tuple[Estimate, Array]:
            value = float(chances @ [case.found.value for case in cases])
            whole = _combined(cases, value, chances, chances)
            remarks = whole.remarks if value == 0 else ()  # which all say why a region is empty
            return replace(
                whole, doubts={**whole.doubts, LEFT_OUT: left_out}, remarks=remarks
            ), chances

        return _jointly([case.estimates(design, s, checked) for case, s in pairs], mixed, tolerance)


def _jointly(
    streams: Sequence[Iterator[Estimate]],
    combine: Callable[[Sequence[Estimate]], tuple[Estimate, Array]],
    tolerance: float,
) -> Iterator[Estimate]:
    """Work next on the part that adds the most error. `combine` also gives each part's leverage."""
    parts, live = [next(stream) for stream in streams], np.ones(len(streams), bool)
    while live.any():
        whole, leverage = combine(parts)
        yield whole
        if whole.error <= tolerance:
            return
        worst = int(np.where(live, leverage * [part.error for part in parts], -1).argmax())
        better = next(streams[worst], None)
        parts[worst], live[worst] = better or parts[worst], better is not None


def _product(parts: Sequence[Estimate]) -> tuple[Estimate, Array]:
    sf, error = np.transpose([(part.found.sf, part.error) for part in parts])
    others = ~np.eye(len(parts), dtype=bool)
    slopes, leverage = (
        np.where(others, x, 1).prod(axis=1) for x in (sf, np.minimum(sf + error, 1))
    )
    whole = _combined(parts, float(sf.prod()), slopes, leverage)
    shortfall = next(filter(None, (part.found.shortfall for part in parts)), None)
    return replace(whole, found=replace(whole.found, shortfall=shortfall)), leverage


def _combined(parts: Sequence[Estimate], value: float, slopes: Array, leverage: Array) -> Estimate:
    """`value` moves by `slopes` with those of the parts, and by no more than `leverage`."""
    doubts: dict[str, float] = defaultdict(float)
    for part, factor in zip(parts, leverage.tolist(), strict=True):
        for reason, size in part.doubts.items():
            doubts[reason] += factor * size
    found = [part.found for part in parts]
    with np.errstate(invalid="ignore"):  # a slope may be infinite
        gradient = slopes @ [rating.gradient for rating in found]
    undecided = float(leverage @ [rating.undecided for rating in found])
    moments = [rating.moments for rating in found if rating.moments is not None]
    summed = slopes @ np.array(moments) if moments else None
    return Estimate(
        Rating(found[0].design, value, gradient, undecided, None, moments=summed),
        doubts,
        max((part.convexity for part in parts), key=get_args(Convexity).index),
        frozenset().union(*(part.methods for part in parts)),
        tuple(dict.fromkeys(remark for part in parts for remark in part.remarks)),
    )
