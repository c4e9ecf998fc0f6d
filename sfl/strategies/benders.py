"""The Benders strategy (section 7): sequential evaluations, joined by a master problem."""

import math
from dataclasses import replace

from sfl.runtime.benders import MOST_ITERATIONS, Benders, PaperBenders
from sfl.runtime.designs import SearchError
from sfl.runtime.flexibility import Flexibility
from sfl.runtime.quadrature import Array
from sfl.strategies import sequential
from sfl.strategies.outcome import Outcome
from sfl.strategies.study import Study


def search(study: Study, starts: list[Flexibility]) -> Outcome:
    options = study.options
    gap = math.inf

    def rate(design: Array) -> Flexibility:
        """No more precisely than the gap between the bounds calls for."""
        sf = benders.best.sf
        accuracy = max(options.tol * min(1, 100 * sf), min(gap, sf) / 4)
        return study.rate(design, sequential.QUADRATURE_SHARE * accuracy)[0]

    kind = PaperBenders if options.cuts == "paper" else Benders
    benders = kind(rate, lambda cuts: study.solver("master", cuts), study.space, starts)
    iterations: list[tuple[float, float]] = []
    trouble = ""
    try:
        bounds = benders.search(options.tol)
        while step := next(bounds, None):
            if len(iterations) == MOST_ITERATIONS:
                raise SearchError(
                    f"the bounds on SF had not met after {len(iterations)} iterations"
                )
            gap = step[1] - step[0]
            # The best design may owe its place to a coarse rating.
            coarse, benders.best = benders.best, rate(benders.best.design)
            if benders.best.sf != coarse.sf:
                others = [cut for cut in benders.cuts if cut.design != coarse.design.tolist()]
                benders.cuts = [*others, benders.cut(benders.best)]
                bounds = benders.search(options.tol)
                continue
            iterations.append(step)
            study.stage = f"iteration {len(iterations)}: SF from {step[0]:.5f} to {step[1]:.5f}"
    except SearchError as error:
        trouble = str(error)
    study.stage = "checking the best design"
    outcome = sequential.evaluate(study, benders.best.design)
    outcome = replace(outcome, iterations=tuple(iterations))
    if trouble:
        return outcome.unfinished(f"a better design may exist: {trouble}")
    if options.cuts == "paper":
        return outcome.warning("the paper's cuts can cut off the optimum, as SF is not concave")
    return outcome
