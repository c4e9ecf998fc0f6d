"""Nested quadrature that refines itself until its error estimate meets a tolerance.

Each interval is covered by panels of Gauss points in t, where the fraction of the interval's
probability is graded(t). The multipliers give the integrand's slope at every node for free, so n
nodes fix a polynomial of degree 2n - 1, whose last Legendre coefficients measure the error.
Unlike the difference of two rules, they cannot vanish by luck at a kink.
"""

from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.polynomial import legendre
from scipy.special import betaincinv

from sfl.runtime.flexibility import Flexibility, integrate
from sfl.runtime.quadrature import Array, gauss_rule, graded, graded_rule
from sfl.runtime.region import Level, Region

NODES = 9  # of a panel
MOST_INTERVALS = 200_000
MOST_ROUNDS = 60
NARROWEST = 1e-9  # panel, in t


@dataclass(frozen=True)
class Panels:
    """Stretches of t in the intervals of one level. Their nodes are rows of the next."""

    parent: Array
    edges: Array  # (panel, 2)
    rows: Array  # (panel, NODES)
    guards: Array  # (panel, 2): rows of no weight, just inside the two ends of the interval


Table = TypeVar("Table", Level, Panels)


class Refinement:
    def __init__(self, region: Region, design: Array, tail: float) -> None:
        self.region, self.design = region, design
        self._guard = 10 * tail  # the fraction of an interval that lies beyond a guard
        self._levels = [region.first_level(design)]
        self._panels: list[Panels] = []
        self._cover(0, np.zeros(1, int))

    def refine(self, tolerance: float) -> tuple[Flexibility, float]:
        """SF and its estimated quadrature error, which exceeds `tolerance` if work ran out."""
        for _ in range(MOST_ROUNDS):
            found = integrate(self.design, list(self._levels), self.region.axes, graded_rule(1))
            errors = [self._errors(found, depth) for depth in range(len(self._panels))]
            unguarded = 2 * self._guard * len(self._panels)
            error = sum(float(part.sum()) for part in errors) + unguarded
            # No rule can be more precise than the failed solves let it be.
            wanted = max(tolerance, 4 * found.undecided, 2 * unguarded)
            room = MOST_INTERVALS - sum(len(level.parent) for level in self._levels)
            if error <= wanted or not self._split(found, errors, error - wanted, room):
                break
        return found, error

    def _cover(self, depth: int, rows: Array) -> None:
        """Give each new interval one panel and its two guards."""
        if depth + 1 < len(self.region.axes):
            rows = rows[self._levels[depth].status[rows] == "solved"]
            fractions = np.tile([self._guard, 1 - self._guard], len(rows))
            guards = self._add_rows(
                depth + 1, np.repeat(rows, 2), fractions, np.zeros_like(fractions)
            )
            self._add_panels(
                depth, rows, np.tile([0.0, 1.0], (len(rows), 1)), guards.reshape(-1, 2)
            )
            self._cover(depth + 1, guards)

    def _add_panels(self, depth: int, parent: Array, edges: Array, guards: Array) -> None:
        fractions, slopes = graded(_nodes(edges))
        weights = np.diff(edges) * gauss_rule(NODES)[1] * slopes
        rows = self._add_rows(
            depth + 1, np.repeat(parent, NODES), fractions.ravel(), weights.ravel()
        )
        _append(self._panels, depth, Panels(parent, edges, rows.reshape(-1, NODES), guards))
        self._cover(depth + 1, rows)

    def _add_rows(self, depth: int, parent: Array, fraction: Array, weight: Array) -> Array:
        new = self.region.next_level(self.design, self._levels[depth - 1], parent, fraction, weight)
        _append(self._levels, depth, new)
        end = len(self._levels[depth].parent)
        return np.arange(end - len(parent), end)

    def _errors(self, found: Flexibility, depth: int) -> Array:
        """Each panel's share of the error in SF."""
        panels, axis = self._panels[depth], self.region.axes[depth]
        below, inner = found.levels[depth + 1], found.sums[depth + 1]
        span = axis.span(found.levels[depth].ends)[panels.parent, None]
        t, width = _nodes(panels.edges), np.diff(panels.edges)
        fractions, stretch = graded(t)
        value = inner.value[panels.rows]
        nodes, rise = below.points[panels.rows, 0, depth], inner.gradient[panels.rows, -1]
        slope = rise / axis.coordinate_slope(nodes) * span * stretch
        bend = stretch * 2 * (1 - 2 * t) / (t * (1 - t))
        samples = np.hstack([value * stretch, (slope * stretch + value * bend) * width / 2])
        coefficients = samples @ _hermite().T
        errors = width[:, 0] * np.linalg.norm(coefficients[:, -3:], axis=1)

        # The nodes near an end weigh too little to show a step: one that lies between two of them
        # and that their slopes do not explain, or one that a node lies on.
        change = abs(np.diff(value))
        explained = np.maximum(abs(rise[:, 1:]), abs(rise[:, :-1])) * np.diff(nodes)
        weight = below.weight[panels.rows]
        between = np.maximum(change - explained, 0) * np.diff(fractions)
        upon = (explained > 4 * change) * change * np.minimum(weight[:, 1:], weight[:, :-1])
        errors += (between + upon).sum(axis=1)

        # Between a panel's edge and its first node, a kink or a drop could hide. Inside an interval
        # the neighbor's polynomial would then disagree; at an end of it, the guard would.
        blind = width[:, 0] * gauss_rule(NODES)[0][0]
        at_edges = legendre.legval([-1, 1], coefficients.T)
        order = np.lexsort((panels.edges[:, 0], panels.parent))
        adjacent = np.diff(panels.parent[order]) == 0
        left, right = order[:-1][adjacent], order[1:][adjacent]
        seam = abs(at_edges[left, 1] - at_edges[right, 0]) / 2
        errors[left] += seam * blind[left]
        errors[right] += seam * blind[right]
        drop = abs(inner.value[panels.guards] - value[:, [0, -1]])
        drop[below.status[panels.guards] == "failed"] += 0.5
        outside = abs(fractions[:, [0, -1]] - [0, 1]) * (panels.edges == [0, 1])
        errors += (drop * outside).sum(axis=1)
        return np.asarray(errors * span[:, 0] * found.sums[depth].reach[panels.parent])

    def _split(self, found: Flexibility, errors: list[Array], excess: float, room: int) -> bool:
        """Split the panels that are worst for their cost. False if there is none to split."""
        beneath: Array = np.zeros(len(self._levels[-1].parent))
        ready: list[Array] = []
        for depth in reversed(range(len(self._panels))):
            panels = self._panels[depth]
            inside = beneath[panels.rows].sum(axis=1)
            # An error no larger than that of the panel's own nodes may be only their noise.
            splittable = (errors[depth] > inside) & (np.diff(panels.edges)[:, 0] > NARROWEST)
            ready.insert(0, np.where(splittable, errors[depth], 0))
            beneath = np.bincount(
                panels.parent, errors[depth] + inside, len(self._levels[depth].parent)
            )
        ranked = np.sort(np.concatenate(ready))[::-1]
        if not ranked.any():
            return False
        enough = np.searchsorted(np.cumsum(ranked), min(1.2 * excess, 0.7 * ranked.sum()))
        chosen = [np.flatnonzero(part >= ranked[enough]) for part in ready]
        if (
            sum(2 * len(part) * first_size(len(chosen) - k + 1) for k, part in enumerate(chosen))
            > room
        ):
            return False
        places = [self._split_points(found, k, part, errors[k]) for k, part in enumerate(chosen)]
        for depth in reversed(range(len(chosen))):
            old = _take(self._panels[depth], chosen[depth])
            self._panels[depth] = _take(
                self._panels[depth],
                np.delete(np.arange(len(self._panels[depth].parent)), chosen[depth]),
            )
            weight = self._levels[depth + 1].weight.copy()
            weight[old.rows] = 0
            self._levels[depth + 1] = replace(self._levels[depth + 1], weight=weight)
            edges = np.column_stack(
                [old.edges[:, 0], places[depth], places[depth], old.edges[:, 1]]
            )
            self._add_panels(
                depth,
                np.repeat(old.parent, 2),
                edges.reshape(-1, 2),
                np.repeat(old.guards, 2, axis=0),
            )
        return True

    def _split_points(self, found: Flexibility, depth: int, chosen: Array, errors: Array) -> Array:
        """Where the tangents of an inner bound cross at its sharpest turn, or else the middle."""
        panels, axis = _take(self._panels[depth], chosen), self.region.axes[depth]
        below, inner = found.levels[depth + 1], found.sums[depth + 1]
        nodes = below.points[panels.rows, 0, depth][:, :, None]
        bounds, slopes = below.ends[panels.rows], below.slopes[panels.rows, :, -1]
        pull = abs(inner.correction_factors[panels.rows])
        gap, turn = np.diff(nodes, axis=1), np.diff(slopes, axis=1)
        with np.errstate(all="ignore"):
            offset = (slopes[:, 1:] * gap - np.diff(bounds, axis=1)) / turn
        solved = below.status[panels.rows, None] == "solved"
        usable = (offset > 0) & (offset < gap) & solved[:, 1:] & solved[:, :-1]
        harm = np.where(usable, abs(turn) * gap * np.maximum(pull[:, 1:], pull[:, :-1]), 0)
        harm = harm.reshape(len(chosen), 2 * (NODES - 1))
        sharpest = np.arange(len(chosen)), harm.argmax(axis=1)
        kinks = (nodes[:, :-1] + np.where(usable, offset, 0)).reshape(harm.shape)[sharpest]
        ends = found.levels[depth].ends[panels.parent]
        fractions = axis.span(np.column_stack([ends[:, 0], kinks])) / axis.span(ends)
        places = betaincinv(3, 3, fractions)  # undoes `graded`
        inside = (places > panels.edges[:, 0]) & (places < panels.edges[:, 1])
        return np.where(
            inside & (harm[sharpest] > errors[chosen]), places, panels.edges.mean(axis=1)
        )


def first_size(parameters: int) -> int:
    """How many intervals of the last parameter there are before any refinement."""
    return int((NODES + 2) ** (parameters - 1))


def _nodes(edges: Array) -> Array:
    return np.asarray(edges[:, :1] + np.diff(edges) * gauss_rule(NODES)[0])


@cache
def _hermite() -> Array:
    """From the values and the slopes at the nodes in [-1, 1] to Legendre coefficients."""
    nodes, basis = 2 * gauss_rule(NODES)[0] - 1, np.eye(2 * NODES)
    rows = [
        legendre.legval(nodes, polynomials).T for polynomials in (basis, legendre.legder(basis))
    ]
    return np.linalg.inv(np.vstack(rows))


def _columns(table: Level | Panels) -> dict[str, Array]:
    columns = {field.name: getattr(table, field.name) for field in fields(table)}
    return {name: column for name, column in columns.items() if isinstance(column, np.ndarray)}


def _take(panels: Panels, which: Array) -> Panels:
    return Panels(**{name: column[which] for name, column in _columns(panels).items()})


def _append(tables: list[Table], index: int, new: Table) -> None:
    if index == len(tables):
        tables.append(new)
    else:
        old = _columns(tables[index])
        joined: dict[str, Any] = {
            name: np.concatenate([old[name], column]) for name, column in _columns(new).items()
        }
        tables[index] = replace(new, **joined)
