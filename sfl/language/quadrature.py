"""The value of an integral that holds only constants, without the wait for SciPy's import."""

import heapq
import math
from collections.abc import Callable
from functools import cache

import mpmath

_TOLERANCE = 1e-11  # relative to the integral of the absolute value
_MAX_PANELS = 200


def integrate(integrand: Callable[[float], float], lower: float, upper: float) -> float:
    """Adaptive Gauss-Legendre quadrature. Raises ValueError if it does not converge."""
    if lower == upper:
        return 0.0

    def panel(a: float, b: float) -> tuple[float, float, float, float, float]:
        half, middle = b / 2 - a / 2, a / 2 + b / 2
        whole = _rule(integrand, middle, half)
        left, right = (_rule(integrand, middle + side * half / 2, half / 2) for side in (-1, 1))
        return -abs(left + right - whole), a, b, left, right

    panels = [panel(lower, upper)]  # a heap, with the largest error first
    while len(panels) <= _MAX_PANELS:
        halves = [half for _, _, _, *both in panels for half in both]
        if -sum(error for error, *_ in panels) <= _TOLERANCE * sum(map(abs, halves)):
            return math.fsum(halves)
        _, a, b, _, _ = heapq.heappop(panels)
        heapq.heappush(panels, panel(a, a / 2 + b / 2))
        heapq.heappush(panels, panel(a / 2 + b / 2, b))
    raise ValueError("the integral does not converge")


def _rule(integrand: Callable[[float], float], middle: float, half: float) -> float:
    return half * sum(weight * integrand(middle + half * node) for node, weight in _nodes())


@cache
def _nodes() -> list[tuple[float, float]]:
    nodes, weights = mpmath.mp.gauss_quadrature(12, "legendre")
    return [(float(node), float(weight)) for node, weight in zip(nodes, weights, strict=True)]
