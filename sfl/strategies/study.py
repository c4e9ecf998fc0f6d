"""One run: a plant, its NLPs loaded into a backend, and the solves so far."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from sympy import Symbol

from sfl.backend import Backend, find_backend
from sfl.formulations.embedded import embedded_nlp
from sfl.formulations.master import master_nlp
from sfl.formulations.program import Program
from sfl.formulations.subproblems import bound_nlp, cheapest_nlp, seed_nlp
from sfl.model import Model
from sfl.nlp import Nlp
from sfl.options import Options
from sfl.plant import prepare
from sfl.runtime.designs import DesignSpace, rate
from sfl.runtime.flexibility import Flexibility, sequential
from sfl.runtime.quadrature import Array, Rule, gauss_rule, graded_rule
from sfl.runtime.solving import Bounds, NlpSolver, Solution
from sfl.strategies.adaptive import Refinement
from sfl.strategies.starts import WarmRegion


class Study:
    def __init__(self, model: Model, options: Options) -> None:
        self.model, self.options = model, options
        self.backend = find_backend(options.backend)
        self.backend.check_solver(options.solver)
        self.random = np.random.default_rng(options.seed)
        self.solves = 0
        self.stage = "evaluating"
        self.load()

    def load(self, near: Mapping[Symbol, float] | None = None) -> None:
        """Prepare the plant, scaled at `near` if that is given, and forget all that was built."""
        options = self.options
        plant = self.plant = prepare(
            self.model, options.measure, reorder=not options.paper, near=near
        )
        self._nlps: dict[str, Callable[[], Nlp]] = {
            "bound": lambda: bound_nlp(plant),
            "seed": lambda: seed_nlp(plant),
            "cheapest": lambda: cheapest_nlp(plant),
            "nlp1": lambda: embedded_nlp(plant, choose_design=False),
            "nlp2": lambda: embedded_nlp(plant, choose_design=True),
            "master": lambda: master_nlp(
                plant, paper_cuts=options.cuts == "paper", ceiling=options.ceiling
            ),
        }
        self._refinements: dict[bytes, Refinement] = {}
        self._fixed_ratings: dict[bytes, Flexibility] = {}
        self._builders: dict[str, Callable[..., Any]] = {}
        namespace = Program(plant, self.backend, []).definitions_in_process()
        self.space: DesignSpace = namespace["design_space"]()
        self.region = WarmRegion(
            self.solver("bound"),
            namespace["uncertain_axes"](),
            namespace["lagrangian_gradient"],
            self.space.scale,
            None if plant.convex_region else self.random,
        )

    def move_to(self, design: Array) -> None:
        """Make `design` the model's own, with the guesses and the scales that suit it."""
        moved = (
            replace(d, value=v) for d, v in zip(self.model.designs, design.tolist(), strict=True)
        )
        self.model = replace(self.model, designs=tuple(moved))
        self.load()

    @property
    def design(self) -> Array:
        return np.array([design.guess for design in self.plant.designs], dtype=float)

    @property
    def rule(self) -> Rule:
        """The fixed rule. Where the rule adapts, it serves the last parameter, and exactly."""
        return (gauss_rule if self.options.paper else graded_rule)(self.options.fixed_points or 1)

    def rate(self, design: Array, tolerance: float) -> tuple[Flexibility, float | None]:
        """SF by the sequential strategy, and the error of its quadrature if that is estimated."""
        errors: list[float | None] = []

        def evaluate(at: Array) -> Flexibility:
            found, error = self._integrate(at, tolerance)
            errors.append(error)
            return found

        return rate(evaluate, self.space, design), errors[0]

    def _integrate(self, design: Array, tolerance: float) -> tuple[Flexibility, float | None]:
        key = design.tobytes()
        if self.options.fixed_points:
            if key not in self._fixed_ratings:
                self._fixed_ratings[key] = sequential(self.region, self.rule, design)
            return self._fixed_ratings[key], None
        if key not in self._refinements:
            self._refinements[key] = Refinement(self.region, design, self.options.tail)
        return self._refinements[key].refine(tolerance)

    @np.errstate(all="ignore")
    def cost(self, design: Array) -> float | None:
        return self.space.cost(design)

    def builder(self, kind: str, backend: Backend) -> Callable[..., Any]:
        """The function that `compile` prints for this kind of NLP."""
        nlp = self._nlps[kind]()
        return Program(self.plant, backend, [nlp]).builder_in_process(nlp)

    def solver(self, kind: str, *data: Any) -> NlpSolver:
        if kind not in self._builders:
            self._builders[kind] = self.builder(kind, self.backend)
        solver = self.backend.library.Solver(self._builders[kind], *data, name=self.options.solver)
        return Counted(solver, self)

    def count_solve(self) -> None:
        self.solves += 1
        if self.options.progress is not None:
            self.options.progress(f"{self.stage}, {self.solves:,} solves")


class Counted:
    """A solver that reports each solve to its study."""

    def __init__(self, solver: NlpSolver, study: Study) -> None:
        self._solver, self._study = solver, study
        self.guess, self.bounds = solver.guess, solver.bounds
        self.columns, self.rows = solver.columns, solver.rows

    def solve(
        self, start: Array, parameters: Array, bounds: Bounds, near: Solution | None = None
    ) -> Solution:
        self._study.count_solve()
        return self._solver.solve(start, parameters, bounds, near)

    def phase_one(self, start: Array, parameters: Array, bounds: Bounds) -> Solution:
        self._study.count_solve()
        return self._solver.phase_one(start, parameters, bounds)
