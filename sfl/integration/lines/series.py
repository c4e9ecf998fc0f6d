"""Randomized quasi-Monte Carlo: the mean of a rule over scrambled Sobol points, and its error."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import stdtrit

from sfl.integration.lines.geometry import Crossings, Tally
from sfl.integration.lines.rules import UNSEEN, Rule
from sfl.runtime.quadrature import Array

SCRAMBLES = 16
STUDENT = float(stdtrit(SCRAMBLES - 1, 0.9995))  # for a confidence of 99.9 %
FEW = 32  # lines that meet the region, of which the scatter says nothing


class Sobol:
    """Independent scrambles of one sequence. All designs get the same, to compare well."""

    def __init__(self, dimension: int, seed: int) -> None:
        from scipy.stats import qmc  # slow to import

        self._arguments = dimension, seed
        seeds = np.random.default_rng(seed).spawn(SCRAMBLES)
        self._engines = [qmc.Sobol(dimension, bits=32, seed=random) for random in seeds]
        self._first = self._draw(256)

    def __reduce__(self) -> tuple[Callable[[int, int], "Sobol"], tuple[int, int]]:
        return _kept, self._arguments

    def points(self, start: int, count: int) -> Array:
        """(scramble, point, coordinate)"""
        if start + count <= self._first.shape[1]:
            return self._first[:, start : start + count]
        for engine in self._engines:
            if engine.num_generated > start:
                engine.reset()
            if start > engine.num_generated:
                engine.fast_forward(start - engine.num_generated)
        return self._draw(count)

    def _draw(self, count: int) -> Array:
        return np.array([engine.random(count) for engine in self._engines]) + 2.0**-33


@lru_cache(maxsize=1)
def _kept(dimension: int, seed: int) -> Sobol:
    """A worker goes on from where its last task ended, as skipping to a point takes linear time."""
    return Sobol(dimension, seed)


@dataclass(frozen=True)
class Sums:
    """Over some lines, of their `Tally`. The first two are for each scramble."""

    feasible: Array
    weights: Array
    gradient: Array | float = 0.0
    imprecise: float = 0.0
    undecided: float = 0.0
    points: int = 0
    hits: int = 0
    broken: bool = False
    moments: Array | None = None
    crossings: Crossings | None = None  # of the first batch that has any

    @classmethod
    def of(cls, tally: Tally, with_crossings: bool) -> "Sums":
        crossings = tally.crossings() if with_crossings and tally.crossings else None
        return cls(
            (tally.weights * tally.feasible).reshape(SCRAMBLES, -1).sum(axis=1),
            tally.weights.reshape(SCRAMBLES, -1).sum(axis=1),
            tally.gradient,
            tally.imprecise,
            tally.undecided,
            len(tally.weights),
            int(np.count_nonzero(tally.feasible if tally.met is None else tally.met)),
            tally.broken,
            tally.moments,
            crossings if crossings and crossings.shares.any() else None,
        )

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.feasible + other.feasible,
            self.weights + other.weights,
            self.gradient + other.gradient,
            self.imprecise + other.imprecise,
            self.undecided + other.undecided,
            self.points + other.points,
            self.hits + other.hits,
            self.broken or other.broken,
            other.moments if self.moments is None else self.moments + other.moments,
            self.crossings or other.crossings,
        )


class Series:
    """The running sums of one rule. Its memory does not grow with its points."""

    def __init__(self, rule: Rule, sampled_states: bool) -> None:
        self.rule, self._sampled_states = rule, sampled_states
        self.sums = Sums(np.zeros(SCRAMBLES), np.zeros(SCRAMBLES))

    @property
    def points(self) -> int:
        return self.sums.points

    @property
    def crossings(self) -> Crossings | None:
        return self.sums.crossings

    @property
    def value(self) -> float:
        return float(self.sums.feasible.sum() / self.sums.weights.sum())

    @property
    def means(self) -> tuple[Array, float, float]:
        """The gradient, and the probabilities that are imprecise and undecided."""
        sums, total = self.sums, float(self.sums.weights.sum())
        return np.asarray(sums.gradient) / total, sums.imprecise / total, sums.undecided / total

    @property
    def moments(self) -> Array | None:
        return None if self.sums.moments is None else self.sums.moments / self.sums.weights.sum()

    @property
    def floor(self) -> float:
        """The error that more points would not reduce."""
        return sum(self.means[1:])

    @property
    def scatter(self) -> float:
        """Half the width of the confidence interval that the scrambles give."""
        sums = self.sums
        deviations = (sums.feasible - self.value * sums.weights) / sums.weights.mean()
        return float(STUDENT * deviations.std(ddof=1) / SCRAMBLES**0.5)

    def error(self, points: int | None = None) -> float:
        """Now, or as it is likely to be at so many `points`."""
        points = points or self.points
        rate = 0.5 + 1 / max(self.rule.dimension, 1)  # at which the scatter tends to fall
        return float(self.scatter * (self.points / points) ** rate) + self._blind_spot(points)

    def caution(self, least: int) -> float:
        """What any unseen feature could hold, until there are `least` points."""
        return UNSEEN / self.points if self.points < least else 0.0

    def _blind_spot(self, points: int) -> float:
        """What no scramble has seen adds nothing to the scatter."""
        scarce = self.rule.dimension and self.sums.hits * points < FEW * self.points
        if scarce or self._sampled_states:
            return UNSEEN * self.rule.heaviest / points
        return self.rule.blind_spot(points)
