"""A region of any shape, cut by scanning its margins along each line."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sfl.integration.lines.geometry import Crossings, Lines, Tally
from sfl.integration.lines.scan import Scan, scan
from sfl.integration.space import NormalSpace
from sfl.margins import Margins
from sfl.margins.explicit import Explicit
from sfl.runtime.quadrature import Array

KNOTS = 10  # on a line, at first
FINER = 8  # times as many knots, on the lines that check a scan
MOST_VALUES = 2**21  # of margins, at the knots of one batch
MOST_OPERATIONS = 2**28  # at the knots of one line, as the time limit cannot stop a scan
GOLDEN = (math.sqrt(5) - 1) / 2


class Misjudged(Exception):
    """The scans so far missed something, and the scanner has learned. They must be done again."""


@dataclass(frozen=True)
class Knowledge:
    """What a scanner has learned, in a form that another of the same model can learn."""

    knots: int
    optima: tuple[tuple[int, tuple[float, ...]], ...] = ()  # which NLP, and the setting


@dataclass(frozen=True)
class Effort:
    """How closely a region is looked at, which depends on what a margin costs."""

    knots: int  # instead of KNOTS, where many dimensions call for many lines
    most_knots: int
    least_points: int  # of a batch in one dimension, where a line is all there is
    pilot: int  # lines that a rule starts with
    batch: int  # lines at a time
    precision: float  # of a crossing, in tails


BY_FORMULA = Effort(
    knots=KNOTS, most_knots=1000, least_points=2**15, pilot=512, batch=2048, precision=0.5
)
BY_SOLVES = Effort(knots=5, most_knots=150, least_points=200, pilot=128, batch=512, precision=5)


class Scanner:
    def __init__(self, margins: Margins, space: NormalSpace, convex: bool, tail: float) -> None:
        self.margins, self.space, self.tail = margins, space, tail
        self.effort = BY_SOLVES if margins.need_solves else BY_FORMULA
        straight = space.straight or len(margins.symbols[margins.moving]) == 1
        self._one_piece = (convex and straight) or not space.dimension  # on each line, for certain
        self._knots = self.effort.knots if space.dimension > 3 else KNOTS
        self._scanned = 0
        if self._one_piece:
            self._knots = 3 if space.dimension else 2

    @property
    def batch(self) -> int:
        """How many lines to cut at a time: a power of 2, and at least one for each scramble."""
        fitting = max(MOST_VALUES // (self._knots * self.margins.width), 16)
        return min(1 << (fitting.bit_length() - 1), self.effort.batch)

    def cut(self, design: Array, lines: Lines) -> Tally:
        count, knots, before = len(lines.weights), self._knots, self.knowledge
        path = Paths(self.space, design, lines)
        if self.space.dimension == 1 and not self._one_piece:
            width, operations = self.margins.width, max(self.margins.explicit.operations, 1)
            fitting = min(MOST_VALUES // width, MOST_OPERATIONS // operations) // FINER
            knots = max(knots, min(self.effort.least_points // count, fitting))
        found = self._scan(path, count, knots)
        missed = 0 if self._one_piece else self._missed(path, found, knots)
        imprecise = found.imprecise + 2 * self.tail + 3 * missed
        undecided = found.undecided + self.margins.fallibility * (1 - found.feasible)
        tally = self._tally(path, lines, replace(found, imprecise=imprecise, undecided=undecided))
        if self.knowledge != before:
            raise Misjudged
        return tally

    def audit_soon(self) -> None:
        self.margins.audit_soon(on_boundary=True)

    @property
    def knowledge(self) -> Knowledge:
        optima = ((nlp, tuple(x.tolist())) for nlp, own in enumerate(self._optima) for x in own)
        return Knowledge(self._knots, tuple(optima))

    def learn(self, knowledge: Knowledge) -> None:
        self._knots, known = max(self._knots, knowledge.knots), self.knowledge.optima
        for nlp, setting in (optimum for optimum in knowledge.optima if optimum not in known):
            self._optima[nlp].append(np.array(setting))

    @property
    def _optima(self) -> list[list[Array]]:
        return [self.margins.optima]

    def _missed(self, path: "Paths", found: Scan, knots: int) -> float:
        """What a finer scan of some lines changes on the average, if more knots cannot help."""
        count = len(found.feasible)
        some = (_even(math.ceil(count / FINER / 4), 0) * count).astype(int)
        fine = self._scan(path.only(some), len(some), FINER * knots)
        allowed = fine.imprecise + fine.undecided + (found.imprecise + found.undecided)[some]
        missed = float(np.maximum(abs(fine.feasible - found.feasible[some]) - allowed, 0).mean())
        if missed > 10 * self.tail and self._knots < self.effort.most_knots:
            self._knots = min(3 * knots, self.effort.most_knots)
            raise Misjudged
        return missed

    def _scan(self, path: "Paths", count: int, knots: int) -> Scan:
        """Each line has its inner knots shifted, so that no gap is common."""
        shifts = 0.9 * (_even(count, self._scanned + 1) - 0.5)
        self._scanned += count
        places = np.arange(knots) + np.outer(shifts, np.arange(knots) % (knots - 1) > 0)
        t = (path.law.reach(self.tail) * (2 * places / (knots - 1) - 1)).ravel()
        line, precision = np.repeat(np.arange(count), knots), self.effort.precision * self.tail

        def along(margins: Margins | Explicit, line: Array, t: Array) -> Scan:
            return scan(partial(path.probe, margins), path.law, line, t, precision)

        marks = [] if self._one_piece else [along(mark, line, t) for mark in self.margins.landmarks]
        line = np.concatenate([line, *(mark.lines for mark in marks)])
        return along(self.margins, line, np.concatenate([t, *(mark.places for mark in marks)]))

    def _tally(self, path: "Paths", lines: Lines, found: Scan, heights: Array | float = 1) -> Tally:
        """A crossing moves by a margin's change over its slope. The integrand has `heights`."""
        points, velocities = path.at(found.lines, found.places)
        gradients, blur = self.margins.gradients(points, found.margins)
        by_parameters = gradients[:, self.margins.moving]
        rates = abs(np.einsum("cm,cm->c", by_parameters, velocities))
        shares = lines.weights[found.lines] * lines.law.pdf(found.places)
        flux = np.divide(shares, rates, out=np.zeros(len(rates)), where=rates > 1e-200)

        def crossings() -> Crossings:
            normals = self.space.pull_back(path.scores(found.lines, found.places), by_parameters)
            lengths = np.linalg.norm(normals, axis=1, keepdims=True)
            return Crossings(found.places, normals / np.maximum(lengths, 1e-300), shares)

        # A line that only grazes the boundary cannot be off by more than all it holds.
        shifts = np.minimum(flux * blur, shares)
        return Tally(
            found.feasible,
            lines.weights,
            -(flux * heights) @ gradients[:, : len(path.design)],
            crossings,
            float(lines.weights @ found.imprecise + shifts.sum()),
            float(lines.weights @ found.undecided),
            bool((found.pieces > 1).any()),
        )


class Paths:
    """Lines, as the paths that the margins' points take."""

    def __init__(self, space: NormalSpace, design: Array, lines: Lines) -> None:
        self.design, self.law, self._space = design, lines.law, space
        self._origins, self._directions, self._states = (
            np.broadcast_to(rows, (len(lines.weights), rows.shape[1]))
            for rows in (lines.origins, lines.directions, lines.states)
        )

    def only(self, some: Array) -> "Paths":
        rows = self._origins[some], self._directions[some]
        return Paths(
            self._space, self.design, Lines(*rows, self.law, np.ones(len(some)), self._states[some])
        )

    def scores(self, line: Array, t: Array) -> Array:
        return np.asarray(self._origins[line] + t[:, None] * self._directions[line])

    def at(self, line: Array, t: Array) -> tuple[Array, Array]:
        values, velocities = self._space.along(self.scores(line, t), self._directions[line])
        designs = np.broadcast_to(self.design, (len(line), len(self.design)))
        return np.hstack([designs, self._states[line], values]), velocities

    def probe(self, margins: Margins | Explicit, line: Array, t: Array) -> tuple[Array, Array]:
        return margins.along(*self.at(line, t))


def _even(count: int, start: int) -> Array:
    """Fractions that fill [0, 1) evenly, in an order that has no period."""
    return np.asarray(np.arange(start, start + count) * GOLDEN % 1)
