"""The sequential strategy: one design is rated, with the checks that every reported SF gets."""

import math
from dataclasses import replace

import numpy as np

from sfl.integration.estimate import UNFINISHED, Convexity, Estimate
from sfl.runtime.designs import steadied
from sfl.runtime.flexibility import Rating
from sfl.runtime.quadrature import Array
from sfl.strategies.outcome import Outcome
from sfl.strategies.study import Study

PAPER_RULE = (
    "the paper's rule is biased and has no error estimate: five points give a normal "
    "distribution a probability of 1.0057, so SF may exceed 1"
)


def evaluate(study: Study, design: Array) -> Outcome:
    tol, estimate = study.options.tol, _unchecked(study, design)
    with study.run.bounded():
        for estimate in study.integrator.estimates(design, tol, checked=True):
            study.run.stage = f"SF {estimate.found.sf:.6f} ± {estimate.error:.1e}"
        found = steadied(estimate.found, lambda nearby: study.rate(nearby, tol), study.space)
        estimate = replace(estimate, found=found)
    return judged(study, estimate)


def judged(study: Study, estimate: Estimate) -> Outcome:
    """Converged, or not, with the reasons that count."""
    options, found, error = study.options, estimate.found, estimate.error
    outcome = Outcome(
        "converged",
        "sequential",
        estimate.methods,
        found.design,
        found.sf if options.paper else min(max(found.sf, 0.0), 1.0),
        None if options.fixed_points else error,
        found.gradient,
        estimate.convexity,
        estimate.remarks or ((PAPER_RULE,) if options.paper else ()),
    )
    doubts = {reason: float(np.fmin(size, 1)) for reason, size in estimate.doubts.items()}
    if min(sum(doubts.values()), 1 if options.fixed_points else error) <= options.tol:
        return outcome
    for reason, size in doubts.items():
        if size >= min(error / 10, max(doubts.values())):
            reason = study.run.stopped if reason == UNFINISHED and study.run.stopped else reason
            outcome = outcome.unfinished(f"{reason}, so SF may be off by {min(size, error):.2g}")
    return outcome


def _unchecked(study: Study, design: Array) -> Estimate:
    """What stands if the run is stopped before there is anything better."""
    unknown = Rating(design, 0.5, np.full(len(design), math.nan), 0.5, None)
    found = study.likely.get(design.tobytes(), unknown)
    convexity: Convexity = "proved" if study.plant.convex_region else "unknown"
    return Estimate(found, {UNFINISHED: 1.0}, convexity, frozenset())
