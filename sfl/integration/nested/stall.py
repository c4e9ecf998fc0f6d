"""When refinement is better given up."""

import math

from sfl.solving.run import Run

FIRST_LOOK, MOST_SOLVES = 2500, 100_000


class Stall:
    """Whether an error falls too slowly to reach the tolerance within `MOST_SOLVES`."""

    def __init__(self, run: Run, tolerance: float) -> None:
        self._run, self._tolerance, self._first = run, tolerance, run.solves
        self._mark: tuple[int, float] | None = None  # the solves and the error at the last look

    def __call__(self, error: float) -> bool:
        solves = self._run.solves - self._first
        if solves < (3 * self._mark[0] if self._mark else FIRST_LOOK) or error <= self._tolerance:
            return False
        (then, before), self._mark = self._mark or (1, math.inf), (solves, error)
        rate = math.log(before / error) / math.log(solves / then)
        return rate * math.log(max(MOST_SOLVES / solves, 2)) < math.log(error / self._tolerance)
