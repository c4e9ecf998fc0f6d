"""Standard normal space: the continuous parameters as functions of independent normal scores."""

from copy import copy
from functools import cache

import numpy as np
from scipy.special import ndtr

from sfl.codegen.numeric import vectorize
from sfl.model import Model
from sfl.probability.copula import loadings
from sfl.probability.distributions import Distribution, U
from sfl.runtime.quadrature import Array

FARTHEST = 7.5  # score, beyond which a probability has no digits left
PIECES = 3000  # of the spline that stands in for a quantile function, which is slow to compute


class NormalSpace:
    def __init__(self, model: Model) -> None:
        rows = loadings([u.symbol for u in model.uncertain], model.correlations)
        self.sources = [symbol for symbol, row in rows.items() if symbol in row]  # of the scores
        factor = [[row.get(source, 0.0) for source in self.sources] for row in rows.values()]
        self._factor = np.reshape(factor, (len(rows), len(self.sources)))
        laws = [u.distribution for u in model.uncertain]
        self.straight = all(law.normal for law in laws)  # so that lines stay lines
        if self.straight:
            self._mean, self._sd = np.reshape([law.moments for law in laws], (-1, 2)).T
        else:
            self._cubics = np.hstack([_quantile_spline(law) for law in laws])
            self._limits = np.transpose([(law.law.lower, law.law.upper) for law in laws])

    @property
    def dimension(self) -> int:
        return int(self._factor.shape[1])

    def narrowed(self, combinations: Array) -> "NormalSpace":
        """Without the directions that change none of these combinations of the parameters."""
        if not self.straight:
            return self
        rows = self.pull_back(np.zeros(self.dimension), combinations)
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
        narrow = copy(self)
        if (kept := sizes > 1e-12).sum() < self.dimension:
            narrow._factor = self._factor @ axes[kept].T
        return narrow

    def at(self, points: Array) -> Array:
        return self._marginals(points)[0]

    def along(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """The parameters at `points`, and their velocities as those move in `directions`."""
        values, stretch = self._marginals(points)
        return values, stretch * (directions @ self._factor.T)

    def pull_back(self, points: Array, gradients: Array) -> Array:
        """From gradients in the parameters to gradients in the scores."""
        return np.asarray((gradients * self._marginals(points)[1]) @ self._factor)

    def _marginals(self, points: Array) -> tuple[Array, Array]:
        scores = points @ self._factor.T
        if self.straight:
            return self._mean + self._sd * scores, self._sd
        width = 2 * FARTHEST / PIECES
        place = ((scores + FARTHEST) / width).clip(0, PIECES - 1e-9)
        piece = place.astype(int)
        x = (place - piece) * width
        a, b, c, d = self._cubics.take(piece + PIECES * np.arange(scores.shape[-1]), axis=1)
        return (((a * x + b) * x + c) * x + d).clip(*self._limits), (3 * a * x + 2 * b) * x + c


@cache
def _quantile_spline(distribution: Distribution) -> Array:
    """The coefficients of each cubic piece, highest first."""
    from scipy.interpolate import CubicSpline  # slow to import, and normals do without

    scores = np.linspace(-FARTHEST, FARTHEST, PIECES + 1)
    values = vectorize([U], [distribution.law.quantile], 1)(ndtr(scores)[:, None])[:, 0]
    finite = np.isfinite(values)
    return np.asarray(CubicSpline(scores, np.interp(scores, scores[finite], values[finite])).c)
