"""The linear systems of Newton's method, for many points at once. Each point is a column."""

from functools import cached_property
from typing import Any

import numpy as np

from sfl.runtime.quadrature import Array
from sfl.solving.conditions import Conditions

MOST_DENSE = 60  # variables; beyond that, sparse factors are quicker
GIVE = 1e-8  # of a row, by its multiplier: keeps a step finite where the multipliers are not unique
FIRMNESS = 1e-7  # likewise, where the optimum is not


class Steps:
    """Solves (H + damping) dx + A' dy = -slopes and A dx = -rows, for the free unknowns alone."""

    def __init__(self, conditions: Conditions) -> None:
        self._n, self._size, curved = conditions.variables, len(conditions.units), conditions.curved
        self._rows, self._columns = rows, columns = conditions.pattern
        self._hessian, self._jacobian = slice(curved), slice(curved, None)
        # With the Jacobian's entries twice, as the matrix is symmetric.
        self._both = np.append(rows, columns[curved:]), np.append(columns, rows[curved:])
        self._entry = np.append(np.arange(len(rows)), np.arange(curved, len(rows)))
        dense = self._n <= MOST_DENSE
        self._into_rows = _adder(self._both[0], self._size, dense)
        self._into_own_rows = _adder(rows[curved:] - self._n, self._size - self._n, dense)
        self.solve = self._dense if dense else self._sparse
        self.numbers = self._size * self._n if dense else 10 * len(rows)  # that a point takes

    def rise(self, entries: Array, step: Array) -> Array:
        """Of the slopes, over a step."""
        return np.asarray(self._into_rows @ (entries[self._entry] * step[self._both[1]]))

    def steepness(self, entries: Array) -> Array:
        """Of each row."""
        return np.asarray(self._into_own_rows @ abs(entries[self._jacobian]))

    def bend(self, entries: Array, step: Array) -> Array:
        """Of the Lagrangian, along a step."""
        own = self._hessian
        return np.asarray((entries[own] * step[self._rows[own]] * step[self._columns[own]]).sum(0))

    def _dense(self, slopes: Array, entries: Array, free: Array, damping: Array) -> Array:
        """The multipliers are eliminated first, which leaves a far smaller system."""
        n, count = self._n, free.shape[1]
        whole = np.zeros((count, self._size, n))
        whole[:, self._rows, self._columns] = (entries * free[self._rows] * free[self._columns]).T
        held = n + np.flatnonzero(free[n:].any(axis=1))
        jacobian, right = whole[:, held], (slopes * free).T[:, :, None]
        lengths = np.einsum("prc,prc->pr", jacobian, jacobian)[:, :, None]
        weights = 1 / (GIVE * (lengths + 1e-60))
        weighted = (jacobian * weights).swapaxes(1, 2)
        matrix = weighted @ jacobian
        matrix += whole[:, :n]
        matrix.reshape(count, -1)[:, :: n + 1] += np.where(free[:n], damping + FIRMNESS, 1).T
        step = np.zeros((self._size, count))
        try:
            dx = np.linalg.solve(matrix, -right[:, :n] - weighted @ right[:, held])
        except np.linalg.LinAlgError:
            return step + np.nan
        step[:n], step[held] = dx[..., 0].T, (weights * (jacobian @ dx + right[:, held]))[..., 0].T
        return step

    def _sparse(self, slopes: Array, entries: Array, free: Array, damping: Array) -> Array:
        """All points as the blocks of one matrix, where a resting unknown has a row of its own."""
        from scipy.sparse import csc_array  # slow to import, and small models do without
        from scipy.sparse.linalg import splu

        (rows, columns), (size, count), (place, priority) = self._both, free.shape, self._pivots
        diagonal = np.full(free.shape, -GIVE / 1e4)
        diagonal[: self._n] = damping + FIRMNESS / 100
        values = entries[self._entry] * free[rows] * free[columns]
        values = np.vstack([values, np.where(free, diagonal, 1)])
        rows, columns = (np.append(index, np.arange(size)) for index in (rows, columns))
        places = place[:, None] + size * np.arange(count)
        kept = values != 0
        matrix = csc_array(
            ((values * priority[rows, None])[kept], (places[rows][kept], places[columns][kept])),
            shape=(free.size, free.size),
        )
        right = np.zeros(free.size)
        right[places] = -slopes * free * priority[:, None]
        try:
            return np.asarray(splu(matrix, "NATURAL", relax=1, panel_size=1).solve(right)[places])
        except RuntimeError:  # it is singular
            return slopes + np.nan

    @cached_property
    def _pivots(self) -> tuple[Array, Array]:
        """The place of each unknown in an order of little fill, and a factor for its row.

        One that is tied to very many, like a flow through all stages, comes last. Its factor is so
        small that it is not taken for a pivot sooner.
        """
        from scipy.sparse import csc_array, identity
        from scipy.sparse.linalg import splu

        rows, columns = self._both
        hub = np.bincount(rows, minlength=self._size) > 2 * self._size**0.5
        kept = ~hub[rows] & ~hub[columns]
        shape = self._size, self._size
        pattern = csc_array((np.ones(kept.sum()), (rows[kept], columns[kept])), shape=shape)
        order = splu(csc_array(pattern + self._size * identity(self._size))).perm_c
        return np.argsort(np.lexsort((order, hub))), np.where(hub, 2.0**-30, 1)


def _adder(rows: Array, count: int, dense: bool) -> Any:
    """The matrix that adds each term to its own of `count` rows."""
    if dense and count * len(rows) < 20_000:
        return 1.0 * (rows == np.arange(count)[:, None])
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(count, len(rows)))
