"""In at most one dimension, one line for each discrete state is all there is."""

from collections.abc import Iterator

import numpy as np

from sfl.integration.estimate import LEFT_OUT, Estimate
from sfl.integration.lines.geometry import NORMAL, Lines
from sfl.integration.lines.survey import Survey
from sfl.runtime.flexibility import Rating
from sfl.runtime.quadrature import Array
from sfl.runtime.states import States


class Listed:
    def __init__(self, survey: Survey, states: States) -> None:
        self._survey, self._states = survey, states

    def estimates(self, design: Array, tolerance: float, checked: bool) -> Iterator[Estimate]:
        scanner, (states, chances) = self._survey.scanner, self._states
        direction = np.ones((1, scanner.space.dimension))
        value, gradient, moments, left_out = 0.0, np.zeros(len(design)), None, 1.0
        imprecise, undecided, broken = 0.0, 0.0, False
        for start in range(0, len(states), scanner.batch):
            some = slice(start, start + scanner.batch)
            lines = Lines(0 * direction, direction, NORMAL, chances[some], states[some])
            tally = scanner.cut(design, lines)
            value += float(tally.weights @ tally.feasible)
            gradient = gradient + tally.gradient
            moments = tally.moments if moments is None else moments + tally.moments
            imprecise, undecided = imprecise + tally.imprecise, undecided + tally.undecided
            left_out, broken = max(left_out - tally.weights.sum(), 0), broken or tally.broken
            found = Rating(design, value, gradient, undecided, None, moments=moments)
            yield self._survey.estimate(found, {LEFT_OUT: left_out}, imprecise, broken)
            if left_out < self._survey.negligible(tolerance / 2):
                return
