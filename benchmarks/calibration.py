"""How often `error` covers the true error, on generated models whose SF is known exactly.

python benchmarks/calibration.py [FIRST_SEED [COUNT]]
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from families import case

import sfl

FIRST, MODELS = 2000, 300  # the seeds below 2000 served to develop the methods
SECONDS = 20  # for each; a model that needs longer must say that it has not converged
TOLERANCES = (1e-4, 1e-3, 1e-4, 1e-5, 1e-4, 1e-3, 1e-6)
LEAST_COVERED, MOST_TOLERANCES_OFF = 0.99, 3


def run(seed):
    model, tol = case(seed), TOLERANCES[seed % len(TOLERANCES)]
    result = sfl.evaluate(sfl.parse(model.text), tol=tol, time_limit=SECONDS)
    miss = abs(result.sf - model.sf)
    converged = result.status == "converged"
    print(
        f"{seed:4} {model.family:7}{model.parameters:3} {model.controls:10} SF {model.sf:.6f} "
        f"tol {tol:.0e} off {miss:.1e} error {result.error:.1e} {result.seconds:5.1f} s"
        + " not converged" * (not converged)
        + " NOT COVERED" * (miss > result.error),
        file=sys.stderr,
    )
    return tol, converged, miss / result.error, miss / tol, result.seconds


def main(first=FIRST, count=MODELS):
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(run, range(first, first + count)))
    tols, converged, of_error, of_tol, seconds = np.transpose(rows)
    covered, worst = (of_error <= 1).sum(), of_tol[converged > 0].max()
    print(f"error covers the truth  {covered} of {count}")
    print(f"true error / error      median {np.median(of_error):.3f}, worst {of_error.max():.2f}")
    print(f"true error / tol        worst {worst:.2f}, among the converged")
    for tol in sorted(set(TOLERANCES), reverse=True):
        some = tols == tol
        print(
            f"converged at {tol:.0e}      {converged[some].sum():.0f} of {some.sum()}, "
            f"median {np.median(seconds[some]):.1f} s"
        )
    sys.exit(bool(covered < LEAST_COVERED * count or worst > MOST_TOLERANCES_OFF))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
