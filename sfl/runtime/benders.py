"""Generalized Benders decomposition (section 7), stabilized by the level method."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfl.runtime.designs import DesignSpace, SearchError
from sfl.runtime.flexibility import Flexibility, Rating
from sfl.runtime.quadrature import Array
from sfl.runtime.solving import NlpSolver, Solution, settle

MOST_ITERATIONS = 300
CURVATURE = 0.01  # that the objective is taken to have at least, per squared design scale
AMBITION = 0.25  # the share of the gap that a step aims to gain, unless the last ones did well
FARTHEST = 1e3  # in design scales: how far the master looks along a design without bounds


@dataclass(frozen=True)
class Cut:
    """weight * beta <= value + gradient . (d - design), less any curvature at `points`."""

    design: list[float]
    value: float
    gradient: list[float]
    weight: float = 1.0  # 0 in a feasibility cut
    points: Sequence[Any] = ()

    def tangent(self, design: Array) -> float:
        return float(self.value + (design - self.design) @ self.gradient)


class Benders:
    """With tangents of the log of the metric, which is concave for a convex model (Prékopa)."""

    def __init__(
        self,
        evaluate: Callable[[Array], Rating],
        master: Callable[[list[Cut]], NlpSolver],
        projection: Callable[[list[Cut]], NlpSolver],
        space: DesignSpace,
        starts: Sequence[Rating],
        ceiling: float = 1.0,  # that the metric cannot pass
    ) -> None:
        self.evaluate, self.space, self.ceiling = evaluate, space, ceiling
        self.master, self.projection, self.best = master, projection, starts[-1]
        self.size = max(abs(self.best.value), *abs(self.best.gradient) * space.scale) or 1.0
        self.cuts = [self.cut(start) for start in starts if self.can_cut(start)]
        self.radius = 0.5  # in design scales: how far the master's own design is trusted
        self.ambition = 2 * AMBITION
        self.multipliers = np.zeros(0)  # of the last master, in the metric's units

    def search(self, tolerance: float) -> Iterator[tuple[float, float]]:
        """Improve `best`, and yield the lower and the upper bound on the metric until they meet."""
        for _ in range(MOST_ITERATIONS):
            best = self.best
            own = self.cut(best)
            cuts = [self._tilted(cut, own) for cut in self.cuts]
            proposal = self._propose(self.master(cuts))
            x, self.multipliers = proposal.x, proposal.multipliers / self.scaled(best.value)[1]
            upper = self.unscaled(x[-1])
            yield best.value, max(upper, best.value)
            if upper - best.value <= self.gap(tolerance):
                return
            if self._distance(x[: len(best.design)]) > self.radius:
                level = own.value + self.ambition * (x[-1] - own.value)
                x = self._project(self.projection(cuts), x, level)
            found = self._step(self.space.trim(x))
            self.cuts.append(self.cut(found))
            step = self._distance(found.design)
            kept_promise = 2 * found.value > best.value + self.unscaled(x[-1])
            self.ambition = (1 + self.ambition) / 2 if kept_promise else AMBITION
            if found.value > best.value and self.space.admits(found.design):
                self.best, self.radius = found, max(self.radius, 2 * step * kept_promise)
            else:
                self.radius = min(self.radius, max(step / 2, self.radius / 4))
        raise SearchError(f"the bounds had not met after {MOST_ITERATIONS} iterations")

    def scaled(self, value: float) -> tuple[float, float]:
        """What the cuts are tangents of, and its slope."""
        return math.log(value), 1 / value

    def unscaled(self, beta: float) -> float:
        return math.exp(min(beta, 700))

    def gap(self, tolerance: float) -> float:
        """Where the metric is tiny, it must be near its best for its size."""
        return tolerance * min(1, 100 * self.best.value)

    def can_cut(self, found: Rating) -> bool:
        return found.informative and found.value > 0

    def cut(self, found: Rating) -> Cut:
        value, slope = self.scaled(found.value)
        return Cut(found.design.tolist(), value, (slope * found.gradient).tolist())

    def _step(self, design: Array) -> Rating:
        """Where SF is 0 it has no slope: cut that design off, and step back toward the best."""
        for _ in range(30):
            found = self.evaluate(design)
            if self.can_cut(found):
                return found
            if shortfall := found.shortfall:
                # The margin keeps the next design off the very edge, where an NLP has no interior.
                cut = Cut(design.tolist(), -shortfall[0] - 1e-5, (-shortfall[1]).tolist(), 0)
                if cut.tangent(self.best.design) >= 0:
                    self.cuts.append(cut)
            design = (design + self.best.design) / 2
        raise SearchError("SF vanishes right beside the best design")

    def _propose(self, master: NlpSolver) -> Solution:
        """NLP5: the design that the cuts allow the most, and last, that much."""
        space, center = self.space, self.best.design
        trials = [(center, FARTHEST)]
        if not space.convex:
            # A concave cost rewards putting all the money into one design. It can also draw a
            # solver from the center to a worse optimum, so one trial is kept near.
            low, high = space.box(center, 2)
            corners = np.where(np.eye(len(center)), high, 0.99 * low + 0.01 * center)[:8]
            trials += [(center, 0.2), *((corner, FARTHEST) for corner in corners)]
        found, budget = [], np.array([space.budget])
        for start, radius in trials:
            lower, upper = np.array(master.bounds)
            lower[: len(center)], upper[: len(center)] = space.box(center, radius)
            upper[-1] = self.scaled(self.ceiling)[0]
            x = np.append(start, master.guess[len(center) :])
            found.append(settle(master, [x], budget, (lower, upper)))
        least = self.scaled(min(self.best.value, self.ceiling))[0] - 1e-5  # which the center has
        if not (solved := [s for s in found if s.status == "solved" and s.x[-1] >= least]):
            raise SearchError("the master problem could not be solved")
        return max(solved, key=lambda solution: solution.x[-1])

    def _project(self, projection: NlpSolver, x: Array, level: float) -> Array:
        """The design nearest the best that the cuts allow `level`, as they do the master's `x`."""
        lower, upper = np.array(projection.bounds)
        lower[-1] = upper[-1] = level
        parameters = np.append(self.best.design, self.space.budget)
        solution = projection.solve(x, parameters, (lower, upper))
        return solution.x if solution.status == "solved" else x

    def _tilted(self, cut: Cut, own: Cut) -> Cut:
        """Without concavity, a distant cut may hide better designs: tilt it clear of the best.

        Under even curvature it would clear the best design as far as the best's own cut clears its.
        """
        clearance = cut.tangent(self.best.design) - cut.weight * own.value
        mutual = abs(own.tangent(np.array(cut.design)) - cut.value) / 10
        least = max(mutual, CURVATURE * min(self._distance(cut.design), 1) ** 2, -clearance)
        toward = (self.best.design - cut.design) / self.space.scale
        tilt = max(cut.weight * least - clearance, 0) / (toward @ toward + 1e-12)
        return replace(cut, gradient=(cut.gradient + tilt * toward / self.space.scale).tolist())

    def _distance(self, design: Array | list[float]) -> float:
        return float(np.max(abs(design - self.best.design) / self.space.scale))


class PlainBenders(Benders):
    """With tangents of the metric itself, for -TGP and for a TGR that is not positive."""

    def scaled(self, value: float) -> tuple[float, float]:
        return value / self.size, 1 / self.size

    def unscaled(self, beta: float) -> float:
        return float(beta * self.size)

    def gap(self, tolerance: float) -> float:
        return super().gap(tolerance) if self.best.value > 0 else tolerance

    def can_cut(self, found: Rating) -> bool:
        return found.informative


class PaperBenders(PlainBenders):
    """With the Lagrangian cuts of NLP5. At the nodes of a loss, with their tangents."""

    def cut(self, found: Rating) -> Cut:
        assert isinstance(found, Flexibility)
        points: list[Any] = []
        bounds = found.levels if found.moments is None else found.levels[:-1]
        for level, sums in zip(bounds, found.sums, strict=False):
            corrected = sums.correction_factors[:, :, None] * level.multipliers  # eq. 7, 8
            moving = level.slopes.any(axis=2) & corrected.any(axis=2)
            scaled = corrected[moving] / self.size
            points += zip(level.points[moving].tolist(), scaled.tolist(), strict=True)
        return replace(super().cut(found), points=points)
