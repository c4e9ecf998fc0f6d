"""Typical sizes of variables and residuals, read off the linearized model."""

from collections import defaultdict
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
    residuals = sides[:, 0] - sides[:, 1]
    follow, reduced = _without_states(jacobian, system.is_equation, states)
    sizes = np.where(uncertain, [v.scale for v in variables], abs(point))
    swings = abs(reduced[:, uncertain]) * sizes[uncertain]
    swing = np.linalg.norm(swings, axis=1)

    # A guess of 1 for a duty of 1e6 is no size: take the least change that matters to a row.
    slopes = defaultdict(list)
    for (_, j), slope in system.slopes.items():
        slopes[j].append(slope)
    for j in np.flatnonzero(~uncertain & ~states).tolist():
        if (rows := (reduced[:, j] != 0) & (swing > 0)).any():
            needed = (np.maximum(swing, residuals)[rows] / abs(reduced[rows, j])).min()
            curved = system.symbols[j] in system.tape.inputs_of(slopes[j])
            trusted = 100 * (sizes[j] or 1) if curved else np.inf
            sizes[j] = max(sizes[j], min(needed, trusted))
    changes = np.where(uncertain, sizes, sizes / 10)
    moved = (abs(follow) * changes)[:, ~states].max(axis=1, initial=0)
    sizes[states] = np.maximum(sizes[states], moved)
    extents = np.array([variable.upper - variable.lower for variable in variables])
    sizes = np.where((sizes == 0) & np.isfinite(extents), extents, sizes)
    terms = (abs(jacobian) * sizes).max(axis=1, initial=0)
    for j in np.flatnonzero(~uncertain).tolist():
        # One that is 0 at the point, and unbounded, is like the terms that it stands beside.
        rows = (jacobian[:, j] != 0) & (terms > 0)
        beside = (terms[rows] / abs(jacobian[rows, j])).min() if rows.any() else 1
        sizes[j] = min(sizes[j] or beside, extents[j] or 1)

    live = swing > 0
    nearness = 1 / (1 + (np.minimum(residuals[live], 0) / swing[live]) ** 2)
    influence = nearness @ (swings[live] / swing[live, None])
    return Sizes(sizes, _row_sizes(system, abs(jacobian) * sizes, sides), influence)


def _without_states(jacobian: Array, equations: Array, states: Array) -> tuple[Array, Array]:
    """How the states follow the other variables, and how each row moves once they have."""
    follow = least_squares(jacobian[equations][:, states], -jacobian[equations])
    reduced = jacobian + jacobian[:, states] @ follow
    rounding = 1e-9 * (abs(jacobian) + abs(jacobian[:, states]) @ abs(follow))
    return follow, np.where(abs(reduced) > rounding, reduced, 0)


def _row_sizes(system: System, terms: Array, sides: Array) -> Array:
    sizes: Array = terms.max(axis=1, initial=0)
    constant = system.tape.value
    for i in {i for (i, _), slope in system.slopes.items() if constant(slope) is None}:
        # exp(-x) <= 1e-12 is far flatter where it binds than where it is broken.
        limit = sum(abs(constant(side) or 0) for side in system.sides[i])
        if limit and sides[i, 0] > sides[i, 1]:
            sizes[i] = min(sizes[i], 100 * limit)
    sizes[sizes == 0] = abs(sides).max(axis=1)[sizes == 0]
    return sizes


def power_of_ten(size: float) -> float:
    return float(f"1e{round(np.log10(size))}") if 0 < size < np.inf else 1.0
