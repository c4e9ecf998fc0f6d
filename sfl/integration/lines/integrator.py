"""The integrators that work along lines, and how the discrete parameters are shared among them."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, partial

import numpy as np

from sfl.integration.estimate import (
    LEFT_OUT,
    ROUNDING,
    TAILS,
    UNFINISHED,
    Convexity,
    Estimate,
    Integrator,
    Mixture,
)
from sfl.integration.lines.contest import Contest, Sampler
from sfl.integration.lines.geometry import NORMAL, Lines, Section
from sfl.integration.lines.polyhedron import Polyhedron
from sfl.integration.lines.rules import UNSEEN, Rule
from sfl.integration.lines.scanner import Misjudged, Scanned, Scanner
from sfl.integration.lines.series import Sobol
from sfl.integration.space import NormalSpace
from sfl.margins import Margins
from sfl.runtime.flexibility import Rating
from sfl.runtime.quadrature import Array
from sfl.runtime.states import States, likely_states
from sfl.solving.workbench import Workbench

MOST_CASES = 64  # states that each get a sample of their own
MOST_LISTED = 2**19  # states that each get one line
MOST_CAUTION = 2**16  # lines that are spent on a region only because it may have holes

FAILED = "the solver failed at some points, or kept finding better local optima"
BLURRED = "the boundary could not be located closely enough"
EMPTY = "no feasible point was found"


def by_lines(bench: Workbench, margins: Margins, space: NormalSpace) -> Integrator:
    """States are summed over, most probable first. If too many matter, they are sampled."""
    space = space.narrowed(margins.combinations)
    survey, options = Survey(bench, margins, space), bench.run.options
    laws = [(u.values, u.probabilities) for u in bench.model.discrete]
    few, (states, chances) = (
        likely_states(laws, options.tail, n) for n in (MOST_CASES, MOST_LISTED)
    )
    if space.dimension > 1 and few[1].sum() > 1 - options.tol / 4:
        return Mixture([Sampled(survey, [(state[None], np.ones(1))]) for state in few[0]], few[1])
    if chances.sum() < 1 - options.tol / 4:
        return Sampled(survey, [(np.array(v)[:, None], np.array(p)) for v, p in laws])
    if space.dimension > 1:
        return Mixture(
            [Sampled(survey, [(states, chances / chances.sum())])], chances.sum(keepdims=True)
        )
    return Listed(survey, (states, chances))


class Survey:
    """What the integrators of one plant share."""

    def __init__(self, bench: Workbench, margins: Margins, space: NormalSpace) -> None:
        self.run = bench.run
        self.convex = bench.plant.convex_region or margins.linear
        self.scanner = Scanner(margins, space, self.convex, self.run.options.tail)
        designs = [design.symbol for design in bench.model.designs]
        flat = space.straight and margins.linear
        self.polyhedral = flat and margins.explicit.bent_by.isdisjoint(designs)
        self.sobol = cache(partial(Sobol, seed=self.run.options.seed))

    def estimate(self, found: Rating, doubts: dict[str, float], broken: bool) -> Estimate:
        convexity: Convexity = "proved" if self.convex else "refuted" if broken else "probed"
        remarks = (EMPTY,) if found.sf == 0 else ()
        doubts |= {FAILED: found.undecided, BLURRED: doubts.get(BLURRED, 0) + ROUNDING}
        return Estimate(found, doubts, convexity, frozenset({"lines"}), remarks)


class Listed:
    """With at most one continuous parameter, one line for each state is all there is."""

    def __init__(self, survey: Survey, states: States) -> None:
        self._survey, self._states = survey, states

    def estimates(self, design: Array, tolerance: float, checked: bool) -> Iterator[Estimate]:
        try:
            yield from self._running_sums(design, tolerance)
        except Misjudged:
            yield from self.estimates(design, tolerance, checked)

    def _running_sums(self, design: Array, tolerance: float) -> Iterator[Estimate]:
        scanner, (states, chances) = self._survey.scanner, self._states
        direction = np.ones((1, scanner.space.dimension))
        sf, gradient, left_out = 0.0, np.zeros(len(design)), 1.0
        imprecise, undecided, broken = 0.0, 0.0, False
        for start in range(0, len(states), scanner.effort.batch):
            some = slice(start, start + scanner.effort.batch)
            lines = Lines(0 * direction, direction, NORMAL, chances[some], states[some])
            tally = scanner.cut(design, lines)
            sf, gradient = sf + float(tally.weights @ tally.feasible), gradient + tally.gradient
            imprecise, undecided = imprecise + tally.imprecise, undecided + tally.undecided
            left_out, broken = max(left_out - tally.weights.sum(), 0), broken or tally.broken
            found = Rating(design, sf, gradient, undecided, None)
            yield self._survey.estimate(found, {BLURRED: imprecise, LEFT_OUT: left_out}, broken)
            if left_out < tolerance / 2:
                return


class Sampled:
    """Lines through Sobol points. Discrete parameters come in independent `groups` of states."""

    def __init__(self, survey: Survey, groups: Sequence[States]) -> None:
        self._survey, self._groups = survey, groups
        self._fixed = len(groups) == len(groups[0][0]) == 1
        self._contests: dict[tuple[bytes, bool], Contest] = {}
        self._favorite: Rule | None = None

    def estimates(self, design: Array, tolerance: float, checked: bool) -> Iterator[Estimate]:
        try:
            yield from self._leaders(design, tolerance, checked)
        except Misjudged:
            self._contests.clear()
            yield from self.estimates(design, tolerance, checked)

    def _leaders(self, design: Array, tolerance: float, checked: bool) -> Iterator[Estimate]:
        survey, scanner = self._survey, self._survey.scanner
        section: Section = Scanned(scanner, design)
        dropped = 0.0
        if survey.polyhedral and self._fixed:
            held = np.append(design, self._groups[0][0])
            section = Polyhedron(
                scanner.margins, scanner.space, held, len(design), 20 * scanner.tail
            )
            dropped = section.dropped
            if not section.dimension:
                found = Rating(design, float(not section.empty), np.zeros(len(design)), 0.0, None)
                yield survey.estimate(found, {TAILS: dropped}, broken=False)
                return
        # Where every point takes solves, a search cannot afford a new contest for each design.
        favorite = self._favorite if scanner.margins.need_solves and not checked else None
        key = design.tobytes(), checked and scanner.margins.need_solves
        if key not in self._contests:
            self._contests[key] = Contest(self._sampler(section), section, favorite)
        contest, least = self._contests[key], self._least_lines(tolerance) if checked else 0
        for series, error in contest.leaders(tolerance - dropped, least, checked):
            sf, gradient, imprecise, undecided = series.means
            self._favorite = series.rule if series.crossings else None
            doubts = {UNFINISHED: error, BLURRED: imprecise, TAILS: dropped}
            broken = any(rival.broken for rival in contest.rivals)
            yield survey.estimate(Rating(design, sf, gradient, undecided, None), doubts, broken)

    def _sampler(self, section: Section) -> Sampler:
        survey, drawn = self._survey, 0 if self._fixed else len(self._groups)
        return Sampler(
            survey.run,
            survey.sobol(drawn + section.dimension),
            partial(_draw, self._groups) if drawn else lambda _: self._groups[0][0],
            drawn,
            survey.scanner.effort.pilot,
            survey.scanner.effort.batch,
        )

    def _least_lines(self, tolerance: float) -> int:
        """Enough to meet a round hole of probability `tolerance`, where lines are cheap."""
        scanner = self._survey.scanner
        if self._survey.convex or scanner.margins.need_solves:
            return 0
        lines = UNSEEN / tolerance ** (1 - 1 / max(scanner.space.dimension, 1))
        return min(2 ** math.ceil(math.log2(max(lines, 1))), MOST_CAUTION)


def _draw(groups: Sequence[States], cube: Array) -> Array:
    """One coordinate picks the state of each group."""
    picks = zip(groups, cube.T, strict=True)
    return np.hstack([states[np.searchsorted(np.cumsum(p)[:-1], u)] for (states, p), u in picks])
