"""A second look at the bounds that the solver called optimal."""

from dataclasses import dataclass

import numpy as np
from sympy import Symbol

from sfl.plant import Plant
from sfl.runtime.flexibility import Flexibility


@dataclass(frozen=True)
class Audit:
    error: float  # in SF
    worst: dict[Symbol, float]  # the design and the point that add the most to it


def audit(plant: Plant, found: Flexibility) -> Audit:
    """Residuals are computed afresh, with finer integrals, and judged in the model's own terms.

    To first order a bound is off by its multipliers times the residuals, and SF by the correction
    factor times that. A point that plainly breaks a constraint puts its whole interval in doubt.
    """
    checker = plant.checker
    scales = np.array([constraint.scale for constraint in plant.constraints], dtype=float)
    moving = {variable.symbol for variable in plant.point}
    fixed = np.array([[not side.free_symbols & moving for side in pair] for pair in checker.sides])
    total, largest, worst = 0.0, -1.0, np.zeros(0)
    for level, sums, dimension in zip(found.levels, found.sums, plant.dimensions, strict=True):
        rows = np.flatnonzero((level.status == "solved") & (sums.reach > 0))
        for side in dimension.sides if len(rows) else ():
            values = np.hstack([np.tile(found.design, (len(rows), 1)), level.points[rows, side]])
            sides = checker.both_sides(values)
            residuals = np.nan_to_num(sides[..., 0] - sides[..., 1], posinf=0, neginf=0)
            shift = abs(level.multipliers[rows, side] * residuals).sum(axis=1)
            errors = shift * abs(sums.correction_factors[rows, side])
            # A limit such as 1e-12 can be broken many times over within the solver's tolerance.
            limits = abs(np.where(fixed.reshape(-1, 2), sides, 0)).sum(axis=-1)
            allowed = np.where(limits > 0, np.minimum(1e-3 * limits, 1e-5 * scales), 1e-5 * scales)
            broken = (checker.violations(residuals) > allowed).any(axis=1)
            errors = np.where(broken, sums.reach[rows], errors)
            total += float(errors.sum())
            if errors.max() > largest:
                largest, worst = errors.max(), values[errors.argmax()]
    return Audit(total, dict(zip(checker.symbols, worst.tolist(), strict=False)))
