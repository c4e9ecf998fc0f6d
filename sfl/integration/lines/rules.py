"""Ways to turn a point of the unit cube into a line, or a path, whose probability is known."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from sfl.integration.lines.geometry import NORMAL, Chi, Crossings, Lines, Section, Tally
from sfl.runtime.quadrature import Array

UNSEEN = 7  # what is expected so often in a sample is missed by one sample in a thousand


class Rule(Protocol):
    @property
    def dimension(self) -> int:
        """Of the cube."""

    @property
    def heaviest(self) -> float:
        """The largest weight of a point."""

    def tally(self, section: Section, cube: Array, states: Array) -> Tally: ...

    def blind_spot(self, points: int) -> float:
        """The probability of a half-space that so many points could all miss."""

    def work(self, faces: int) -> float:
        """Of a point on a polyhedron, as `Run.work` counts it."""


@dataclass(frozen=True)
class Radial:
    """Lines through the origin. They suit a region that is limited on all sides."""

    dimension: int
    heaviest = 1.0

    def tally(self, section: Section, cube: Array, states: Array) -> Tally:
        directions = ndtri(cube)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        origin, law = np.zeros((1, self.dimension)), Chi(self.dimension)
        return section.cut(Lines(origin, directions, law, np.ones(len(cube)), states))

    def blind_spot(self, points: int) -> float:
        """The tangent of a line's angle to a plane follows Student's law."""
        return float(ndtr(stdtrit(self.dimension - 1, UNSEEN / points / 2)))

    def work(self, faces: int) -> float:
        return 6e-7 + 2e-8 * faces


@dataclass(frozen=True)
class Parallel:
    """Lines along the first of `axes`. They lie `spread` times too wide, and weigh less."""

    axes: Array
    spread: float = 1.0

    @property
    def dimension(self) -> int:
        return len(self.axes) - 1

    @property
    def heaviest(self) -> float:
        return self.spread**self.dimension

    def widened(self) -> "Parallel":
        """So far that the weights double the variance of what does not vary with them."""
        growth = 4 ** (1 / self.dimension)
        return Parallel(self.axes, min(math.sqrt(growth + math.sqrt(growth**2 - growth)), 2.0))

    def tally(self, section: Section, cube: Array, states: Array) -> Tally:
        across = ndtri(cube)
        squares = np.einsum("pm,pm->p", across, across)
        weights = self.heaviest * np.exp((1 - self.spread**2) * squares / 2)
        origins = self.spread * across @ self.axes[1:]
        return section.cut(Lines(origins, self.axes[:1], NORMAL, weights, states))

    def blind_spot(self, points: int) -> float:
        return float(ndtr(self.spread * ndtri(UNSEEN / points))) if self.dimension else 0.0

    def work(self, faces: int) -> float:
        return 4e-7 + 3e-9 * faces


def oblique(dimension: int) -> Array:
    """Axes of which the first is parallel to no likely face."""
    return np.asarray(
        np.linalg.qr(np.random.default_rng(0).normal(size=(dimension, dimension)))[0].T
    )


def aimed(crossings: Crossings) -> Array:
    """Axes of which the first crosses the boundary squarely, and the others go by importance.

    It maximizes the sum of share * log(cosine), not of the cosines: a face that the lines run along
    would be a step to the sample, and invisible to the gradient.
    """
    normals, shares = crossings.normals, crossings.shares / crossings.shares.sum()
    spread = (normals.T * shares) @ normals
    directions = np.vstack([np.linalg.eigh(spread)[1][:, -1], oblique(len(spread))[:3]])
    for _ in range(60):
        cosines = directions @ normals.T
        pull = (shares * cosines / (cosines**2 + 1e-3)) @ normals
        directions = directions + pull / 2
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    direction = directions[(np.log((directions @ normals.T) ** 2 + 1e-3) @ shares).argmax()]
    rest = np.linalg.svd(direction[None])[2][1:]
    return np.vstack([direction, np.linalg.eigh(rest @ spread @ rest.T)[1][:, ::-1].T @ rest])
