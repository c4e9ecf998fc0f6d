"""Where the metric may have several peaks: rough searches from other starts."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from sfl.runtime.designs import SearchError
from sfl.runtime.flexibility import Rating
from sfl.runtime.quadrature import Array
from sfl.strategies import benders
from sfl.strategies.cover import Cover
from sfl.strategies.progress import COARSE, Progress
from sfl.strategies.starts import cheapest_design, of_every_shape
from sfl.strategies.study import Study

CLIMBS, MOST_STEPS = 4, 30
COVER_NODES = 300
SAME_PEAK = 0.15  # a distance, as a share of the candidates' range in each design


def better_starts(study: Study, peak: Rating) -> Iterator[Rating]:
    """Ever better designs than `peak`, as far as a few short climbs find any."""
    tol, best, visited = study.tol, peak, [peak.design]
    designs, covers = list(_scattered(study, peak.design)), list(_covers(study, peak.design))
    study.run.stage = "trying other starts"
    extent = np.ptp([*designs, peak.design], axis=0) + 1e-9 * study.space.scale
    rough = 3 * COARSE * (study.size if peak.moments is None else abs(peak.value)) + tol
    candidates, first = ([study.rate(d, rough) for d in some] for some in (designs, covers))

    def promise(found: Rating) -> float:
        if not found.informative:
            return 0.0
        return found.value if peak.value > 0 else 1 / max(-found.value, tol)

    def remoteness(found: Rating) -> float:
        return float((abs(found.design - visited) / extent).max(axis=1).min())

    for _ in range(CLIMBS + len(first)):
        # Only a start that is far from all that are known can lead anywhere new.
        start = (
            first.pop() if first else max(candidates, key=lambda c: promise(c) * remoteness(c) ** 2)
        )
        if not start.informative or (remoteness(start) < SAME_PEAK and start.value <= best.value):
            continue
        climb = Progress.at(start)
        with suppress(SearchError):
            for lower, upper in islice(benders.iterate(study, climb, tol), MOST_STEPS):
                known = lower <= best.value and remoteness(climb.best) < SAME_PEAK
                if known or upper <= best.value + tol:
                    break
        visited += [start.design, climb.best.design]
        if climb.best.value > best.value:
            found = study.rate(climb.best.design, tol)
            if found.value > best.value + tol:
                yield (best := found)


def _scattered(study: Study, near: Array) -> Iterator[Array]:
    cheapest = study.space.trim(cheapest_design(study).x)
    return of_every_shape(study, cheapest if study.space.admits(cheapest) else near, near)


def _covers(study: Study, near: Array) -> list[Array]:
    """A state that the design cannot run in at all gives no slope, so it must be aimed at."""
    found: list[Array] = []
    if study.plant.discrete:
        with suppress(SearchError):
            for design in Cover(study).improvements(near, COVER_NODES):
                found = [*found[-1:], design]
    return [design for design in found if design is not near]
