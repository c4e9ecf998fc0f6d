"""What the two design strategies share: where they start, and how they end when they cannot."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from sfl.runtime.designs import DesignSpace, SearchError, find_starts
from sfl.runtime.flexibility import Flexibility
from sfl.runtime.quadrature import Array
from sfl.runtime.solving import Solution, settle
from sfl.strategies import sequential
from sfl.strategies.conflict import ACTIVE, listing
from sfl.strategies.outcome import Outcome
from sfl.strategies.starts import scatter
from sfl.strategies.study import Study

COARSE = 1e-2  # the tolerance to which a start is rated

Search = Callable[[Study, list[Flexibility]], Outcome]


def optimize(study: Study, search: Search) -> Outcome:
    study.stage = "finding a start"
    try:
        starts = _starts(study)
    except SearchError as error:
        return _look_elsewhere(study, search, error)
    return _search_from(study, search, starts)


def _starts(study: Study) -> list[Flexibility]:
    def rate(design: Array) -> Flexibility:
        return study.rate(design, COARSE)[0]

    return find_starts(rate(study.design), rate, study.space, study.solver("seed"))


def _search_from(study: Study, search: Search, starts: list[Flexibility]) -> Outcome:
    outcome = search(study, starts)
    if outcome.status != "converged":
        # Scales and guesses that were taken at the start may not suit where the search went.
        study.move_to(outcome.found.design)
        if (again := study.rate(study.design, COARSE)[0]).informative:
            outcome = search(study, [again])
    plant = study.plant
    if outcome.status != "converged" or outcome.sf >= 1 - study.options.tol:
        return outcome
    if plant.log_concave and plant.convex_designs:
        return outcome
    why = "the cost or a restriction is not proved convex"
    why = why if plant.log_concave else "log SF is not proved concave in the designs"
    return outcome.warning(
        f"the optimum is local: {why}, so another start might find a better design"
    )


def _look_elsewhere(study: Study, search: Search, failure: SearchError) -> Outcome:
    """The model's own design led to none that is admissible and can be operated."""
    given, solver = study.design, study.solver("cheapest")
    cheapest = settle(
        solver, chain([solver.guess], scatter(solver, study.random)), np.zeros(0), solver.bounds
    )
    closest = study.space.trim(cheapest.x)
    if not study.space.admits(closest):
        return _none_admissible(study, cheapest, closest)

    proved = study.plant.jointly_convex and study.plant.convex_designs
    failures = [failure]
    if not (proved and failure.infeasible):
        for design in _spread(study, closest, given):
            study.move_to(design)
            try:
                starts = _starts(study)
            except SearchError as error:
                failures.append(error)
            else:
                return _search_from(study, search, starts)
    study.move_to(_toward(study.space, closest, given))
    outcome = sequential.evaluate(study, study.design)
    if outcome.sf > 0 or 2 * sum(failure.infeasible for failure in failures) <= len(failures):
        return outcome.unfinished("no admissible design was found whose SF is clearly above 0")
    if proved:
        return outcome.warning("no admissible design has a feasible point")
    return outcome.warning(
        f"no admissible design with a feasible point was found from {len(failures)} starts, "
        "but as the model is not convex, that proves nothing"
    )


def _spread(study: Study, cheapest: Array, given: Array) -> Iterator[Array]:
    """Admissible designs of every size: the given one cut to the budget, then others."""
    space = study.space
    yield _toward(space, cheapest, given)
    lower, upper = space.box(given, 1e3)
    # Sizes are spread over their decades. A design without a lower bound is most often one too.
    least = np.where(
        (lower >= 0) | np.isinf(space.lower) & (given > 0), np.maximum(lower, 1e-6 * upper), np.nan
    )
    shares = [1, 0.5, 0.75, 0.25, *study.random.random((6, len(given)))]
    for share in shares:
        geometric = least ** (1 - share) * abs(upper) ** share
        design = np.where(np.isnan(geometric), lower + share * (upper - lower), geometric)
        yield _toward(space, cheapest, design.clip(lower, upper))


def _toward(space: DesignSpace, admissible: Array, target: Array) -> Array:
    """`target` if it is admissible, else a design on the way there that just is."""
    if space.admits(target):
        return target
    for _ in range(40):
        middle = (admissible + target) / 2
        admissible, target = (middle, target) if space.admits(middle) else (admissible, middle)
    return admissible


def _none_admissible(study: Study, cheapest: Solution, closest: Array) -> Outcome:
    study.move_to(closest)
    outcome = sequential.evaluate(study, closest)
    if cheapest.status == "failed":
        return outcome.unfinished("the solver failed to find a design that meets the restrictions")
    if cheapest.status == "solved":
        budget, cost = study.space.budget, study.cost(closest)
        reason = f"no design meets the budget of {budget:.6g}: the cheapest costs {cost:.6g}"
    else:
        pairs = zip(study.plant.choice.constraints, cheapest.multipliers, strict=False)
        names = listing(r.symbol.name for r, share in pairs if abs(share) * r.scale > ACTIVE)
        reason = f"no design within the bounds meets these restrictions: {names}"
    return replace(outcome.warning(reason), status="infeasible")
