"""sflc against one feasibility solve for each Monte Carlo or Sobol sample, at equal error."""

import statistics

import numpy as np
from convergence import Z95, converge
from scipy import interpolate, special, stats
from scoreboard import answer, figure, finish, power, row, table, verdict
from timing import path_of, text_of, timed
from unit import FEASIBLE, Feasibility, Highs, random_cube, sampler

import sfl

JOBS = [("flowsheet", 1e-5), ("heat_network", 1e-5), ("power_grid", 1e-4)]
SAMPLES, SCRAMBLES, SECONDS = 1000, 16, 12
KNOTS, WIDER = 400, 1.5  # of a stand-in, which are spread wider to surround the boundary


class Sampling:
    def __init__(self, name):
        model = sfl.load(path_of(name))
        self.problem, self.values = Feasibility(model), sampler(model)
        self.cube = random_cube(model, SAMPLES)
        self.feasible = self.margins(self.cube) <= FEASIBLE
        self.unit = statistics.median(self.problem.seconds)

    def margins(self, cube):
        return np.array([self.problem.margin(sample) for sample in self.values(cube)])

    def stand_in(self):
        """The margin, interpolated. Ipopt is too slow to show Sobol's rate in seconds."""
        knots = WIDER * np.random.default_rng(1).normal(size=(KNOTS, self.cube.shape[1]))
        spline = interpolate.RBFInterpolator(knots, self.margins(special.ndtr(knots)))
        return lambda cube: spline(special.ndtri(cube))

    def sobol(self, margins):
        def estimate(size, seed):
            cube = stats.qmc.Sobol(self.cube.shape[1], seed=seed).random(size)
            return np.mean(margins(cube.clip(1e-12)) <= FEASIBLE)

        return converge(estimate, SCRAMBLES, SECONDS)


def compare(name, tol):
    sampling = Sampling(name)
    seconds, result = timed(sfl.evaluate, text_of(name), tol=tol, time_limit=20)
    ours, variance = seconds / sampling.unit, result.sf * (1 - result.sf)

    def price(units):
        return figure(units), figure(units * sampling.unit), figure(units / ours)

    row(f"`{name}`, {power(tol)}", "sflc", f"All: {answer(result)}", "", *price(ours))

    sf = sampling.feasible.mean()
    agrees = verdict(abs(sf - result.sf) <= 4 * np.sqrt(variance / SAMPLES) + result.error)
    ran = f"{SAMPLES:,} solves: {sf:.3f}, agreement with sflc {agrees}"
    row("", "Monte Carlo", ran, "0.5", *price(Z95**2 * variance / tol**2))

    margins, how = sampling.margins, "solves"
    if not isinstance(sampling.problem.solver, Highs):
        margins = sampling.stand_in()
        right = np.sum((margins(sampling.cube) <= FEASIBLE) == sampling.feasible)
        how = f"values of a spline that agrees with {right:,} of those solves"
    sobol = sampling.sobol(margins)
    ran = f"{SCRAMBLES} × {sobol.sizes[-1]:,.0f} {how}: error {power(sobol.errors[-1])}"
    row("", "Sobol", ran, f"{sobol.rate:.2f}", *price(sobol.size_for(tol)))


def main():
    table(
        """The cost of an error of `tol` at 95 %. That of sflc is run. That of sampling is
        extrapolated from what was run, at one unit a sample and an error that falls as N^-rate.""",
        *("Model, tol", "Method", "What was run", "Rate", "Units", "Seconds", "Over sflc"),
    )
    for name, tol in JOBS:
        compare(name, tol)
    finish()


if __name__ == "__main__":
    main()
