"""Which method integrates a model, and which takes over if that one fails."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property, partial

from sfl.integration.estimate import ROUNDING, Estimate, Integrator, Product
from sfl.integration.lines import AlongLines
from sfl.integration.nested import Nested
from sfl.integration.nested.adaptive import first_size
from sfl.integration.nested.probing import contradiction
from sfl.integration.nested.stall import Stall
from sfl.integration.space import NormalSpace
from sfl.margins import Margins
from sfl.plant.parts import independent_parts
from sfl.runtime.flexibility import Flexibility
from sfl.runtime.quadrature import Array
from sfl.solving.workbench import Workbench

# Nested bounds serve up to so many parameters, and so many intervals of the last before refinement.
MOST_PARAMETERS, MOST_INTERVALS = 3, 20_000
FEW_STATES = 8  # in which they take less time than it takes to prepare any other method
MANY_DIGITS = 1e-5  # a tolerance below which they serve one parameter more, if points take solves


def choose_integrator(whole: "Methods") -> Integrator:
    bench = whole.bench
    if bench.run.options.by_the_paper:
        return whole
    parts = independent_parts(bench.model)
    if parts == [bench.model]:
        return whole
    return Product([Methods(Workbench(part, bench.run)) for part in parts])


class Methods:
    """Nested bounds where they are cheap and can be trusted, and lines everywhere else."""

    def __init__(self, bench: Workbench) -> None:
        self.bench, self._run = bench, bench.run
        self.nested = Nested(bench)

    @cached_property
    def _by_bounds(self) -> bool:
        """Whether nested bounds are the method. That changes for good once they have failed."""
        plant, options = self.bench.plant, self._run.options
        if options.by_the_paper:
            return True
        count, (_, chances) = len(plant.dimensions), self.nested.states
        intervals = len(chances) * first_size(count)
        if plant.all_discrete or chances.sum() < 1 - options.tol / 4 or intervals > MOST_INTERVALS:
            return False
        if plant.convex_region and count <= MOST_PARAMETERS and len(chances) <= FEW_STATES:
            return True
        # Along a single line, or by formula, a region of unknown shape can be looked at closely.
        single = self._narrowed.dimension <= 1
        if single or not (plant.convex_region or self._margins.need_solves):
            return False
        return count <= MOST_PARAMETERS + (self._margins.need_solves and options.tol < MANY_DIGITS)

    def estimates(self, design: Array, tolerance: float, checked: bool) -> Iterator[Estimate]:
        best, tolerance = None, max(tolerance, 2 * ROUNDING)
        only_bounds = self._run.options.by_the_paper
        if self._by_bounds:
            stalled = Stall(self._run, tolerance)
            for estimate in self.nested.estimates(design, tolerance, checked):
                if checked and not best and (fault := self._contradiction(estimate)):
                    if only_bounds:
                        yield replace(estimate, doubts={fault: 1.0}, convexity="refuted")
                    break
                yield (best := estimate)
                if not only_bounds and stalled(estimate.error):
                    break
            else:
                if not checked or (best and best.error <= tolerance):
                    return
            if only_bounds:
                return
        for estimate in self._along_lines(design, tolerance, checked):
            if best is None or estimate.error < best.error:
                self._by_bounds, best = False, None
                yield estimate

    def _along_lines(self, design: Array, tolerance: float, checked: bool) -> Iterator[Estimate]:
        """Lines can neither prove a region empty nor say why it is, and one NLP may do both."""
        emptiness = cache(partial(self.nested.emptiness, design))
        for estimate in self._lines.estimates(design, tolerance, checked):
            empty = emptiness() if checked and estimate.found.sf == 0 else None
            if empty and empty.convexity == "proved" and empty.error <= tolerance:
                yield empty
                return
            yield replace(estimate, remarks=empty.remarks) if empty else estimate

    def _contradiction(self, estimate: Estimate) -> str | None:
        """Why a nested estimate cannot be trusted, if probes find a reason."""
        plant, found = self.nested.bench.plant, estimate.found
        assert isinstance(found, Flexibility)
        if plant.convex_region:
            return None
        region, random = self.nested.region, self._run.random
        return contradiction(plant, region, found, self._margins, self._space, random)

    @cached_property
    def _margins(self) -> Margins:
        return Margins(self.bench)

    @cached_property
    def _space(self) -> NormalSpace:
        return NormalSpace(self.bench.model)

    @cached_property
    def _narrowed(self) -> NormalSpace:
        return self._space.narrowed(self._margins.combinations)

    @cached_property
    def _lines(self) -> Integrator:
        return AlongLines(self.bench, self._margins, self._narrowed)
