"""Lines as an integrator, and how the states of the discrete parameters are shared among them."""

from collections.abc import Iterator

import numpy as np

from sfl.integration.estimate import Estimate, Integrator, Mixture
from sfl.integration.lines.listed import Listed
from sfl.integration.lines.sampled import Sampled
from sfl.integration.lines.scanner import Misjudged
from sfl.integration.lines.survey import Survey
from sfl.integration.space import NormalSpace
from sfl.margins import Margins
from sfl.runtime.quadrature import Array
from sfl.runtime.states import MOST_STATES, likely_states
from sfl.solving.workbench import Workbench

MOST_CASES = 64  # states that each get a sample of their own


class AlongLines:
    def __init__(self, bench: Workbench, margins: Margins, space: NormalSpace) -> None:
        self._survey = Survey(bench, margins, space)
        self._laws = bench.model.discrete_laws
        self._inner = self._over_states()

    def estimates(self, design: Array, tolerance: float, checked: bool) -> Iterator[Estimate]:
        while True:
            try:
                yield from self._inner.estimates(design, tolerance, checked)
                return
            except Misjudged:
                self._inner = self._over_states()

    def _over_states(self) -> Integrator:
        """They are summed over, most probable first. If too many matter, they are sampled."""
        survey, options = self._survey, self._survey.run.options
        states, chances = likely_states(self._laws, options.tail, MOST_STATES)
        enough = 1 - options.tol / 4
        if chances.sum() < enough:
            return Sampled(survey, [(np.transpose([v]), np.array(p)) for v, p in self._laws])
        if survey.scanner.space.dimension <= 1:
            return Listed(survey, (states, chances))
        if chances[:MOST_CASES].sum() < enough:
            together = Sampled(survey, [(states, chances / chances.sum())])
            return Mixture([together], chances.sum(keepdims=True))
        cases = [Sampled(survey, [(state[None], np.ones(1))]) for state in states[:MOST_CASES]]
        return Mixture(cases, chances[:MOST_CASES])
