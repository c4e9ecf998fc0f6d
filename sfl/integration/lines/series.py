"""Randomized quasi-Monte Carlo: the mean of a rule over scrambled Sobol points, and its error."""

import numpy as np
from scipy.special import stdtrit

from sfl.integration.lines.geometry import Crossings, Section
from sfl.integration.lines.rules import UNSEEN, Rule
from sfl.runtime.quadrature import Array

SCRAMBLES = 16
STUDENT = float(stdtrit(SCRAMBLES - 1, 0.9995))  # for a confidence of 99.9 %
FEW = 32  # lines that meet the region, of which the scatter says nothing


class Sobol:
    """Independent scrambles of one sequence. All designs get the same, to compare well."""

    def __init__(self, dimension: int, seed: int) -> None:
        from scipy.stats import qmc  # slow to import

        seeds = np.random.default_rng(seed).spawn(SCRAMBLES)
        self._engines = [qmc.Sobol(dimension, bits=32, seed=random) for random in seeds]
        self._first = self._draw(256)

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


class Series:
    """The running sums of one rule. Its memory does not grow with its points."""

    def __init__(self, rule: Rule, sampled_states: bool) -> None:
        self.rule, self._sampled_states = rule, sampled_states
        self.points = self._hits = 0
        self._feasible, self._weights = np.zeros(SCRAMBLES), np.zeros(SCRAMBLES)
        self._gradient: Array | float = 0.0
        self._imprecise = self._undecided = 0.0
        self._moments: Array | None = None
        self.broken = False
        self.crossings: Crossings | None = None  # of the last batch that has any

    def add(self, section: Section, cube: Array, states: Array) -> None:
        tally = self.rule.tally(section, cube, states)
        self._feasible += (tally.weights * tally.feasible).reshape(SCRAMBLES, -1).sum(axis=1)
        self._weights += tally.weights.reshape(SCRAMBLES, -1).sum(axis=1)
        self._gradient = self._gradient + tally.gradient
        if tally.moments is not None:
            self._moments = tally.moments + (0 if self._moments is None else self._moments)
        self._imprecise += tally.imprecise
        self._undecided += tally.undecided
        self._hits += int(np.count_nonzero(tally.feasible if tally.met is None else tally.met))
        self.broken |= tally.broken
        self.points += len(cube)
        if self.crossings is None and tally.crossings and (found := tally.crossings()).shares.any():
            self.crossings = found

    @property
    def value(self) -> float:
        return float(self._feasible.sum() / self._weights.sum())

    @property
    def means(self) -> tuple[Array, float, float]:
        """The gradient, and the probabilities that are imprecise and undecided."""
        total = float(self._weights.sum())
        return np.asarray(self._gradient) / total, self._imprecise / total, self._undecided / total

    @property
    def moments(self) -> Array | None:
        return None if self._moments is None else self._moments / self._weights.sum()

    @property
    def floor(self) -> float:
        """The error that more points would not reduce."""
        return sum(self.means[1:])

    @property
    def scatter(self) -> float:
        """Half the width of the confidence interval that the scrambles give."""
        deviations = (self._feasible - self.value * self._weights) / self._weights.mean()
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
        scarce = self.rule.dimension and self._hits * points < FEW * self.points
        if scarce or self._sampled_states:
            return UNSEEN * self.rule.heaviest / points
        return self.rule.blind_spot(points)
