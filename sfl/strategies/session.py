"""One run: a plant, its NLPs loaded into a backend, and the solves so far."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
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
from sfl.runtime.quadrature import Array, Axis, Rule, gauss_rule, graded_rule
from sfl.runtime.region import Region
from sfl.runtime.solving import Bounds, NlpSolver, Solution, settle
from sfl.strategies.adaptive import Refinement

RANDOM_STARTS = 4  # tried before a problem that may be non-convex is called infeasible or failed
REMEMBERED = 1024  # solutions of each bound, to start warm from


class Session:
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
        self._builders: dict[str, Callable[..., Any]] = {}
        namespace = Program(plant, self.backend, []).definitions_in_process()
        self.space: DesignSpace = namespace["SPACE"]
        self.region = WarmRegion(self, namespace["AXES"], namespace["lagrangian_gradient"])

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
        if self.options.fixed_points:
            return sequential(self.region, self.rule, design), None
        key = design.tobytes()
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

    def scatter(self, solver: NlpSolver) -> Iterator[Array]:
        """Starts spread ever wider around the first guess, and across finite bounds."""
        lower, upper = solver.bounds
        for attempt in range(1, RANDOM_STARTS + 1):
            noise = self.random.normal(size=len(lower))
            start = (
                solver.guess + attempt * noise * np.where(solver.guess, abs(solver.guess), 1) / 2
            )
            anywhere = np.isfinite(upper - lower) & (
                (attempt % 2 == 0) | (start <= lower) | (start >= upper)
            )
            start[anywhere] = self.random.uniform(lower[anywhere], upper[anywhere])
            # Reflected rather than clipped, since models are often undefined on their bounds.
            yield np.where(
                start < lower, 2 * lower - start, np.where(start > upper, 2 * upper - start, start)
            )


class Counted:
    """A solver that reports each solve to its session."""

    def __init__(self, solver: NlpSolver, session: Session) -> None:
        self._solver, self._session = solver, session
        self.guess, self.bounds = solver.guess, solver.bounds
        self.columns, self.rows = solver.columns, solver.rows

    def solve(
        self, start: Array, parameters: Array, bounds: Bounds, near: Solution | None = None
    ) -> Solution:
        self._session.count_solve()
        return self._solver.solve(start, parameters, bounds, near)

    def phase_one(self, start: Array, parameters: Array, bounds: Bounds) -> Solution:
        self._session.count_solve()
        return self._solver.phase_one(start, parameters, bounds)


class Memory:
    """The latest solutions of one bound, by the design and the outer parameters."""

    def __init__(self, width: int) -> None:
        self._keys = np.empty((REMEMBERED, width))
        self._solutions: dict[int, Solution] = {}
        self._count = 0

    def nearest(self, key: Array) -> Solution | None:
        if not self._solutions:
            return None
        offsets = self._keys[: len(self._solutions)] - key
        return self._solutions[int(np.einsum("ij,ij->i", offsets, offsets).argmin())]

    def add(self, key: Array, solution: Solution) -> None:
        slot = self._count % REMEMBERED
        self._keys[slot], self._solutions[slot] = key, solution
        self._count += 1


class WarmRegion(Region):
    """Starts each NLP from the solution of the most similar one, and tries harder if that fails."""

    def __init__(
        self,
        session: Session,
        axes: Sequence[Axis],
        lagrangian_gradient: Callable[[Array, Array, Array], list[Array]],
    ) -> None:
        super().__init__(session.solver("bound"), axes, lagrangian_gradient)
        self._session = session
        self._scales = np.concatenate([session.space.scale / 5, [axis.scale for axis in axes]])
        self._memories: dict[tuple[int, int], Memory] = {}

    def bound(self, design: Array, depth: int, side: int, point: Array) -> Solution:
        key = np.concatenate([design, point[:depth]]) / self._scales[: len(design) + depth]
        if (depth, side) not in self._memories:
            self._memories[depth, side] = Memory(len(key))
        memory = self._memories[depth, side]
        near = memory.nearest(key)
        starts = itertools.chain([] if near is None else [near.x], self.starts(point))
        solution = settle(self.solver, starts, *self.pose(design, depth, side, point), near)
        if solution.status == "solved":
            memory.add(key, solution)
        return solution

    def starts(self, point: Array) -> Iterator[Array]:
        yield from super().starts(point)
        if not self._session.plant.convex_region:
            yield from self._session.scatter(self.solver)
