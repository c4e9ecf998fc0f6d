"""Lines as an integrator, and how the states of the discrete parameters are shared among them."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from sfl.integration.estimate import Estimate, Integrator, Mixture
from sfl.integration.lines.listed import Listed
from sfl.integration.lines.sampled import Sampled
from sfl.integration.lines.scanner import Misjudged
from sfl.integration.lines.survey import Survey
from sfl.runtime.quadrature import Array
from sfl.runtime.states import MOST_STATES, likely_states

MOST_CASES = 64  # states that each get a sample of their own


class AlongLines:
    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._inner, self._knowledge = self._over_states(), survey.confer()

    def estimates(self, design: Array, tolerance: float, checked: bool) -> Iterator[Estimate]:
        if checked:
            self._survey.scanner.audit_soon()
        while True:
            with suppress(Misjudged):
                self._heed_news()
                for estimate in self._inner.estimates(design, tolerance, checked):
                    self._heed_news()
                    yield estimate
                return

    def _heed_news(self) -> None:
        """Whoever has learned something, the lines that were cut without it are in doubt."""
        if (knowledge := self._survey.confer()) != self._knowledge:
            self._inner, self._knowledge = self._over_states(), knowledge
            raise Misjudged

    def _over_states(self) -> Integrator:
        """They are summed over, most probable first. If too many matter, they are sampled."""
        survey, options = self._survey, self._survey.run.options
        states, chances = likely_states(survey.laws, survey.negligible(options.tail), MOST_STATES)
        enough = 1 - 2 * survey.negligible(options.sf_tol / 8)
        if chances.sum() < enough:
            return Sampled(survey, [(np.transpose([v]), np.array(p)) for v, p in survey.laws])
        if survey.scanner.space.dimension <= 1:
            return Listed(survey, (states, chances))
        if chances[:MOST_CASES].sum() < enough:
            together = Sampled(survey, [(states, chances / chances.sum())])
            return Mixture([together], chances.sum(keepdims=True))
        cases = [Sampled(survey, [(state[None], np.ones(1))]) for state in states[:MOST_CASES]]
        return Mixture(cases, chances[:MOST_CASES])
