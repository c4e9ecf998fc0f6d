"""The solutions of one NLP at many points, and a pool of them to start from."""

from dataclasses import dataclass

import numpy as np

from sfl.runtime.quadrature import Array
from sfl.runtime.solving import Solution

POOL = 1200  # solutions
FEW_DIRECTIONS = 6  # in which so many solutions lie close together
LEAST_WEIGHT = 0.05  # of a direction, against the average one


@dataclass
class Solutions:
    """A row for each point, in the units of `Solution`. The objective is NaN if it is unsolved."""

    objective: Array
    x: Array
    multipliers: Array
    missed: Array  # the price of the equations that are missed, which the objective includes

    @classmethod
    def at(cls, x: Array, multipliers: Array) -> "Solutions":
        """Starts."""
        return cls(np.full(len(x), np.nan), x.copy(), multipliers.copy(), np.zeros(len(x)))

    @classmethod
    def of(cls, one: Solution, missed: float = 0.0) -> "Solutions":
        return cls(*(np.array([part]) for part in (one.objective, one.x, one.multipliers, missed)))

    @property
    def solved(self) -> Array:
        return np.asarray(~np.isnan(self.objective))

    def __getitem__(self, which: Array | slice) -> "Solutions":
        return Solutions(*(column[which] for column in vars(self).values()))

    def __setitem__(self, which: Array | slice, other: "Solutions") -> None:
        for name, column in vars(self).items():
            column[which] = vars(other)[name]

    def __add__(self, other: "Solutions") -> "Solutions":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Solutions(*map(np.concatenate, pairs))


class Pool:
    """The latest solutions, by keys in which distance means something."""

    def __init__(self) -> None:
        self._keys = np.zeros(0)
        self._solutions: Solutions | None = None

    def __len__(self) -> int:
        return len(self._keys)

    def add(self, keys: Array, found: Solutions) -> None:
        solved = np.flatnonzero(found.solved)
        if not len(solved := solved[:: len(solved) // POOL + 1]):
            return
        keys, found = keys[solved], found[solved]
        if self._solutions is not None:
            keys, found = np.vstack([keys, self._keys]), found + self._solutions
        self._keys, self._solutions = keys[:POOL], found[:POOL]

    def nearest(self, keys: Array) -> Solutions:
        assert self._solutions is not None
        known, keys = self._keys - self._keys[0], keys - self._keys[0]
        if FEW_DIRECTIONS < known.any(axis=0).sum() < min(len(known) / 4, len(keys)):
            stretch = _stretch(known, self._solutions.x)
            known, keys = known @ stretch, keys @ stretch
        # The largest of key @ known - |known|^2/2 is the nearest.
        known = np.column_stack([known, -(known**2).sum(axis=1) / 2]).T.copy()
        keys = np.column_stack([keys, np.ones(len(keys))])
        nearest = [(keys[k : k + 64] @ known).argmax(axis=1) for k in range(0, len(keys), 64)]
        return self._solutions[np.concatenate(nearest)]


def _stretch(keys: Array, x: Array) -> Array:
    """A map of the keys after which a direction is as long as it moves the solutions.

    In many dimensions no key has a near neighbor, but few directions matter.
    """
    keys, x, unit = keys - keys.mean(axis=0), x - x.mean(axis=0), np.eye(keys.shape[1])
    x /= x.std(axis=0) + 1e-9
    gram = keys.T @ keys
    slopes = np.linalg.solve(gram + 1e-6 * gram.trace() * unit, keys.T @ x)
    metric = slopes @ slopes.T
    return np.linalg.cholesky(metric + (LEAST_WEIGHT * metric.diagonal().mean() + 1e-30) * unit)
