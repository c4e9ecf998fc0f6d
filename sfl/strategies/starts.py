"""Where NLPs start in process: from the most similar solution, and failing that, at random."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from sfl.runtime.quadrature import Array, Axis
from sfl.runtime.region import Region
from sfl.runtime.solving import NlpSolver, Solution

RANDOM_STARTS = 4  # tried before a problem that may be non-convex is called infeasible or failed
REMEMBERED = 1024  # solutions of each bound


def scatter(solver: NlpSolver, random: np.random.Generator) -> Iterator[Array]:
    """Starts spread ever wider around the first guess, and across finite bounds."""
    guess, (lower, upper) = solver.guess, solver.bounds
    for attempt in range(1, RANDOM_STARTS + 1):
        start = random.normal(guess, attempt / 2 * np.where(guess, abs(guess), 1))
        outside = (start <= lower) | (start >= upper)
        anywhere = np.isfinite(upper - lower) & (outside | (attempt % 2 == 0))
        start[anywhere] = random.uniform(lower[anywhere], upper[anywhere])
        # Reflected rather than clipped, since models are often undefined on their bounds.
        yield 2 * start.clip(lower, upper) - start


class Memory:
    """The latest solutions of one bound, by the design and the outer parameters."""

    def __init__(self, width: int) -> None:
        self._keys = np.empty((REMEMBERED, width))
        self._solutions: dict[int, Solution] = {}
        self._count = 0

    def nearest(self, key: Array) -> Solution | None:
        if not self._solutions:
            return None
        offsets = self._keys[: len(self._solutions)] - key
        return self._solutions[int(np.einsum("ij,ij->i", offsets, offsets).argmin())]

    def add(self, key: Array, solution: Solution) -> None:
        slot = self._count % REMEMBERED
        self._keys[slot], self._solutions[slot] = key, solution
        self._count += 1


class WarmRegion(Region):
    """`random` is None where the region is convex, as further starts then find nothing new."""

    def __init__(
        self,
        solver: NlpSolver,
        axes: Sequence[Axis],
        lagrangian_gradient: Callable[[Array, Array, Array], list[Array]],
        design_scale: Array,
        random: np.random.Generator | None,
    ) -> None:
        super().__init__(solver, axes, lagrangian_gradient)
        self._random = random
        self._scales = np.concatenate([design_scale / 5, [axis.scale for axis in axes]])
        self._memories: dict[tuple[int, int], Memory] = {}

    def bound(
        self, design: Array, depth: int, side: int, point: Array, *others: Iterable[Array]
    ) -> Solution:
        key = np.concatenate([design, point[:depth]]) / self._scales[: len(design) + depth]
        if (depth, side) not in self._memories:
            self._memories[depth, side] = Memory(len(key))
        memory = self._memories[depth, side]
        if near := memory.nearest(key):
            self.latest[depth, side] = near
        scattered = [] if self._random is None else scatter(self.solver, self._random)
        solution = super().bound(design, depth, side, point, *others, scattered)
        if solution.status == "solved":
            memory.add(key, solution)
        return solution
