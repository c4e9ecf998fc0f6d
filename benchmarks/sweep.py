"""The time of a ten-point trade-off curve of the flowsheet, in separate solves at those budgets."""

import sys
import time
from pathlib import Path

import numpy as np
import sympy

import sfl
from sfl.functions import derivative

MODEL = Path(__file__).parent.parent / "models" / "flowsheet.sfl"
BUDGETS, MOST_SOLVES = np.linspace(240, 330, 10).tolist(), 5


def timed(function, **options):
    sympy.core.cache.clear_cache()
    derivative.cache_clear()
    began = time.process_time()
    return function(sfl.load(MODEL), **options), time.process_time() - began


def main():
    timed(sfl.evaluate)  # to finish the imports
    curve, seconds = timed(sfl.sweep, over={"budget": BUDGETS})
    separate, each = zip(*(timed(sfl.solve, budget=budget) for budget in BUDGETS), strict=True)
    gap = max(abs(a.sf - b.sf) for a, b in zip(curve, separate, strict=True))
    ratio = seconds / np.mean(each)
    print(f"a separate solve    {np.mean(each):.1f} s on the average")
    print(f"the curve           {seconds:.1f} s, or {ratio:.1f} solves (at most {MOST_SOLVES})")
    print(f"largest difference  {gap:.1e} in SF")
    converged = all(result.status == "converged" for result in (*curve, *separate))
    sys.exit(bool(ratio > MOST_SOLVES or gap > 2e-4 or not converged))


if __name__ == "__main__":
    main()
