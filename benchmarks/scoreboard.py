"""Markdown tables, printed row by row, and an exit code that says whether a target was missed."""

import math
import sys
import textwrap

from timing import out_of_time

_missed = []


def say(paragraph):
    print(f"\n{textwrap.fill(' '.join(paragraph.split()), 100)}", flush=True)


def table(caption, *header):
    say(caption)
    print()
    row(*header)
    print("|---" * len(header) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def verdict(met):
    _missed.append(not met)
    return "met" if met else "**missed**"


def finish():
    sys.exit(any(_missed))


def figure(value, digits=2):
    """No more digits than a timing can bear."""
    if not 1e-4 <= value < 1e10:
        return f"{value:.{digits - 1}e}"
    places = digits - 1 - math.floor(math.log10(value))
    return f"{round(value, places):,.{max(places, 0)}f}"


def power(tol):
    return f"{tol:.0e}".replace("e-0", "e-").replace("e+00", "")


def cost(value, result, digits=2):
    """Of a result, or a lower bound on it where the time limit cut the work short."""
    return "over " * out_of_time(result) + figure(value, digits)


def answer(result):
    """Its value, and why it fell short if it did."""
    if hasattr(result, "index"):
        value = "no index" if result.index is None else f"index {result.index:.4f}"
    elif result.sf is None:
        value = "no SF"
    else:
        value = f"{result.sf:.6f}" + (f" ± {power(result.error)}" if result.error else "")
    if result.status == "converged":
        return value
    return f"{value}, {'time limit hit' if out_of_time(result) else 'not converged'}"
