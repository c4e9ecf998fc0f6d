"""The best design when every parameter is discrete, so that SF is a staircase without a slope.

Branch and bound decides, state by state, whether the design must be able to run in it.
"""

import numpy as np

from sfl.integration.lines.integrator import MOST_LISTED
from sfl.runtime.designs import SearchError
from sfl.runtime.quadrature import Array
from sfl.runtime.solving import settle
from sfl.runtime.states import likely_states
from sfl.strategies.progress import Progress
from sfl.strategies.study import Study

MOST_NODES = 5000


def search(study: Study, progress: Progress) -> None:
    tol, laws = study.options.tol, [(u.values, u.probabilities) for u in study.plant.model.discrete]
    states, chances = likely_states(laws, tol / 4, MOST_LISTED)
    impossible = np.zeros(len(states), bool)  # for every admissible design
    # A node: the states that must run, those that are given up, and a design if one is known.
    nodes: list[tuple[list[int], list[int], Array | None]] = [([], [], progress.best.design)]
    for count in range(MOST_NODES):
        if not nodes:
            return
        kept, dropped, design = nodes.pop()
        lost = impossible.copy()
        lost[dropped] = True
        if 1 - chances[lost].sum() <= progress.best.sf + tol:
            continue
        study.run.stage = f"node {count + 1:,}: SF {progress.best.sf:.5f}"
        if design is None:
            if (design := _able_to_run(study, states[kept])) is None:
                impossible[kept] |= len(kept) == 1
                continue
            progress.best = max(progress.best, study.rate(design, tol), key=lambda found: found.sf)
        missing = np.flatnonzero(~_runs(study, design, states) & ~lost)
        if len(missing):
            state = int(missing[0])
            nodes += [(kept, [*dropped, state], design), ([*kept, state], dropped, None)]
    raise SearchError(f"the search over the states had not ended after {MOST_NODES:,} nodes")


def _able_to_run(study: Study, states: Array) -> Array | None:
    """An admissible design that can run in all of `states`, if there is one."""
    solver, space = study.solver("cover", states.tolist()), study.space
    solution = settle(solver, [solver.guess], np.array([space.budget]), solver.bounds)
    if solution.status == "infeasible":
        return None
    # Where the budget just buys a capacity of 10, the solver's 9.999999999 will not do.
    rounded = np.array([float(f"{value:.7g}") for value in solution.x])
    for design in map(space.trim, (rounded, solution.x)):
        if space.admits(design) and _runs(study, design, states).all():
            return design
    raise SearchError("the solver could not tell whether some states can be served together")


def _runs(study: Study, design: Array, states: Array) -> Array:
    """Continuous parameters, if there are any, are ones that nothing depends on."""
    unused = [u.distribution.moments[0] for u in study.model.uncertain]
    designs, means = (np.tile(values, (len(states), 1)) for values in (design, unused))
    margins = study.whole.margins.along(np.hstack([designs, states, means]), 0 * means)[0]
    return np.asarray((margins <= 0).all(axis=1))
