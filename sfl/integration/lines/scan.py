"""All the feasible pieces of many lines at once, from the margins and their slopes at some knots.

A cell between two knots is settled if a margin keeps its sign at both ends, and along both tangents
as far as the middle. That is a proof wherever the margin is convex or concave. Any other cell is
split: at Newton's estimate of a root if it has one, else in half.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfl.integration.lines.geometry import Chi
from sfl.runtime.quadrature import Array

Probe = Callable[[Array, Array], tuple[Array, Array]]  # from lines and t to margins and slopes


@dataclass(frozen=True)
class Scan:
    feasible: Array  # for each line, a probability; half of `undecided` is in it
    imprecise: Array
    undecided: Array
    lines: Array  # for each crossing of the boundary: its line,
    places: Array  # a t right beside it,
    margins: Array  # and the margin that changes sign there
    pieces: Array  # for each line


@dataclass(frozen=True)
class _Cells:
    line: Array
    pace: Array  # the last Newton step that led here
    t: Array  # (cell, end)
    below: Array  # the distribution function there
    values: Array  # (cell, end, margin)
    slopes: Array

    def __getitem__(self, which: Array) -> "_Cells":
        return _Cells(*(column[which] for column in vars(self).values()))


@np.errstate(all="ignore")
def scan(probe: Probe, law: Chi, line: Array, knots: Array, precision: float) -> Scan:
    """Each knot lies on its `line`. A cell of less probability than `precision` stays whole."""
    order = np.lexsort((knots, line))
    line, knots, count = line[order], knots[order], int(line.max()) + 1
    (values, slopes), below = probe(line, knots), law.cdf(knots)
    first = np.flatnonzero(np.diff(line, prepend=-1))
    outermost = np.column_stack([first, np.roll(first, -1) - 1])
    holds = (values[outermost] <= 0).all(axis=2)
    feasible = (holds * abs(below[outermost] - [0, 1])).sum(axis=1)
    imprecise, undecided = np.zeros(count), np.zeros(count)
    pairs: Array = np.flatnonzero(np.diff(line) == 0)[:, None] + [0, 1]
    at_ends = (at_knots[pairs] for at_knots in (knots, below, values, slopes))
    cells = _Cells(line[pairs[:, 0]], np.full(len(pairs), np.inf), *at_ends)
    crossings = []
    while True:
        mass = cells.below[:, 1] - cells.below[:, 0]
        inside, outside, unknown = _verdicts(cells)
        feasible += np.bincount(cells.line, mass * (inside + unknown / 2), count)
        undecided += np.bincount(cells.line, mass * unknown / 2, count)
        open_ = ~(inside | outside | unknown)
        cells, mass = cells[open_], mass[open_]

        root, step, end, margin = _roots(cells)
        small = (mass <= precision) | (np.diff(cells.t)[:, 0] < 1e-14)
        left, right = np.transpose((cells.values[small] <= 0).all(axis=2))
        last, before = cells[small], law.cdf(root[small]) - cells.below[small, 0]
        feasible += np.bincount(last.line, left * before + right * (mass[small] - before), count)
        imprecise += np.bincount(last.line, mass[small], count)
        beside = last.t[np.arange(len(left)), end[small]]
        crossings.append([x[left != right] for x in (last.line, beside, margin[small])])
        if small.all():
            break
        cells = _split(cells[~small], root[~small], step[~small], probe, law, precision)
    lines, places, margins = map(np.concatenate, zip(*crossings, strict=True))
    pieces = (np.bincount(lines, minlength=count) + holds.sum(axis=1)) // 2
    return Scan(feasible, imprecise, undecided, lines, places, margins, pieces)


def _verdicts(cells: _Cells) -> tuple[Array, Array, Array]:
    """Which cells are feasible, which are infeasible, and which failed at both ends."""
    half = np.diff(cells.t) / 2
    left, right = cells.values[:, 0], cells.values[:, 1]
    middles = left + half * cells.slopes[:, 0], right - half * cells.slopes[:, 1]
    inside: Any = (np.maximum(np.maximum(left, right), np.maximum(*middles)) <= 0).all(axis=1)
    outside: Any = (np.minimum(np.minimum(left, right), np.minimum(*middles)) > 0).any(axis=1)
    return inside, outside, (np.isnan(left) & np.isnan(right)).any(axis=1) & ~outside


def _roots(cells: _Cells) -> tuple[Array, Array, Array, Array]:
    """Newton's estimate of the root that ends the feasible part, its step, its end and its margin.

    Without one, the middle and an infinite step.
    """
    cell, broken = np.arange(len(cells.line)), cells.values > 0
    steps = -cells.values / cells.slopes * [[1], [-1]]  # inward
    useful = (steps >= 0) & (steps <= np.diff(cells.t)[:, :, None])
    changes = broken[:, 0] != broken[:, 1]
    steps = np.where(useful & changes[:, None], steps, np.inf)
    ends, steps = steps.argmin(axis=1), steps.min(axis=1)
    roots = np.where(ends, cells.t[:, 1:] - steps, cells.t[:, :1] + steps)
    # The first root from a feasible left end, or else the last.
    order = np.where(broken[:, 0].any(axis=1, keepdims=True), -roots, roots)
    margin = np.where(np.isfinite(steps), order, np.where(changes, 1e300, np.inf)).argmin(axis=1)
    step = steps[cell, margin]
    root = np.where(np.isfinite(step), roots[cell, margin], cells.t.mean(axis=1))
    return root, step, ends[cell, margin], margin


def _split(
    cells: _Cells, root: Array, step: Array, probe: Probe, law: Chi, precision: float
) -> _Cells:
    """Newton's steps must keep halving, and the last one steps over the root to enclose it."""
    lower, upper = cells.t.T
    quick = step < cells.pace / 2
    least = np.minimum(precision / 2 / law.pdf(root), (upper - lower) / 2)
    t = np.where(quick, root.clip(lower + least, upper - least), (lower + upper) / 2)
    pace = np.where(quick, step, np.inf)
    ends = cells.t, cells.below, cells.values, cells.slopes
    halves = (
        np.stack([old[:, 0], new, new, old[:, 1]], axis=1).reshape(-1, *old.shape[1:])
        for old, new in zip(ends, (t, law.cdf(t), *probe(cells.line, t)), strict=True)
    )
    return _Cells(np.repeat(cells.line, 2), np.repeat(pace, 2), *halves)
