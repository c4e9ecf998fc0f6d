"""Several rules start on a region, and the one that promises to finish first gets the work."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sfl.integration.lines.conditioning import Conditioning
from sfl.integration.lines.geometry import Crossings, Section
from sfl.integration.lines.polyhedron import Polyhedron
from sfl.integration.lines.rules import Parallel, Radial, Rule, aimed, oblique
from sfl.integration.lines.series import SCRAMBLES, Series, Sobol
from sfl.runtime.quadrature import Array
from sfl.solving.run import Run

MOST_POINTS = 2**33
LEAD = 16  # the most times as many points as its rivals that the leader may have
NEAR = 0.1  # radial lines see no slope in a face that passes this near the origin


@dataclass(frozen=True)
class Sampler:
    """Where the points of a contest come from."""

    run: Run
    sobol: Sobol
    states: Callable[[Array], Array]  # from the first `drawn` coordinates of the cube
    drawn: int
    pilot: int  # points that a rule starts with
    batch: int  # points at a time

    def double(self, series: Series, section: Section) -> None:
        total = 1 << max(series.points, self.pilot // 2).bit_length()
        while series.points < total:
            self.run.tick()
            count = min(self.batch, total - series.points)
            cube = self.sobol.points(series.points // SCRAMBLES, count // SCRAMBLES)
            states, cube = np.hsplit(cube.reshape(count, -1), [self.drawn])
            series.add(section, cube[:, : series.rule.dimension], self.states(states))


class Contest:
    """With a `favorite`, that rule alone runs."""

    def __init__(self, sampler: Sampler, section: Section, favorite: Rule | None = None) -> None:
        self._sampler, self._section = sampler, section
        self._aimed = favorite is not None or section.dimension <= 1
        if self._aimed:
            rules = [favorite or Parallel(np.ones((1, section.dimension)))]
        else:
            rules = [Radial(section.dimension), Parallel(oblique(section.dimension)).widened()]
        if isinstance(section, Polyhedron) and section.dimension > 1:
            rules.append(Conditioning(section))
        self.rivals: list[Series] = []
        self._waiting = rules
        self._retired: list[Series] = []  # once the next rule has started

    def leaders(
        self, tolerance: float, least: int, checked: bool
    ) -> Iterator[tuple[Series, float]]:
        """The best series so far and its error, until that is small enough after `least` points."""
        if not self.rivals:
            self._work(tolerance, least)
        while True:
            best = min(self.rivals, key=lambda series: series.error() + series.caution(least))
            error, floor = self._cross_checked(best) + best.caution(least), best.floor
            # Until all rules have started, none may end the work: its gradient may be blind.
            yield best, max(error, 2 * tolerance) if self._waiting else error
            wanted = max(tolerance - floor, floor / 2)
            done = (error if checked else best.scatter) <= wanted and best.points >= least
            if not self._waiting and (done or best.points >= MOST_POINTS):
                return
            self._work(tolerance, least)

    def _cross_checked(self, best: Series) -> float:
        """Two rules that disagree by more than their errors cannot both be right."""
        gaps = (
            abs(best.value - rival.value) - rival.error() - rival.floor for rival in self.rivals
        )
        return max(best.error(), *gaps)

    def _work(self, tolerance: float, least: int) -> None:
        """Start a rule that waits, or else double the leader, or a rival that is far behind."""
        if self._waiting:
            series = Series(self._waiting[0], sampled_states=self._sampler.drawn > 0)
            self._sampler.double(series, self._section)
            self.rivals = [rival for rival in (*self.rivals, series) if rival not in self._retired]
            self._waiting = self._waiting[1:]
        else:
            leader = min(self.rivals, key=lambda series: _work_left(series, tolerance, least))
            trailing = min(self.rivals, key=lambda series: series.points)
            behind = trailing.points * LEAD < leader.points
            self._sampler.double(trailing if behind else leader, self._section)
        if not (self._aimed or self._waiting):
            self._aim()

    def _aim(self) -> None:
        """Once the first lines have met the boundary, aimed ones take over from the oblique."""
        if not (found := [series.crossings for series in self.rivals if series.crossings]):
            return
        columns = zip(*(vars(crossings).values() for crossings in found), strict=True)
        rule = Parallel(aimed(Crossings(*map(np.concatenate, columns))))
        radial, oblique_lines = self.rivals[:2]
        blind = radial.crossings is not None and abs(radial.crossings.places).min() < NEAR
        self._waiting, self._aimed = [rule, rule.widened()], True
        self._retired = [oblique_lines, radial] if blind else [oblique_lines]


def _work_left(series: Series, tolerance: float, least: int) -> tuple[int, float]:
    points = max(series.points, least)
    while series.error(points) > tolerance and points < MOST_POINTS:
        points *= 2
    return max(points - series.points, series.points), series.error(points)
