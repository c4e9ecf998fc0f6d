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
        self.rivals = [self._start(rule) for rule in rules]
        self._aim()

    def leaders(
        self, tolerance: float, least: int, checked: bool
    ) -> Iterator[tuple[Series, float]]:
        """The best series so far and its error, until that is small enough after `least` points."""
        while True:
            best = min(self.rivals, key=lambda series: series.error() + series.caution(least))
            error, (_, _, imprecise, undecided) = (
                self._cross_checked(best) + best.caution(least),
                best.means,
            )
            yield best, error
            wanted = max(tolerance - imprecise - undecided, (imprecise + undecided) / 2)
            done = (error if checked else best.scatter) <= wanted and best.points >= least
            if done or best.points >= MOST_POINTS:
                return
            leader = min(self.rivals, key=lambda series: _work_left(series, tolerance, least))
            trailing = min(self.rivals, key=lambda series: series.points)
            behind = trailing.points * LEAD < leader.points
            self._sampler.double(trailing if behind else leader, self._section)
            self._aim()

    def _cross_checked(self, best: Series) -> float:
        """Two rules that disagree by more than their errors cannot both be right."""
        gaps = (
            abs(best.means[0] - rival.means[0]) - rival.error() - sum(rival.means[2:])
            for rival in self.rivals
        )
        return max(best.error(), *gaps)

    def _start(self, rule: Rule) -> Series:
        series = Series(rule, sampled_states=self._sampler.drawn > 0)
        self._sampler.double(series, self._section)
        return series

    def _aim(self) -> None:
        """Once the first lines have met the boundary, aimed ones take over from the oblique."""
        found = [series.crossings for series in self.rivals if series.crossings]
        if self._aimed or not found:
            return
        columns = zip(*(vars(crossings).values() for crossings in found), strict=True)
        rule = Parallel(aimed(Crossings(*map(np.concatenate, columns))))
        newcomers = [self._start(rule), self._start(rule.widened())]
        radial, _, *others = self.rivals
        blind = radial.crossings is not None and abs(radial.crossings.places).min() < NEAR
        self.rivals, self._aimed = [*newcomers, *others, *([] if blind else [radial])], True


def _work_left(series: Series, tolerance: float, least: int) -> tuple[int, float]:
    points = max(series.points, least)
    while series.error(points) > tolerance and points < MOST_POINTS:
        points *= 2
    return max(points - series.points, series.points), series.error(points)
