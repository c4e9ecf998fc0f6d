"""The sequential strategy: one design is rated, with the checks that every reported SF gets."""

import math
from dataclasses import replace

import numpy as np

from sfl.integration.estimate import UNFINISHED, Estimate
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
    tol, finished = study.options.tol, False
    estimate = unchecked = _unchecked(study, design)
    with study.run.bounded():
        for estimate in study.integrator.estimates(design, tol, checked=True):
            study.run.stage = f"SF {estimate.found.sf:.6f} ± {estimate.error:.1e}"
        finished = True
        found = steadied(estimate.found, lambda nearby: study.rate(nearby, tol), study.space)
        estimate = replace(estimate, found=found)
    if finished:
        return judged(study, estimate)
    outcome = judged(study, min(estimate, unchecked, key=lambda one: one.error))
    return outcome.unfinished(study.run.stopped) if outcome.status == "converged" else outcome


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
    convex, likely = study.plant.convex_region, study.likely.get(design.tobytes())
    if likely and (convex or likely.methods == {"lines"}):
        return likely
    found = likely.found if likely else Rating(design, 0.5, design * math.nan, 0.5, None)
    return Estimate(found, {UNFINISHED: 1.0}, "proved" if convex else "unknown", frozenset())
