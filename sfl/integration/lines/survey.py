"""What all the lines through one plant share."""

from functools import cache, partial

from sfl.integration.estimate import ROUNDING, Convexity, Estimate
from sfl.integration.lines.scanner import Scanner
from sfl.integration.lines.series import Sobol
from sfl.integration.space import NormalSpace
from sfl.margins import Margins
from sfl.runtime.flexibility import Rating
from sfl.solving.workbench import Workbench

FAILED = "the solver failed at some points, or kept finding better local optima"
BLURRED = "the boundary could not be located closely enough (check the scales, and any integral)"
EMPTY = "no feasible point was found"


class Survey:
    def __init__(self, bench: Workbench, margins: Margins, space: NormalSpace) -> None:
        self.run = bench.run
        self.convex = bench.plant.convex_region or margins.linear
        self.scanner = Scanner(margins, space, self.convex, self.run.options.tail)
        turning = margins.explicit.bent_by & {design.symbol for design in bench.model.designs}
        self.polyhedral = space.straight and margins.linear and not turning
        self.sobol = cache(partial(Sobol, seed=self.run.options.seed))

    def estimate(
        self, found: Rating, doubts: dict[str, float], imprecise: float = 0, broken: bool = False
    ) -> Estimate:
        doubts = {**doubts, FAILED: found.undecided, BLURRED: imprecise + ROUNDING}
        convexity: Convexity = "proved" if self.convex else "refuted" if broken else "probed"
        remarks = (EMPTY,) if found.sf == 0 else ()
        return Estimate(found, doubts, convexity, frozenset({"lines"}), remarks)
