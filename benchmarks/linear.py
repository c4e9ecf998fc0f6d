"""The time of `solve` on two linear models, in units of one warm LP of the same model.

The unit is min u subject to h = 0 and g <= u, solved by HiGHS from the previous sample's basis.
"""

import statistics
import sys
import time
from pathlib import Path

import highspy
import numpy as np
import sympy

import sfl

MODELS = Path(__file__).parent.parent / "models"
JOBS = [("power_grid", 3e-4, 0.8926), ("plant_complex", 1e-4, 0.8473)]  # tolerance, least SF
MOST_UNITS, SAMPLES = 300_000, 1000


def warm_lp(model):
    """Median seconds of HiGHS's own run, over random samples of the uncertain parameters."""
    variables, relations = model.controls + model.states, model.equations + model.constraints
    fixed = {q.symbol: sympy.Float(q.value) for q in model.params + model.designs}
    rows = [(r.lhs - r.rhs).xreplace(fixed) for r in relations]
    matrix, limits = sympy.linear_eq_to_matrix(rows, [v.symbol for v in variables])
    limits_at = sympy.lambdify([u.symbol for u in model.uncertain + model.discrete], list(limits))

    lp = highspy.Highs()
    lp.silent()
    x = [lp.addVariable(float(v.lower), float(v.upper)) for v in variables]
    u = lp.addVariable(-highspy.kHighsInf, obj=1)
    for relation, row in zip(relations, np.array(matrix, float).tolist(), strict=True):
        terms = lp.qsum(a * z for a, z in zip(row, x, strict=True) if a)
        lp.addConstr(terms == 0 if relation.sense == "==" else terms - u <= 0)

    random, seconds = np.random.default_rng(0), []
    for _ in range(SAMPLES):
        sample = [q.distribution.law.value_at(random.random()) for q in model.uncertain]
        sample += [random.choice(q.values, p=q.probabilities) for q in model.discrete]
        for row, (relation, limit) in enumerate(zip(relations, limits_at(*sample), strict=True)):
            lp.changeRowBounds(row, limit if relation.sense == "==" else -highspy.kHighsInf, limit)
        began = time.perf_counter()
        lp.run()
        seconds.append(time.perf_counter() - began)
        assert lp.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return statistics.median(seconds)


def main():
    sfl.evaluate(sfl.load(MODELS / "heat_network.sfl"))  # to finish the imports
    missed = False
    for name, tol, least in JOBS:
        unit = warm_lp(sfl.load(MODELS / f"{name}.sfl"))
        sympy.core.cache.clear_cache()
        began = time.perf_counter()
        result = sfl.solve(sfl.load(MODELS / f"{name}.sfl"), tol=tol)
        seconds = time.perf_counter() - began
        print(
            f"solve {name:14} {result.status}, SF {result.sf:.5f}, {seconds:.1f} s: "
            f"{seconds / unit:,.0f} LPs of {unit * 1e3:.3f} ms (at most {MOST_UNITS:,})"
        )
        missed |= result.status != "converged" or result.sf < least or seconds > MOST_UNITS * unit
    sys.exit(missed)


if __name__ == "__main__":
    main()
