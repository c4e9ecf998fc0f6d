"""What the two design strategies share: where they start, and how they end when they cannot."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from sfl.runtime.designs import SearchError, find_starts
from sfl.runtime.flexibility import Flexibility
from sfl.runtime.quadrature import Array
from sfl.runtime.solving import Solution, settle
from sfl.strategies import sequential
from sfl.strategies.conflict import ACTIVE, listing
from sfl.strategies.outcome import Outcome
from sfl.strategies.session import Session

COARSE = 1e-2  # the tolerance to which a start is rated

Search = Callable[[Session, list[Flexibility]], Outcome]


def optimize(session: Session, search: Search) -> Outcome:
    def rate(design: Array) -> Flexibility:
        return session.rate(design, COARSE)[0]

    session.stage = "finding a start"
    seed = session.solver("seed")
    try:
        starts = find_starts(rate(session.design), rate, session.space, seed, session.scatter(seed))
    except SearchError as error:
        assert error.seed is not None
        return _without_start(session, error.seed)
    outcome = search(session, starts)
    return outcome.warning(*_caveats(session, outcome))


def _caveats(session: Session, outcome: Outcome) -> Iterator[str]:
    plant = session.plant
    if outcome.status != "converged" or outcome.sf >= 1 - session.options.tol:
        return
    if not (plant.log_concave and plant.convex_designs):
        why = "the cost or a restriction is not proved convex"
        why = why if plant.log_concave else "log SF is not proved concave in the designs"
        yield f"the optimum is local: {why}, so another start might find a better design"


def _without_start(session: Session, seed: Solution) -> Outcome:
    """No admissible design with SF above 0 was found. Rate one that comes close, and say why."""
    plant, space = session.plant, session.space
    solver = session.solver("cheapest")
    guesses = chain([solver.guess], session.scatter(solver))
    cheapest = settle(solver, guesses, np.zeros(0), solver.bounds)
    design = space.trim(cheapest.x)
    if not space.admits(design):
        outcome = sequential.evaluate(session, design)
        if cheapest.status == "failed":
            return outcome.unfinished(
                "the solver failed to find a design that meets the restrictions"
            )
        if cheapest.status == "solved":
            cost = f"{space.cost(design):.6g}"
            reason = f"no design meets the budget of {space.budget:.6g}: the cheapest costs {cost}"
        else:
            pairs = zip(plant.choice.constraints, cheapest.multipliers, strict=False)
            names = listing(r.symbol.name for r, share in pairs if abs(share) * r.scale > ACTIVE)
            reason = f"no design within the bounds meets these restrictions: {names}"
        return replace(outcome.warning(reason), status="infeasible")

    closest = space.trim(seed.x)
    outcome = sequential.evaluate(session, closest if space.admits(closest) else design)
    if seed.status == "infeasible" and outcome.sf == 0:
        return outcome.warning(
            "no design that is within the budget and the bounds has a feasible point"
        )
    return outcome.unfinished("no design within the budget was found whose SF is above 0")
