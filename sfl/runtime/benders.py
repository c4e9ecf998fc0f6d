"""Generalized Benders decomposition (section 7), with a trust region."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sfl.runtime.designs import DesignSpace, SearchError
from sfl.runtime.flexibility import Flexibility
from sfl.runtime.quadrature import Array
from sfl.runtime.solving import FEASIBLE, NlpSolver, settle

MOST_ITERATIONS = 300
CURVATURE = 0.01  # that the objective is assumed to have at least, per squared design scale
FARTHEST = 1e3  # in design scales: how far the master looks along a design without bounds


@dataclass(frozen=True)
class Cut:
    """weight * beta <= level + slope . design - the sum over points of multipliers . residuals."""

    design: Array  # where it was made
    value: float  # there
    gradient: Array
    weight: float = 1.0  # 0 in a feasibility cut
    points: Sequence[tuple[list[float], list[float]]] = ()  # each with its multipliers

    @property
    def level(self) -> float:
        return float(self.value - self.gradient @ self.design)

    @property
    def slope(self) -> list[float]:
        return [float(slope) for slope in self.gradient]


class LogCuts:
    """Tangents of log SF, which unlike SF is concave for a convex model (Prékopa)."""

    to_beta = staticmethod(math.log)
    to_sf = staticmethod(math.exp)

    def cut(self, found: Flexibility) -> Cut:
        return Cut(found.design, math.log(found.sf), found.gradient / found.sf)


class PaperCuts:
    """The Lagrangians of NLP5."""

    to_beta = to_sf = staticmethod(float)

    def cut(self, found: Flexibility) -> Cut:
        points = []
        for level, sums in zip(found.levels, found.sums, strict=True):
            corrected = sums.correction_factors[:, :, None] * level.multipliers  # eq. 7, 8
            moving = level.slopes.any(axis=2) & corrected.any(axis=2)
            points += zip(level.points[moving].tolist(), corrected[moving].tolist(), strict=True)
        return Cut(found.design, found.sf, found.gradient, points=points)


@dataclass(frozen=True)
class Benders:
    """`evaluate` rates a design, to within the accuracy that it is given if it has a choice."""

    evaluate: Callable[[Array, float], Flexibility]
    master: Callable[[list[Cut]], NlpSolver]
    space: DesignSpace
    cuts: LogCuts | PaperCuts
    tolerance: float

    def search(self, starts: Sequence[Flexibility]) -> Iterator[tuple[Flexibility, float]]:
        """Yield the best design so far and the master's bound on SF, until the two meet.

        `starts` are as `find_starts` gives them.
        """
        cuts = [self.cuts.cut(start) for start in starts]
        best = starts[-1]
        radius, accuracy = 0.5, math.inf
        for _ in range(MOST_ITERATIONS):
            cuts = [self._relaxed(cut, best) for cut in cuts]
            master = self.master(cuts)
            design, upper = self._propose(master, best.design, FARTHEST)
            closed = self.tolerance * min(1, 100 * best.sf)
            if upper - best.sf <= closed and accuracy > closed:
                # The best design may owe its place to a coarse rating.
                stale, accuracy = best.design, closed
                best = self.evaluate(stale, accuracy)
                cuts = [c for c in cuts if c.design is not stale] + [self.cuts.cut(best)]
                continue
            yield best, max(upper, best.sf)
            if upper - best.sf <= closed:
                return

            promised = upper
            if self._distance(design, best) > radius:
                nearby, gain = self._propose(master, best.design, radius)
                if gain - best.sf > (upper - best.sf) / 100:
                    design, promised = nearby, gain
            wanted = max(closed, min(promised - best.sf, best.sf) / 4)
            found = self.evaluate(design, wanted)
            for _halving in range(30):
                if found.informative:
                    break
                cuts += feasibility_cuts(found, best.design)
                found = self.evaluate((found.design + best.design) / 2, wanted)
            else:
                raise SearchError("SF vanishes right beside the best design")
            cuts.append(self.cuts.cut(found))

            step = self._distance(found.design, best)
            if found.sf > best.sf and self.space.admits(found.design):
                if found.sf - best.sf > (promised - best.sf) / 2:
                    radius = max(radius, 2 * step)
                best, accuracy = found, wanted
            else:
                radius = min(radius, max(step / 2, radius / 4))
        raise SearchError(f"the bounds on SF had not met after {MOST_ITERATIONS} iterations")

    def _distance(self, design: Array, best: Flexibility) -> float:
        return float(np.max(abs(design - best.design) / self.space.scale))

    def _relaxed(self, cut: Cut, best: Flexibility) -> Cut:
        """Where concavity fails, a distant cut may hide better designs: lift it clear of the best."""
        there = cut.value + cut.gradient @ (best.design - cut.design)
        beta = self.cuts.to_beta(best.sf)
        margin = CURVATURE * min(self._distance(cut.design, best), 1) ** 2
        shortfall = cut.weight * (beta + margin) - there
        return replace(cut, value=cut.value + shortfall) if shortfall > 0 else cut

    def _propose(self, master: NlpSolver, center: Array, radius: float) -> tuple[Array, float]:
        """NLP5 within `radius` of `center`: the next design, and the SF that the cuts allow it."""
        lower, upper = (limit.copy() for limit in master.bounds)
        lower[:-1] = np.maximum(self.space.lower, center - radius * self.space.scale)
        upper[:-1] = np.minimum(self.space.upper, center + radius * self.space.scale)
        starts = [center]
        if not self.space.convex and radius == FARTHEST:
            # A concave cost rewards putting all the money into one design.
            low = np.maximum(lower[:-1], center - 2 * self.space.scale)
            high = np.minimum(upper[:-1], center + 2 * self.space.scale)
            starts += list(np.where(np.eye(len(center)), high, 0.99 * low + 0.01 * center)[:8])
        budget = np.array([self.space.budget])
        found = [settle(master, [np.append(s, 0)], budget, (lower, upper)) for s in starts]
        solved = [solution for solution in found if solution.status == "solved"]
        if not solved:
            raise SearchError("the master problem could not be solved")
        x = max(solved, key=lambda solution: solution.objective).x
        return self.space.trim(x[:-1]), self.cuts.to_sf(x[-1])


def feasibility_cuts(empty: Flexibility, operable: Array) -> list[Cut]:
    """The tangent of phase one's least violation, unless it would rule out a design that works."""
    top = empty.levels[0]
    if top.status[0] != "infeasible":
        return []
    # The margin keeps the next design off the very edge, where an NLP has no interior.
    cut = Cut(empty.design, -top.violation[0] - 10 * FEASIBLE, -top.slopes[0, 0], weight=0.0)
    return [cut] if cut.level + cut.gradient @ operable >= 0 else []
