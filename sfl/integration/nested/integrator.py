"""Nested quadrature as an integrator."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from sympy import Symbol

from sfl.formulations.subproblems import loss_nlp
from sfl.integration.estimate import (
    IMPRECISE,
    LEFT_OUT,
    ROUNDING,
    TAILS,
    UNFINISHED,
    Convexity,
    Estimate,
)
from sfl.integration.nested.adaptive import Refinement
from sfl.integration.nested.audit import audit
from sfl.integration.nested.branched import BranchedRegion
from sfl.integration.nested.conflict import describe_conflict
from sfl.integration.nested.together import BatchedRegion
from sfl.integration.nested.warm import WarmRegion
from sfl.runtime.flexibility import Flexibility, sequential
from sfl.runtime.quadrature import Array, Rule, gauss_rule, graded_rule
from sfl.runtime.region import Region
from sfl.runtime.states import likely_states
from sfl.runtime.taguchi import Losses
from sfl.solving.workbench import Workbench

STATES_BY_BOUNDS = 5000
MOST_CONFLICTS = 64  # states in which it is worth a solve to say why nothing is feasible
RELOADS = 2
QUADRATURE_SHARE = 0.8  # of the tolerance; tails and the solver's own error take the rest


class Nested:
    def __init__(self, bench: Workbench) -> None:
        self._options = options = bench.run.options
        self.states = likely_states(bench.model.discrete_laws, 20 * options.tail, STATES_BY_BOUNDS)
        # Where the rule adapts, this one serves only the last parameter, and exactly.
        self.rule: Rule = (gauss_rule if options.paper else graded_rule)(options.fixed_points or 1)
        self.optima: Sequence[Mapping[Symbol, float]] = ()
        self._load(bench)

    def _load(self, bench: Workbench) -> None:
        self.bench = bench
        self._region: Region | None = None
        self._refinements: dict[bytes, Refinement] = {}
        self._fixed: dict[bytes, Flexibility] = {}

    @property
    def region(self) -> Region:
        if not self._region:
            kind = BatchedRegion if self._options.newton_first else WarmRegion
            build = partial(BranchedRegion, optima=self.optima) if self.optima else kind
            self._region = self._with_losses(build(self.bench, self.states))
        return self._region

    def heed(self, optima: Sequence[Mapping[Symbol, float]]) -> None:
        """Start again, and try these local optima of the controls at every bound."""
        self.optima = optima
        self._load(self.bench)

    def _with_losses(self, bounds: Region) -> Region:
        bench, reward = self.bench, self.bench.plant.reward
        if not (reward and bench.model.integrand):
            return bounds
        solver = bench.load(loss_nlp(bench.plant))()
        gradient = bench.program().loss_gradient_in_process()
        return Losses(bounds, solver, gradient, reward.gain.scale, bench.model.integrand.averaged)

    def estimates(self, design: Array, tolerance: float, checked: bool) -> Iterator[Estimate]:
        for reloads_left in reversed(range(RELOADS + 1)):
            for found, quadrature in self._sums(design, QUADRATURE_SHARE * tolerance):
                if isinstance(self.region, Losses):
                    found = self.region.rated(found)
                second_look = audit(self.bench.plant, self.region.axes, found) if checked else None
                yield self._estimate(found, quadrature, second_look.error if second_look else 0)
            if not (second_look and second_look.error > tolerance / 10 and reloads_left):
                return
            # The scales or the integrals do not suit the place where the bounds lie.
            self._load(Workbench(self.bench.model, self.bench.run, second_look.worst))

    def emptiness(self, design: Array) -> Estimate | None:
        """SF = 0 and why, if the first bounds find no feasible point."""
        if len(self.states[1]) > MOST_CONFLICTS:
            return None
        if np.all(self.region.first_level(design).status == "infeasible"):
            return self._estimate(sequential(self.region, self.rule, design), 0, 0)
        return None

    def _sums(self, design: Array, tolerance: float) -> Iterator[tuple[Flexibility, float]]:
        key = design.tobytes()
        if self._options.fixed_points:
            if key not in self._fixed:
                self._fixed[key] = sequential(self.region, self.rule, design)
            yield self._fixed[key], 0.0
            return
        if key not in self._refinements or not self._refinements[key].whole:
            self._refinements[key] = Refinement(self.region, design, self._options.tail)
        yield from self._refinements[key].refine(tolerance)

    def _estimate(self, found: Flexibility, quadrature: float, imprecise: float) -> Estimate:
        plant, top = self.bench.plant, found.levels[0]
        left_out = max(1 - float(top.weight.sum()), 0)
        doubts = {
            "the solver failed on some of the bounds": found.undecided - left_out,
            IMPRECISE: imprecise,
            UNFINISHED: quadrature + ROUNDING,
            LEFT_OUT: left_out,
            TAILS: sum(dimension.measure.tail for dimension in plant.dimensions),
        }
        remarks = []
        if np.all(top.status == "infeasible"):
            why = describe_conflict(plant, found.design, top.points[0, 0], top.multipliers[0, 0])
            remarks.append(f"the feasible region is empty, as {why}")
        convexity: Convexity = "proved" if plant.convex_region else "probed"
        return Estimate(found, doubts, convexity, frozenset({"nested"}), tuple(remarks))
