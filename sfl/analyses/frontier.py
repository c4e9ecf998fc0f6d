"""The best designs of one model at several budgets, each found from those before it."""

from dataclasses import replace

import numpy as np

from sfl.runtime.flexibility import Rating
from sfl.runtime.quadrature import Array
from sfl.strategies import choice
from sfl.strategies.outcome import Outcome
from sfl.strategies.search import Warm
from sfl.strategies.starts import cheapest_design, toward
from sfl.strategies.study import Study

MOST_CUTS = 40  # that are carried over
PRECISE = 10  # tolerances: a rougher rating could cut off the optimum of another budget


class Frontier:
    """The study's model has a finite budget, if only a stand-in."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.found: dict[float, Outcome] = {}
        self._cheapest: Array | None = None

    def solve(self, budget: float, restart: bool, like: Array | None = None) -> Outcome:
        """From a design `like` the one given, or else from the neighbors'. The better one stays."""
        study = self.study
        study.allow(budget)
        affordable = [o for o in self.found.values() if study.space.admits(o.design) and _useful(o)]
        anchor = max(affordable, key=lambda outcome: outcome.value, default=None)
        if (start := self._predicted(budget) if like is None else like) is not None:
            below = self._floor() if like is not None or anchor is None else anchor.design
            study.design = toward(study.space, below, start) if study.space.admits(below) else start
        outcome = choice.solve(study, Warm(self._cuts() if like is None else (), restart))
        if anchor and not outcome.value >= anchor.value and anchor.status == "converged":
            # More money cannot do worse: the search stopped short, within its tolerance.
            outcome = replace(anchor, slope=outcome.slope, restarted=False)
        self.found[budget] = outcome
        return outcome

    def _predicted(self, budget: float) -> Array | None:
        """Along the line through the two nearest optima."""
        known = {b: o.design for b, o in self.found.items() if _useful(o)}
        nearest = sorted(known, key=lambda other: abs(other - budget))[:2]
        if len(nearest) < 2 or self.found[nearest[0]].restarted:
            return known[nearest[0]] if nearest else None
        (a, b), space = nearest, self.study.space
        share = max((budget - a) / (b - a), -2)
        return np.asarray(known[a] + share * (known[b] - known[a])).clip(space.lower, space.upper)

    def _cuts(self) -> list[Rating]:
        study = self.study
        allowed = PRECISE * study.tol
        usable = (
            rating
            for key, rating in study.ratings.items()
            if rating.informative and study.likely[key].error <= allowed
        )
        return sorted(
            usable, key=lambda rating: abs((rating.design - study.design) / study.space.scale).max()
        )[:MOST_CUTS]

    def _floor(self) -> Array:
        if self._cheapest is None:
            self._cheapest = self.study.space.trim(cheapest_design(self.study).x)
        return self._cheapest


def _useful(outcome: Outcome) -> bool:
    return outcome.status != "infeasible" and abs(outcome.value) > 0
