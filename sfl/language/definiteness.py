"""Where a correlation matrix fails to be positive semidefinite."""

import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

Matrix = Sequence[Sequence[float]]


def conflict(matrix: Matrix, tolerance: float) -> list[int]:
    """A minimal set of rows whose submatrix has an eigenvalue below -tolerance, or else none."""
    shifted = np.array(matrix) + tolerance * np.eye(len(matrix))

    def fails(rows: Sequence[int]) -> bool:
        try:
            np.linalg.cholesky(shifted[np.ix_(rows, rows)])
        except np.linalg.LinAlgError:
            return True
        return False

    if not fails(range(len(matrix))):
        return []
    # The rows that weigh most in the direction of negative variance tend to give a small set.
    # Rounded, so that equal weights keep their order on every machine.
    weights = np.abs(np.linalg.eigh(shifted).eigenvectors[:, 0]).round(9)
    order = sorted(range(len(matrix)), key=lambda row: -weights[row])
    rows = order[: bisect_left(range(len(order)), True, key=lambda size: fails(order[:size]))]
    # What holds a failing set fails too, so one pass leaves a minimal one.
    for row in rows[::-1]:
        if fails(rest := [other for other in rows if other != row]):
            rows = rest
    return sorted(rows)


def room(matrix: Matrix) -> tuple[float, float]:
    """The values of entry (0, 1) that make the matrix semidefinite, if any do.

    They are those for which the first two variables have a partial correlation within [-1, 1].
    """
    whole = np.array(matrix)
    explained = whole[:2, 2:] @ np.linalg.pinv(whole[2:, 2:], hermitian=True) @ whole[2:, :2]
    center = float(explained[0, 1])
    radius = math.sqrt(max(1 - explained[0, 0], 0) * max(1 - explained[1, 1], 0))
    return round(center - radius, 12) + 0.0, round(center + radius, 12) + 0.0  # never -0
