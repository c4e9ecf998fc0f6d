"""The sequential strategy (eq. 2, 3), with the checks that every reported SF goes through."""

from collections.abc import Iterator

import numpy as np

from sfl.runtime.flexibility import Flexibility
from sfl.runtime.quadrature import Array
from sfl.strategies.audit import audit
from sfl.strategies.conflict import describe_conflict
from sfl.strategies.outcome import Convexity, Outcome
from sfl.strategies.probing import Contradiction, probe
from sfl.strategies.study import Study

RELOADS = 2
ROUNDING = 1e-9  # what the solvers' own tolerance may leave in SF, unseen by the audit
QUADRATURE_SHARE = 0.8  # of the tolerance; tails and the solver's own error take the rest

PAPER_RULE = (
    "the paper's rule is biased and has no error estimate: five points give a normal "
    "distribution a probability of 1.0057, so SF may exceed 1"
)


def evaluate(study: Study, design: Array, share: float = QUADRATURE_SHARE) -> Outcome:
    options = study.options
    for reloads_left in reversed(range(RELOADS + 1)):
        found, quadrature = study.rate(design, share * options.tol)
        checked = audit(study.plant, found)
        if checked.error <= options.tol / 10 or not reloads_left:
            break
        # The scales or the integrals do not suit the place where the bounds lie.
        study.load(checked.worst)

    plant = study.plant
    contradictions = [] if plant.convex_region else list(probe(study, found))
    convexity: Convexity = "proved" if plant.convex_region else "probed"
    if any(contradiction.feasible is not None for contradiction in contradictions):
        convexity = "refuted"
    doubts = [
        (sum(c.mass for c in contradictions), _not_convex(study, contradictions)),
        (found.undecided, f"the solver failed on {_failures(found)} of the bounds"),
        (checked.error, "the solver's points do not meet the constraints closely enough"),
        (quadrature or 0.0, "the quadrature ran into its limit of work or of precision"),
    ]
    doubts = [(float(np.fmin(doubt, 1)), reason) for doubt, reason in doubts]  # NaN doubts all
    sf = found.sf if options.paper else min(max(found.sf, 0.0), 1.0)
    tails = sum(dimension.measure.tail for dimension in plant.dimensions)
    error = min(sum(doubt for doubt, _ in doubts) + tails + ROUNDING, max(sf, 1 - sf))
    outcome = Outcome(
        "converged",
        found,
        sf,
        None if quadrature is None else error,
        found.gradient,
        convexity,
        tuple(_remarks(study, found)),
    )
    if error > options.tol:
        for doubt, reason in doubts:
            if doubt >= min(error / 10, max(doubt for doubt, _ in doubts)):
                outcome = outcome.unfinished(
                    f"{reason}, so SF may be off by {min(doubt, error):.2g}"
                )
    return outcome


def _remarks(study: Study, found: Flexibility) -> Iterator[str]:
    top = found.levels[0]
    if top.status[0] == "infeasible":
        why = describe_conflict(study.plant, found.design, top.points[0, 0], top.multipliers[0, 0])
        yield f"the feasible region is empty, as {why}"
    elif study.options.paper:
        yield PAPER_RULE


def _failures(found: Flexibility) -> int:
    return sum(int(np.count_nonzero(level.status == "failed")) for level in found.levels)


def _not_convex(study: Study, contradictions: list[Contradiction]) -> str:
    if not contradictions:
        return ""
    example = max(contradictions, key=lambda contradiction: contradiction.mass)
    values = zip(study.region.axes, example.point, strict=False)
    place = ", ".join(f"{axis.name} = {value:.4g}" for axis, value in values)
    if example.feasible is None:
        return f"the solver could not confirm points that were counted as feasible, such as {place}"
    if example.feasible:
        return f"the region has pieces that one interval per line misses ({place} is feasible)"
    return (
        f"the region has a hole or a gap that one interval per line misses ({place} is infeasible)"
    )
