"""Where log SF may have several peaks: a rough search from other starts."""

from contextlib import suppress

import numpy as np

from sfl.runtime.designs import SearchError
from sfl.runtime.flexibility import Rating
from sfl.strategies import benders
from sfl.strategies.progress import COARSE, Progress
from sfl.strategies.starts import cheapest_design, of_every_shape
from sfl.strategies.study import Study

CANDIDATES, MOST_CANDIDATES, CLIMBS = 4, 24, 4  # the first for each design
MOST_STEPS = 30  # of one climb
SAME_PEAK = 0.15  # a distance, as a share of the candidates' range in each design


def better_start(study: Study, peak: Rating) -> Rating | None:
    """A design that beats `peak`, or may yet, and lies on another one."""
    space, tol = study.space, study.options.tol
    cheapest = space.trim(cheapest_design(study).x)
    designs = list(
        of_every_shape(
            study,
            cheapest if space.admits(cheapest) else peak.design,
            peak.design,
            min(CANDIDATES * len(peak.design), MOST_CANDIDATES),
        )
    )
    extent = np.ptp([*designs, peak.design], axis=0) + 1e-9 * space.scale
    study.run.stage = "trying other starts"
    candidates = [found for d in designs if (found := study.rate(d, 3 * COARSE)).informative]
    visited, best = [peak.design], peak

    def remoteness(found: Rating) -> float:
        return float((abs(found.design - visited) / extent).max(axis=1).min())

    for _ in range(CLIMBS):
        # Only a start that is far from all that are known can lead anywhere new.
        start = max(candidates, key=lambda found: found.sf * remoteness(found) ** 2, default=None)
        if start is None or (remoteness(start) < SAME_PEAK and start.sf <= best.sf):
            break
        climb = Progress.at(start)
        with suppress(SearchError):
            for _, (lower, upper) in zip(
                range(MOST_STEPS), benders.iterate(study, climb, tol), strict=False
            ):
                if upper <= best.sf + tol or (
                    lower <= best.sf and remoteness(climb.best) < SAME_PEAK
                ):
                    break
        visited += [start.design, climb.best.design]
        if (
            climb.best.sf > best.sf
            and (found := study.rate(climb.best.design, tol)).sf > best.sf + tol
        ):
            best = found
    return None if best is peak else best
