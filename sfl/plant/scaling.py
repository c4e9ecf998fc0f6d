"""Typical sizes of variables and residuals, read off the linearized model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sfl.nlp import Variable
from sfl.plant.nominal import least_squares
from sfl.plant.system import System
from sfl.runtime.quadrature import Array


@dataclass(frozen=True)
class Sizes:
    variables: Array
    rows: Array
    influence: Array  # of each uncertain parameter, on the constraints that are near to binding


def typical_sizes(
    system: System, variables: Sequence[Variable], point: Array, uncertain: Array, states: Array
) -> Sizes:
    """The spreads of the uncertain parameters are the yardstick for the rest."""
    jacobian, sides = (
        np.nan_to_num(array, nan=0, posinf=0, neginf=0)
        for array in (system.jacobian(point), system.both_sides(point))
    )
    residuals, equations = sides[:, 0] - sides[:, 1], system.is_equation
    # How the states follow the other variables, and how each row moves once they have followed.
    follow = least_squares(jacobian[equations][:, states], -jacobian[equations])
    reduced = jacobian + jacobian[:, states] @ follow
    reduced[abs(reduced) <= 1e-9 * (abs(jacobian) + abs(jacobian[:, states]) @ abs(follow))] = 0

    sizes = np.where(uncertain, [v.scale for v in variables], abs(point))
    swings = abs(reduced[:, uncertain]) * sizes[uncertain]
    swing = np.linalg.norm(swings, axis=1)
    nonlinear = {j for (_, j), slope in system.slopes.items() if slope.has(system.symbols[j])}
    for j in np.flatnonzero(~uncertain & ~states).tolist():
        # A guess of 1 for a duty of 1e6 is no size: take the least change that matters to a row.
        rows = (reduced[:, j] != 0) & (swing > 0)
        if rows.any():
            needed = (np.maximum(swing, residuals)[rows] / abs(reduced[rows, j])).min()
            sizes[j] = max(
                sizes[j], min(needed, 100 * (sizes[j] or 1) if j in nonlinear else needed)
            )
    changes = np.where(uncertain, sizes, sizes / 10)
    moved = (abs(follow) * changes)[:, ~states].max(axis=1, initial=0)
    sizes[states] = np.maximum(sizes[states], moved)
    for j in np.flatnonzero(~uncertain).tolist():
        extent = variables[j].upper - variables[j].lower
        sizes[j] = min(sizes[j] or (extent if np.isfinite(extent) else 1), extent or 1)

    row_sizes = (abs(jacobian) * sizes).max(axis=1, initial=0)
    for i, (lhs, rhs) in enumerate(system.sides):
        # exp(-x) <= 1e-12 is far flatter where it binds than it is here.
        limit = abs(float(lhs if lhs.is_Number else rhs if rhs.is_Number else 0))
        if (
            limit
            and residuals[i] > 0
            and not all(s.is_Number for (r, _), s in system.slopes.items() if r == i)
        ):
            row_sizes[i] = min(row_sizes[i], 100 * limit)
    row_sizes = np.where(row_sizes > 0, row_sizes, abs(sides).max(axis=1))

    live = swing > 0
    nearness = 1 / (1 + (np.minimum(residuals[live], 0) / swing[live]) ** 2)
    return Sizes(sizes, row_sizes, nearness @ (swings[live] / swing[live, None]))


def power_of_ten(size: float) -> float:
    return float(f"1e{round(np.log10(size))}") if 0 < size < np.inf else 1.0
