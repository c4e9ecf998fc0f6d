"""The designs that may be chosen, and where a search among them starts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sfl.runtime.flexibility import Rated
from sfl.runtime.quadrature import Array
from sfl.runtime.solving import FEASIBLE, NlpSolver, settle

POOR = 0.05  # below this SF, a search is better begun elsewhere


class SearchError(Exception):
    """The search cannot go on. It is `infeasible` if a phase one found no design that can run."""

    def __init__(self, reason: str, infeasible: bool = False) -> None:
        super().__init__(reason)
        self.infeasible = infeasible


@dataclass(frozen=True)
class DesignSpace:
    names: list[str]
    lower: Array
    upper: Array
    scale: Array
    convex: bool
    cost: Callable[[Array], float | None] = lambda design: None
    budget: float = np.inf
    violations: Callable[[Array], list[float]] = lambda design: []  # of other restrictions, scaled

    @np.errstate(all="ignore")  # a cost that is undefined is not within the budget
    def admits(self, design: Array) -> bool:
        cost = self.cost(design)
        restricted = all(excess <= FEASIBLE for excess in self.violations(design))
        return restricted and (cost is None or cost <= self.budget)

    def box(self, center: Array, radius: float) -> Array:
        """The lower and the upper corner of what lies within `radius` scales of `center`."""
        corners: Array = center + radius * np.outer([-1, 1], self.scale)
        return corners.clip(self.lower, self.upper)

    def trim(self, x: Array) -> Array:
        """The design in a solution, moved onto the bounds that it nears and under the budget."""
        design = x[: len(self.names)]
        for bound in (self.lower, self.upper):
            design = np.where(abs(design - bound) < 1e-7 * self.scale, bound, design)
        directions = np.vstack([-np.diag(self.scale), np.diag(self.scale)])
        for step in (0, *np.logspace(-12, -5, 8)):
            for trial in np.clip(design + step * directions, self.lower, self.upper):
                if self.admits(trial):
                    return np.asarray(trial)
        return design


def rate(evaluate: Callable[[Array], Rated], space: DesignSpace, design: Array) -> Rated:
    return steadied(evaluate(design), evaluate, space)


def steadied(found: Rated, evaluate: Callable[[Array], Rated], space: DesignSpace) -> Rated:
    """A steep slope on a design's own bound is taken again from just inside.

    A size of 0 pinches a flow between 0 and 0, and then the multipliers are anything large enough.
    """
    design = found.design
    inside = design.clip(space.lower + 2e-5 * space.scale, space.upper - 2e-5 * space.scale)
    steep = abs(found.gradient) * space.scale > min(found.sf, 1 - found.sf)
    pinched = (inside != design) & steep & np.isfinite(found.gradient) & (space.lower < space.upper)
    if not pinched.any():
        return found
    nearby = evaluate(np.where(pinched, inside, design))
    inflated = pinched & (abs(nearby.gradient) < abs(found.gradient))
    return replace(found, gradient=np.where(inflated, nearby.gradient, found.gradient))


def find_starts(
    given: Rated,
    evaluate: Callable[[Array], Rated],
    space: DesignSpace,
    seed: NlpSolver,
) -> list[Rated]:
    """The given design, and the seed NLP's if that is poor or not admissible. The best is last."""
    if given.informative and given.sf >= POOR and given.value > 0 and space.admits(given.design):
        return [given]
    solution = settle(seed, [seed.guess], np.array([space.budget]), seed.bounds)
    starts = [given]
    if solution.status == "solved":
        starts.append(evaluate(space.trim(solution.x)))
    starts = [start for start in starts if start.informative]
    if not any(space.admits(start.design) for start in starts):
        raise SearchError(
            "no admissible design with SF above 0 was found", solution.status == "infeasible"
        )
    return sorted(starts, key=lambda start: (space.admits(start.design), start.value))
