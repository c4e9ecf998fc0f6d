"""Lines, the probability along them, and what a region makes of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from sfl.runtime.quadrature import Array


@dataclass(frozen=True)
class Chi:
    """The law of the signed distance from the origin in so many dimensions. In one, the normal."""

    dimension: int

    def cdf(self, t: Array) -> Array:
        if self.dimension == 1:
            return np.asarray(special.ndtr(t))
        return np.asarray((1 + np.sign(t) * special.gammainc(self.dimension / 2, t**2 / 2)) / 2)

    def pdf(self, t: Array) -> Array:
        half = self.dimension / 2
        t = np.minimum(abs(t), 1e3)
        exponent = special.xlogy(self.dimension - 1, t) - t**2 / 2
        return np.asarray(np.exp(exponent - half * math.log(2) - math.lgamma(half)))

    def quantile(self, u: Array) -> Array:
        if self.dimension == 1:
            return np.asarray(special.ndtri(u))
        beyond = 2 * np.minimum(u, 1 - u)
        return np.asarray(
            np.sign(u - 0.5) * np.sqrt(2 * special.gammainccinv(self.dimension / 2, beyond))
        )

    def reach(self, tail: float) -> float:
        """The distance beyond which each side holds a probability of `tail`."""
        return math.sqrt(2 * special.gammainccinv(self.dimension / 2, 2 * tail))


NORMAL = Chi(1)


@dataclass(frozen=True)
class Lines:
    """The points origin + t * direction, where t follows `law`. One row may serve all lines."""

    origins: Array
    directions: Array
    law: Chi
    weights: Array
    states: Array  # of the discrete parameters


@dataclass(frozen=True)
class Crossings:
    """Where lines cross the boundary."""

    places: Array  # t
    normals: Array  # of length 1, in normal space
    shares: Array  # the weight of the line, times the density there


@dataclass(frozen=True)
class Tally:
    """All but `feasible` are sums over the lines, by their weights."""

    feasible: Array  # the probability on each line
    weights: Array
    gradient: Array  # by the designs
    crossings: Callable[[], Crossings] | None = None
    imprecise: float = 0.0  # how far the crossings may be off, in probability
    undecided: float = 0.0
    broken: bool = False  # whether a line meets the region in several pieces
    # Under a Taguchi metric `feasible` is the integral of the gain, and the probability is here.
    met: Array | None = None
    moments: Array | None = None


class Section(Protocol):
    """The feasible region of one design, in normal space."""

    @property
    def dimension(self) -> int: ...

    def cut(self, lines: Lines) -> Tally: ...
