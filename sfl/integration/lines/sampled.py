"""In several dimensions, lines through Sobol points."""

from collections.abc import Iterator, Sequence

import numpy as np

from sfl.integration.estimate import TAILS, UNFINISHED, Estimate
from sfl.integration.lines.contest import Contest
from sfl.integration.lines.polyhedron import Polyhedron
from sfl.integration.lines.rules import UNSEEN, Rule
from sfl.integration.lines.sampler import Plan, Sampler
from sfl.integration.lines.survey import Scanned, Survey
from sfl.runtime.flexibility import Rating
from sfl.runtime.quadrature import Array
from sfl.runtime.states import States

MOST_CAUTION = 2**16  # lines that are spent on a region only because it may have holes


class Sampled:
    """Each line draws a state from each of the independent `groups` of discrete parameters."""

    def __init__(self, survey: Survey, groups: Sequence[States]) -> None:
        self._survey, self._groups = survey, groups
        self._fixed = len(groups) == len(groups[0][0]) == 1
        self._contests: dict[tuple[bytes, bool], Contest] = {}
        self._favorite: Rule | None = None

    def estimates(self, design: Array, tolerance: float, checked: bool) -> Iterator[Estimate]:
        survey, scanner = self._survey, self._survey.scanner
        section: Polyhedron | Scanned = Scanned(survey, design)
        dropped = 0.0
        if survey.polyhedral and self._fixed:
            state, negligible = self._groups[0][0][0], 20 * scanner.tail
            section = Polyhedron(scanner.margins, scanner.space, design, state, negligible)
            dropped = section.dropped
            if not section.dimension:
                found = Rating(design, float(not section.empty), np.zeros(len(design)), 0.0, None)
                yield survey.estimate(found, {TAILS: dropped})
                return
        if checked and not self._contests:  # so that a run that is cut short has the other cases
            yield survey.nothing_yet(design)
        # Where every point takes solves, a search cannot afford a new contest for each design.
        hurried = scanner.margins.need_solves and not checked
        if (key := (design.tobytes(), hurried)) not in self._contests:
            favorite = self._favorite if hurried else None
            self._contests[key] = Contest(self._sampler(section), favorite)
        contest, least = self._contests[key], self._least_lines(tolerance) if checked else 0
        for series, error in contest.leaders(tolerance - dropped, least, checked):
            gradient, imprecise, undecided = series.means
            self._favorite = series.rule if series.crossings else None
            found = Rating(design, series.value, gradient, undecided, None, moments=series.moments)
            broken = any(rival.sums.broken for rival in contest.rivals)
            yield survey.estimate(found, {UNFINISHED: error, TAILS: dropped}, imprecise, broken)

    def _sampler(self, section: Polyhedron | Scanned) -> Sampler:
        survey, effort = self._survey, self._survey.scanner.effort
        drawn = 0 if self._fixed else len(self._groups)
        batch = effort.batch if isinstance(section, Polyhedron) else survey.scanner.batch
        sobol = survey.sobol(drawn + section.dimension)
        return Sampler(survey.run, Plan(sobol, self._groups, drawn, effort.pilot, batch), section)

    def _least_lines(self, tolerance: float) -> int:
        """Enough to meet a round hole of probability `tolerance`, where lines are cheap."""
        scanner = self._survey.scanner
        if self._survey.convex or scanner.margins.need_solves:
            return 0
        lines = UNSEEN / tolerance ** (1 - 1 / max(scanner.space.dimension, 1))
        return min(1 << int(lines).bit_length(), MOST_CAUTION)
