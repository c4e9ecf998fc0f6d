"""One model under study: how its designs are rated, and the NLPs that choose among them."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sfl.formulations.embedded import embedded_nlp
from sfl.formulations.master import master_nlps
from sfl.formulations.subproblems import cheapest_nlp, cover_nlp, seed_nlp
from sfl.integration.choice import Methods, choose_integrator
from sfl.integration.estimate import Estimate, Integrator
from sfl.model import Model
from sfl.nlp import Nlp
from sfl.options import Options
from sfl.runtime.designs import rate
from sfl.runtime.flexibility import Flexibility, Rating
from sfl.runtime.quadrature import Array
from sfl.runtime.solving import NlpSolver
from sfl.solving.run import Run
from sfl.solving.workbench import Workbench


class Study:
    def __init__(self, model: Model, options: Options) -> None:
        self.options, self.run = options, Run(options)
        self._load(model)

    def _load(self, model: Model) -> None:
        self.model = model
        self._bench = Workbench(model, self.run)
        self.plant = self._bench.plant
        self.space = self._bench.program().space_in_process()
        self.whole = Methods(self._bench)
        self.integrator = choose_integrator(self.whole)
        self.likely: dict[bytes, Estimate] = {}  # the latest of each design, unchecked
        self._loaded: dict[tuple[str, Workbench], Callable[..., NlpSolver]] = {}

    def move_to(self, design: Array) -> None:
        """Make `design` the model's own, with the guesses and the scales that suit it."""
        moved = (
            replace(d, value=v) for d, v in zip(self.model.designs, design.tolist(), strict=True)
        )
        self._load(replace(self.model, designs=tuple(moved)))

    @property
    def design(self) -> Array:
        return np.array([design.guess for design in self.plant.designs], dtype=float)

    def rate(self, design: Array, tolerance: float) -> Rating:
        """For a search: by the best method, without the checks that a reported SF goes through."""
        return self._rate(self.integrator, design, tolerance)

    def bounds(self, design: Array, tolerance: float) -> Flexibility:
        """As `rate`, but by nested bounds on the whole model, which an embedded NLP starts from."""
        found = self._rate(self.whole.nested, design, tolerance)
        assert isinstance(found, Flexibility)
        return found

    def _rate(self, integrator: Integrator, design: Array, tolerance: float) -> Rating:
        def evaluate(at: Array) -> Rating:
            for estimate in integrator.estimates(at, tolerance, checked=False):
                self.likely[at.tobytes()] = estimate
            return estimate.found

        return rate(evaluate, self.space, design)

    @np.errstate(all="ignore")
    def cost(self, design: Array) -> float | None:
        return self.space.cost(design)

    def solver(self, kind: str, *data: Any) -> NlpSolver:
        bench = self.whole.nested.bench if kind in ("nlp1", "nlp2") else self._bench
        if (kind, bench) not in self._loaded:
            self._loaded[kind, bench] = bench.load(self._nlp(kind, bench))
        return self._loaded[kind, bench](*data)

    def _nlp(self, kind: str, bench: Workbench) -> Nlp:
        plant, options = bench.plant, self.options
        if kind in ("master", "projection"):
            pair = master_nlps(plant, paper_cuts=options.cuts == "paper", ceiling=options.ceiling)
            return pair[kind == "projection"]
        if kind in ("nlp1", "nlp2"):
            return embedded_nlp(plant, choose_design=kind == "nlp2")
        return {"seed": seed_nlp, "cheapest": cheapest_nlp, "cover": cover_nlp}[kind](plant)


def final(estimates: Iterator[Estimate]) -> Estimate:
    return deque(estimates, maxlen=1)[0]
