"""SF and its gradient from the nested bounds: the quadrature sum and the correction factors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sfl.runtime.quadrature import Array, Axis, Rule
from sfl.runtime.region import Level, Region, repeat_rule


@dataclass(frozen=True)
class Sums:
    """The integral over each interval of one level, inner parameters included."""

    value: Array
    gradient: Array  # of the value, by the designs and the outer parameters
    factors: Array  # (row, side): the total derivative of the value by each bound
    reach: Array  # the derivative of SF by the value

    @property
    def correction_factors(self) -> Array:
        """Eq. 6 and 9: what turns a multiplier of NLP3 or NLP4 into that of NLP1 (eq. 7, 8)."""
        return np.asarray(np.outer(self.reach, [-1, 1]) * self.factors)


@dataclass(frozen=True)
class Flexibility:
    """The stochastic flexibility of one design, with the bounds that it came from."""

    design: Array
    levels: list[Level]
    sums: list[Sums]
    gradient: Array

    @property
    def sf(self) -> float:
        return float(self.sums[0].value[0])

    @property
    def undecided(self) -> float:
        """How far the intervals whose NLPs failed could move SF."""
        pairs = zip(self.levels, self.sums, strict=True)
        return sum(float(sums.reach @ (level.status == "failed")) for level, sums in pairs) / 2

    @property
    def informative(self) -> bool:
        """Whether SF is large enough, and sure enough, to steer a search by."""
        return self.sf > max(1e-12, 100 * self.undecided) and bool(np.isfinite(self.gradient).all())


def sequential(region: Region, rule: Rule, design: Array) -> Flexibility:
    """The sequential strategy with a fixed rule: find the bounds, and sum over them."""
    return integrate(design, region.explore(design, rule), region.axes, rule)


@np.errstate(invalid="ignore")  # a slope may be infinite
def integrate(design: Array, levels: list[Level], axes: Sequence[Axis], rule: Rule) -> Flexibility:
    """Eq. 3, summed from the innermost parameter outward. `rule` serves that parameter.

    A bound moves the sum in three ways: it stretches its interval, it drags the nodes, and the
    nodes drag the bounds below them. The last is in the gradient that each level hands upward.
    """
    parent, fraction, weight = repeat_rule(np.flatnonzero(levels[-1].status == "solved"), rule)
    value, gradient = np.ones(len(parent)), np.zeros((len(parent), len(design) + len(axes)))
    upward = []
    for level, axis in zip(levels[::-1], axes[::-1], strict=True):
        rows = len(level.parent)
        span, nodes = axis.span(level.ends), axis.node(level.ends[parent], fraction)
        share = weight * axis.weight(nodes) * span[parent]
        mean = np.bincount(parent, weight * axis.weight(nodes) * value, rows)
        rise = axis.weight_slope(nodes) * value + axis.weight(nodes) * gradient[:, -1]
        drag = weight * span[parent] * rise / axis.coordinate_slope(nodes)
        factors = axis.coordinate_slope(level.ends) * np.column_stack(
            [
                np.bincount(parent, drag * (1 - fraction), rows) - mean,
                np.bincount(parent, drag * fraction, rows) + mean,
            ]
        )
        through_bounds = np.einsum("rs,rsp->rp", factors, level.slopes)
        np.add.at(through_bounds, parent, share[:, None] * gradient[:, :-1])
        # An interval whose NLP failed is neither feasible nor infeasible.
        value, gradient = np.where(level.status == "failed", 0.5, span * mean), through_bounds
        upward.append((value, gradient, factors, parent, share))
        parent, fraction, weight = level.parent, level.fraction, level.weight

    reach, sums = np.ones(1), []
    for value, gradient, factors, parent, share in reversed(upward):
        sums.append(Sums(value, gradient, factors, reach))
        reach = reach[parent] * share
    return Flexibility(design, levels, sums, sums[0].gradient[0])
