"""What all the lines through one plant share."""

from functools import cache, partial

from sfl.integration.estimate import ROUNDING, UNFINISHED, Convexity, Estimate
from sfl.integration.lines.scanner import Scanner
from sfl.integration.lines.series import Sobol
from sfl.integration.space import NormalSpace
from sfl.margins import Margins
from sfl.runtime.flexibility import Rating
from sfl.runtime.quadrature import Array
from sfl.solving.workbench import Workbench

EMPTY = "no feasible point was found"


class Survey:
    failed = "the solver failed at some points, or kept finding better local optima"
    blurred = (
        "the boundary could not be located closely enough (check the scales, and any integral)"
    )

    def __init__(self, bench: Workbench, margins: Margins, space: NormalSpace) -> None:
        self.run, self.laws = bench.run, bench.model.discrete_laws
        self.convex = bench.plant.convex_region or margins.linear
        self.scanner = Scanner(margins, space, self.convex, self.run.options.tail)
        turning = margins.explicit.bent_by & {design.symbol for design in bench.model.designs}
        self.polyhedral = space.straight and margins.linear and not turning
        self.sobol = cache(partial(Sobol, seed=self.run.options.seed))

    def negligible(self, probability: float) -> float:
        """What may be left out of the states, where SF can spare `probability`."""
        return probability

    def nothing_yet(self, design: Array) -> Estimate:
        return self.estimate(Rating(design, 0.5, 0 * design, 0.0, None), {UNFINISHED: 0.5})

    def estimate(
        self, found: Rating, doubts: dict[str, float], imprecise: float = 0, broken: bool = False
    ) -> Estimate:
        doubts = {**doubts, self.failed: found.undecided, self.blurred: imprecise + ROUNDING}
        convexity: Convexity = "proved" if self.convex else "refuted" if broken else "probed"
        remarks = (EMPTY,) if found.sf == 0 else ()
        return Estimate(found, doubts, convexity, frozenset({"lines"}), remarks)
