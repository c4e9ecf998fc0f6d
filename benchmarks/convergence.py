"""How the error of a sampling method falls with its effort, and so what a tolerance would cost."""

import time
from dataclasses import dataclass

import numpy as np

Z95 = 1.96
FITTED = 7  # the last doublings, as the first have yet to reach the method's rate


@dataclass(frozen=True)
class Convergence:
    sizes: np.ndarray
    errors: np.ndarray  # at 95 %
    seconds: np.ndarray  # of one run
    rate: float  # the error falls as size^-rate

    def size_for(self, tol):
        """The least size that was seen to reach `tol` for good, or else one on the fitted line."""
        if self.errors[-1] <= tol:
            return self.sizes[np.flatnonzero(np.append(np.inf, self.errors) > tol)[-1]]
        constant = np.exp(np.log(self.errors * self.sizes**self.rate)[-3:].mean())
        return max((constant / tol) ** (1 / self.rate), self.sizes[-1])

    def seconds_for(self, tol):
        size = self.size_for(tol)
        return np.interp(size, self.sizes, self.seconds) * max(size / self.sizes[-1], 1)


def converge(estimate, repeats, seconds, truth=None, rate=None):
    """Double the size in `estimate(size, seed)` until about `seconds` are spent.

    The error is about `truth`, or else about the mean. The `rate` is measured unless it is given.
    """
    rows, size, end = [], 16, time.process_time() + seconds / 2
    while len(rows) < 3 or time.process_time() < end:
        began = time.process_time()
        values = np.array([estimate(size, size + seed) for seed in range(repeats)])
        spread = values.std(ddof=1) if truth is None else np.sqrt(np.mean((values - truth) ** 2))
        rows.append((size, max(Z95 * spread, 1e-16), (time.process_time() - began) / repeats))
        size *= 2
    sizes, errors, each = np.transpose(rows)
    rate = rate or -np.polyfit(np.log(sizes[-FITTED:]), np.log(errors[-FITTED:]), 1)[0]
    return Convergence(sizes, errors, each, rate)
