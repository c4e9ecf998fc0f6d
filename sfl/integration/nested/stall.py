"""When refinement is better given up."""

import math

FIRST_LOOK, AFFORDABLE = 2500, 100_000  # intervals


class Stall:
    """Whether the least error so far falls too slowly to reach the tolerance in time.

    The error itself jumps whenever an outer panel is split, until the new inner ones are refined.
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance, self._least = tolerance, math.inf
        self._mark: tuple[int, float] | None = None  # the intervals and the error at the last look

    def __call__(self, intervals: int, error: float) -> bool:
        self._least = error = min(self._least, error)
        if (
            intervals < (3 * self._mark[0] if self._mark else FIRST_LOOK)
            or error <= self._tolerance
        ):
            return False
        (then, before), self._mark = self._mark or (1, math.inf), (intervals, error)
        rate = math.log(before / error) / math.log(intervals / then)
        left = max(AFFORDABLE / intervals, 2)
        return rate * math.log(left) < math.log(error / self._tolerance)
