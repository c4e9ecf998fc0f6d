"""The Benders strategy (section 7): sequential evaluations, joined by a master problem."""

import math
from collections.abc import Iterator
from functools import partial

from sfl.runtime.benders import MOST_ITERATIONS, Benders, PaperBenders
from sfl.runtime.designs import SearchError
from sfl.runtime.flexibility import Rating
from sfl.runtime.quadrature import Array
from sfl.strategies.progress import Progress
from sfl.strategies.study import Study


def search(study: Study, progress: Progress) -> None:
    for lower, upper in iterate(study, progress, study.options.tol):
        progress.iterations.append((lower, upper))
        study.run.stage = (
            f"iteration {len(progress.iterations)}: SF from {lower:.5f} to {upper:.5f}"
        )
    if study.options.cuts == "paper":
        progress.remarks.append("the paper's cuts can cut off the optimum, as SF is not concave")


def iterate(study: Study, progress: Progress, tolerance: float) -> Iterator[tuple[float, float]]:
    """Improve `progress.best`, and yield the bounds on the best SF until they meet."""
    gap = math.inf

    def rate(design: Array) -> Rating:
        """No more precisely than the gap between the bounds calls for."""
        sf = benders.best.sf
        return study.rate(design, max(tolerance * min(1, 100 * sf), min(gap, sf) / 4))

    kind = PaperBenders if study.options.cuts == "paper" else Benders
    master, projection = (partial(study.solver, name) for name in ("master", "projection"))
    benders = kind(rate, master, projection, study.space, progress.starts)
    bounds = benders.search(tolerance)
    for _ in range(2 * MOST_ITERATIONS):
        if (step := next(bounds, None)) is None:
            return
        gap = step[1] - step[0]
        # The best design may owe its place to a coarse rating.
        coarse = progress.best = benders.best
        progress.best = benders.best = rate(coarse.design)
        if benders.best.sf == coarse.sf:
            yield step
        else:
            others = [cut for cut in benders.cuts if cut.design != coarse.design.tolist()]
            benders.cuts = [*others, benders.cut(benders.best)]
            bounds = benders.search(tolerance)
    raise SearchError(f"the bounds on SF had not met after {MOST_ITERATIONS} iterations")
