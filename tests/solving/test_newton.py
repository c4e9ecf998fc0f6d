"""Newton's method on many points against the backend's solver on each."""

from dataclasses import replace

import numpy as np
import pytest
from support import example

import sfl
from sfl.formulations.subproblems import margin_nlp
from sfl.options import Options
from sfl.solving.batch import Batch
from sfl.solving.run import Run
from sfl.solving.workbench import Workbench

SHARED = """
set S = 1..6
uncertain k[S] ~ lognormal(0, 0.5)
control z[S] in [0, 2] = 1
constraint: sum(z[i] for i in S) <= 6
constraint: sum(1 - exp(-k[i]*z[i]) for i in S) >= 3.5
"""


@pytest.mark.parametrize("name", ["flowsheet", "power_grid", "shared"])
def test_it_finds_the_solvers_optima(name):
    model = sfl.parse(SHARED) if name == "shared" else replace(example(name), correlations={})
    bench = Workbench(model, Run(Options()))
    given = (*bench.plant.designs, *bench.plant.ranges)
    center, scale = np.transpose([(v.guess, v.scale / 4) for v in given])
    points = center + scale * np.random.default_rng(0).uniform(-3, 3, (40, len(given)))
    batch = Batch(bench, margin_nlp(bench.plant, [v.symbol for v in given]), scale)
    solver = batch.solver
    found = batch.solve(points, solver.bounds)
    assert bench.run.solves <= 10, "the solver did the work"
    expected = [solver.solve(solver.guess, point, solver.bounds).objective for point in points]
    assert found.objective == pytest.approx(expected, abs=1e-6)
