"""Which bounds hold the plant back where it fails, from one sample for all of them.

A bound that is slack at a local optimum can go without moving that optimum. So a failed point that
no bound holds back can be won only on another branch, such as a root with negative flows.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import gammainccinv

from sfl.analyses.variants import Bound, finite_bounds
from sfl.integration.space import NormalSpace
from sfl.margins.elimination import reduce
from sfl.margins.implicit import Implicit
from sfl.model import Model
from sfl.runtime.quadrature import Array
from sfl.solving.run import Run
from sfl.solving.workbench import Workbench

RISK = 1e-3  # that a probability is above its ceiling
EXPECTED = 10  # times that the sample meets an event whose probability is the resolution
FINEST = 1e-4  # resolution, which takes 100,000 points
BATCH = 2500
TOUCHING = 1e-4  # of a variable's scale


def ceilings(model: Model, design: Array, resolution: float, run: Run) -> dict[Bound, float]:
    """The most that dropping each constant bound wins on the branch that the plant runs on.

    There are none for a model that needs no solver, which has one branch and is quick to rate.
    """
    bounds = [bound for bound in finite_bounds(model) if bound.end.is_Number]
    if not bounds or reduce(model).rest is None:
        return {}
    count = math.ceil(EXPECTED / resolution)
    settings = _Settings(Workbench(replace(model, correlations={}), run), bounds)
    held = np.zeros(len(bounds))
    for points in _sample(model, design, count, run.random):
        run.tick()
        held += settings.held_back(points).sum(axis=0)
    most = gammainccinv(held + 1, RISK) / count  # Poisson's, which is above the binomial's
    return dict(zip(bounds, most.tolist(), strict=True))


class _Settings(Implicit):
    """The margin's NLP with no variable eliminated, so that each bound is still there to see."""

    def __init__(self, bench: Workbench, bounds: Sequence[Bound]) -> None:
        model, variables = bench.model, bench.plant.variables
        given = (*model.designs, *model.discrete, *model.uncertain)
        super().__init__(bench, [quantity.symbol for quantity in given])
        column = {variable.symbol: rank for rank, variable in enumerate(variables)}
        self._columns = [column[bound.variable.symbol] for bound in bounds]
        self._ends = np.array([float(bound.end) for bound in bounds])
        self._near = TOUCHING * np.array([variables[rank].scale for rank in self._columns])

    def held_back(self, points: Array) -> Array:
        """By point and bound. Where the solver fails, any bound may be to blame."""
        found = self._solve(points.clip(self._lower, self._upper))
        touching = abs(found.x[:, self._setting][:, self._columns] - self._ends) <= self._near
        objective = found.objective[:, None]
        return np.asarray(np.isnan(objective) | (touching & (objective < 0)))


def _sample(
    model: Model, design: Array, count: int, random: np.random.Generator
) -> Iterator[Array]:
    space = NormalSpace(model)
    for start in range(0, count, BATCH):
        size = min(BATCH, count - start)
        states = (random.choice(values, size, p=chances) for values, chances in model.discrete_laws)
        continuous = space.at(random.standard_normal((size, space.dimension)))
        yield np.column_stack([np.tile(design, (size, 1)), *states, continuous])
