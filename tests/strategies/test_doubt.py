"""Empty regions, failed solves and regions with holes: what must never pass for an answer."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm
from support import BACKENDS, example

import sfl
from sfl.backend import find_backend
from sfl.runtime.solving import Solution

NORMAL = "uncertain a ~ normal(0, 1)\n"


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_empty_region_names_its_conflict_and_nothing_else(backend):
    model = sfl.parse(
        NORMAL + "control z in [0, 1]\nstate y\nequation balance: y == 2*z\n"
        "constraint demand: y >= 5 + a^2\nconstraint bystander: z >= -3"
    )
    result = sfl.evaluate(model, backend=backend)
    assert (result.status, result.sf) == ("converged", 0)
    assert result.warnings == [
        "the feasible region is empty, as these cannot all hold: demand, "
        "z <= 1 (its bound); the equations between them are: balance"
    ]


@pytest.mark.parametrize("strategy", ["sequential", "embedded"])
def test_a_design_too_small_to_run(strategy):
    result = sfl.evaluate(example("small_design", d1=0.5, d2=0.5), strategy=strategy)
    assert (result.status, result.sf) == ("converged", 0)
    assert "g1, g2" in result.warnings[0]


def break_solver(monkeypatch, fails, methods=("solve", "phase_one")):
    """The real solver, except that it fails wherever `fails(bounds)`."""
    solver = find_backend("casadi").library.Solver

    def flaky(real):
        def method(self, start, parameters, bounds, *near):
            if fails(bounds):
                return Solution("failed", math.nan, start, np.zeros(self.rows["plant"].size))
            return real(self, start, parameters, bounds, *near)

        return method

    for name in methods:
        monkeypatch.setattr(solver, name, flaky(getattr(solver, name)))


HALF_PLANE = NORMAL + "uncertain b ~ normal(0, 1)\nconstraint: a + 2*b <= 3"


@pytest.mark.parametrize("methods", [("solve",), ("solve", "phase_one")])
def test_failed_solves_go_into_the_error(monkeypatch, methods):
    break_solver(monkeypatch, lambda bounds: bounds[1][0] < -0.5, methods)
    result = sfl.evaluate(sfl.parse(HALF_PLANE))
    truth = norm.cdf(3 / 5**0.5)
    assert result.status == "not_converged"
    assert "solver failed" in result.warnings[0]
    assert abs(result.sf - truth) <= result.error
    assert result.sf > truth - 0.6 * norm.cdf(-0.5), "they were counted as infeasible"


def test_a_solver_that_always_fails_does_not_give_zero(monkeypatch):
    break_solver(monkeypatch, lambda bounds: True)
    result = sfl.evaluate(sfl.parse(HALF_PLANE))
    assert (result.status, result.sf, result.error) == ("not_converged", 0.5, 0.5)


def test_a_failure_is_retried(monkeypatch):
    calls = iter(range(10**6))
    break_solver(monkeypatch, lambda bounds: next(calls) % 2 == 0, ("solve",))
    result = sfl.evaluate(sfl.parse(HALF_PLANE))
    assert result.status == "converged"
    assert result.sf == pytest.approx(norm.cdf(3 / 5**0.5), abs=1e-4)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (example("ring"), math.exp(-0.32) - math.exp(-3.125)),
        (sfl.parse(NORMAL + "constraint: a^2 >= 1"), 2 * norm.cdf(-1)),
        (sfl.parse(NORMAL + "constraint: (a - 1)^2 >= 1e-4"), 1 - norm.cdf(1.01) + norm.cdf(0.99)),
        (
            sfl.parse(NORMAL + "control z in [-0.1, 0.1]\nconstraint: (a^2 - 1)^2 <= 0.2 + z"),
            2 * (norm.cdf((1 + 0.3**0.5) ** 0.5) - norm.cdf((1 - 0.3**0.5) ** 0.5)),
        ),
    ],
    ids=["ring", "gap", "thin gap", "two pieces"],
)
def test_a_region_that_is_not_convex_is_not_passed_off(model, truth):
    result = sfl.evaluate(model)
    assert (result.status, result.convexity) == ("not_converged", "refuted")
    assert abs(result.sf - truth) <= result.error


def test_convexity_is_called_proved_only_if_it_was():
    assert sfl.evaluate(example("small_design")).convexity == "proved"
    assert sfl.evaluate(example("reactor")).convexity == "probed"


def test_an_unreachable_tolerance_is_not_converged():
    result = sfl.evaluate(example("small_design"), tol=1e-14)
    assert result.status == "not_converged"
    assert result.sf == pytest.approx(0.99574041, abs=1e-8)


def test_a_solver_that_gives_no_multipliers_is_not_believed(monkeypatch):
    solver = find_backend("casadi").library.Solver
    real = solver.solve

    def without_multipliers(*arguments):
        solution = real(*arguments)
        return replace(solution, multipliers=0 * solution.multipliers)

    monkeypatch.setattr(solver, "solve", without_multipliers)
    assert sfl.evaluate(example("small_design"), points=5).status == "not_converged"
