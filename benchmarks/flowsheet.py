"""The time of `solve` on the flowsheet, in units of one Ipopt feasibility solve of that model.

The unit is what plain sampling pays for each sample: min u subject to h = 0 and g <= u, built once
in CasADi and started from the previous solution.
"""

import resource
import statistics
import sys
import time
from pathlib import Path

import casadi as ca
import numpy as np
import sympy

import sfl
from sfl.functions import derivative

MODEL = Path(__file__).parent.parent / "models" / "flowsheet.sfl"
MOST_UNITS, MOST_MEGABYTES = 3000, 1000
SAMPLES, RUNS = 200, 3


def feasibility_solve(model):
    """Median seconds, over random samples of the uncertain parameters."""
    variables = model.controls + model.states
    x, theta = ca.SX.sym("x", len(variables)), ca.SX.sym("theta", len(model.uncertain))
    u = ca.SX.sym("u")
    fixed = {q.symbol: sympy.Float(q.value) for q in model.params + model.designs}
    relations = model.equations + model.constraints
    residuals = sympy.lambdify(
        [q.symbol for q in variables + model.uncertain],
        [(r.lhs - r.rhs).xreplace(fixed) for r in relations],
        [{"exp": ca.exp, "power": ca.power}],
    )(*ca.vertsplit(x), *ca.vertsplit(theta))
    rows = [c - u * (r.sense == "<=") for c, r in zip(residuals, relations, strict=True)]
    nlp = {"x": ca.vertcat(x, u), "p": theta, "f": u, "g": ca.vcat(rows)}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = ca.nlpsol("feasibility", "ipopt", nlp, quiet)
    limits = {
        "lbx": [float(v.lower) for v in variables] + [-np.inf],
        "ubx": [float(v.upper) for v in variables] + [np.inf],
        "lbg": [0 if r.sense == "==" else -np.inf for r in relations],
        "ubg": 0,
    }
    start, seconds = [v.value for v in variables] + [0], []
    for probabilities in np.random.default_rng(0).random((SAMPLES, len(model.uncertain))):
        pairs = zip(model.uncertain, probabilities, strict=True)
        sample = [parameter.distribution.law.value_at(p) for parameter, p in pairs]
        began = time.perf_counter()
        start = solver(x0=start, p=sample, **limits)["x"]
        seconds.append(time.perf_counter() - began)
        assert solver.stats()["success"]
    return statistics.median(seconds)


def solve():
    """Seconds from the model's text to the result, with nothing kept from an earlier run."""
    sympy.core.cache.clear_cache()
    derivative.cache_clear()
    began = time.perf_counter()
    result = sfl.solve(sfl.load(MODEL))
    assert result.status == "converged"
    return time.perf_counter() - began, result


def main():
    solve()  # to finish the imports
    unit = feasibility_solve(sfl.load(MODEL))
    seconds, result = sorted((solve() for _ in range(RUNS)), key=lambda run: run[0])[RUNS // 2]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"one feasibility solve  {unit * 1e3:.1f} ms")
    print(f"solve flowsheet        {seconds:.2f} s, SF {result.sf:.5f}, {result.solves} NLPs")
    print(f"ratio                  {seconds / unit:.0f} (at most {MOST_UNITS})")
    print(f"peak memory            {megabytes:.0f} MB (at most {MOST_MEGABYTES})")
    sys.exit(seconds / unit > MOST_UNITS or megabytes > MOST_MEGABYTES)


if __name__ == "__main__":
    main()
