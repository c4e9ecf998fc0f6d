"""Eliminated variables against a linear program."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import norm
from support import assert_rated

import sfl
from sfl.margins import projection


@pytest.mark.parametrize("equations", [0, 1, 2])
def test_the_projection_holds_just_where_the_system_has_a_solution(equations):
    random, verdicts = np.random.default_rng(equations), []
    for _ in range(6):
        slopes, units = random.integers(-2, 3, (12, 4)), 10.0 ** random.integers(-5, 6, 4)
        slopes = np.vstack([slopes, -slopes[:equations]])
        weights = projection.project(slopes * units, {row: 12 + row for row in range(equations)})
        for offsets in random.normal(0, 1.5, (25, 12)) + random.uniform(-4, 1, (25, 1)):
            offsets = np.append(offsets, -offsets[:equations])
            verdicts.append(linprog(np.zeros(4), slopes, -offsets, bounds=(None, None)).status == 0)
            assert (weights @ offsets <= 1e-9).all() == verdicts[-1]
    assert 0.1 < np.mean(verdicts) < 0.9


@pytest.mark.parametrize("most_rows", [projection.MOST_ROWS, 0])
def test_a_system_that_is_too_large_to_project_is_solved_instead(most_rows, monkeypatch):
    monkeypatch.setattr(projection, "MOST_ROWS", most_rows)
    model = sfl.parse("""
set S = 1..6
uncertain a[S] ~ normal(1, 1)
control z[S]
constraint [i in S]: z[i] >= a[i]
constraint: sum(z[i] for i in S) <= 9""")
    result = sfl.evaluate(model)
    assert_rated(result, norm.cdf(3 / 6**0.5))
    assert (result.solves == 0) == (most_rows > 0)
