"""Why no point is feasible, read from the multipliers of a phase-one problem."""

from collections.abc import Iterable

import numpy as np

from sfl.plant import Plant
from sfl.runtime.quadrature import Array

NAMED = 12  # the most that one list in a message holds
ACTIVE = 1e-5  # a scaled multiplier above this takes part in the conflict


def describe_conflict(plant: Plant, design: Array, point: Array, multipliers: Array) -> str:
    """The constraints with a multiplier, and the bounds that hold them back."""
    checker = plant.checker
    scales = np.array([constraint.scale for constraint in plant.constraints], dtype=float)
    active = [
        c
        for c, share in zip(plant.constraints, multipliers * scales, strict=True)
        if abs(share) > ACTIVE
    ]
    limits = [constraint.symbol.name for constraint in active if constraint.sense == "<="]
    equations = [constraint.symbol.name for constraint in active if constraint.sense == "=="]
    slopes = multipliers @ np.nan_to_num(checker.jacobian(np.concatenate([design, point])).dense())
    for index, (variable, slope) in enumerate(zip(plant.point, slopes[len(design) :], strict=True)):
        sense, bound = (">=", variable.lower) if slope > 0 else ("<=", variable.upper)
        reached = abs(point[index] - bound) < 1e-3 * variable.scale
        held = variable in plant.discrete
        if reached and not held and abs(slope) * variable.scale > ACTIVE:
            why = "where its probability ends" if index < len(plant.dimensions) else "its bound"
            limits.append(f"{variable.symbol.name} {sense} {bound:.6g} ({why})")
    if not limits:
        return f"these equations have no solution: {listing(equations)}"
    through = f"; the equations between them are: {listing(equations)}" if equations else ""
    return f"these cannot all hold: {listing(limits)}{through}"


def listing(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - NAMED} more" if len(distinct) > NAMED else ""
    return ", ".join(distinct[:NAMED]) + more
