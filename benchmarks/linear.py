"""The time of `solve`, `index` and `explain` on linear models, in warm LPs of the same model.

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
from sfl.functions import derivative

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


def timed(name, function, **options):
    """The result, and whether it came in time."""
    unit = warm_lp(sfl.load(MODELS / f"{name}.sfl"))
    sympy.core.cache.clear_cache()
    derivative.cache_clear()
    began = time.perf_counter()
    result = function(sfl.load(MODELS / f"{name}.sfl"), **options)
    seconds = time.perf_counter() - began
    print(
        f"{function.__name__:8}{name:14}{options.get('shape', ''):10}{result.status}, "
        f"{seconds:.2f} s: {seconds / unit:,.0f} LPs of {unit * 1e3:.3f} ms, of {MOST_UNITS:,}"
    )
    return result, result.status == "converged" and seconds <= MOST_UNITS * unit


def main():
    sfl.explain(sfl.load(MODELS / "heat_network.sfl"))  # to finish the imports
    met = []
    for name, tol, least in JOBS:
        result, in_time = timed(name, sfl.solve, tol=tol)
        print(f"        SF {result.sf:.5f} (at least {least})")
        met.append(in_time and result.sf >= least)
    met += [timed("power_grid", sfl.index, shape=shape)[1] for shape in ("box", "ellipsoid")]
    met.append(timed("power_grid", sfl.explain)[1])
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
