"""A model without controls as a failure event of OpenTURNS, and its ways to rate one."""

from functools import cached_property

import openturns as ot
import sympy
from sympy.printing.str import StrPrinter

FAILURES = RuntimeError, TypeError  # what its C++ exceptions become
LAWS = {
    "normal": ot.Normal,
    "lognormal": ot.LogNormal,
    "uniform": ot.Uniform,
    "triangular": ot.Triangular,
    "beta": ot.Beta,
    "gamma": lambda shape, scale: ot.Gamma(shape, 1 / scale),
    "weibull": lambda shape, scale: ot.WeibullMin(scale, shape),
    "exponential": lambda mean: ot.Exponential(1 / mean),
    "gumbel": lambda location, scale: ot.Gumbel(scale, location),
}


class Plant:
    """Its functions are symbolic, so that no sample passes through Python."""

    def __init__(self, model):
        laws = [LAWS[u.distribution.family](*u.distribution.arguments) for u in model.uncertain]
        symbols, matrix = [u.symbol for u in model.uncertain], ot.CorrelationMatrix(len(laws))
        for (a, b), r in model.correlations.items():
            matrix[symbols.index(a), symbols.index(b)] = r
        copula = [ot.NormalCopula(matrix)] if model.correlations else []
        self.law = ot.JointDistribution(laws, *copula)
        self.names, self.vector = list(map(str, symbols)), ot.RandomVector(self.law)
        fixed = {d.symbol: sympy.Float(d.value) for d in model.designs}
        rows = [formula((r.lhs - r.rhs).xreplace(fixed)) for r in model.constraints]
        self.events = [self.event(row) for row in rows]
        self.failure = self.event(f"max({', '.join(rows)})") if rows[1:] else self.events[0]

    def event(self, text):
        margin = ot.CompositeRandomVector(ot.SymbolicFunction(self.names, [text]), self.vector)
        return ot.ThresholdEvent(margin, ot.Greater(), 0)

    def analysis(self, kind, event):
        """By the fast search for the design point, or else by the one that needs no slopes."""
        for solver in (ot.AbdoRackwitz(), ot.Cobyla()):
            solver.setStartingPoint(self.law.getMean())
            solver.setMaximumCallsNumber(10_000)
            analysis = kind(solver, event)
            try:
                analysis.run()
                return analysis.getResult()
            except FAILURES as error:
                failure = error
        raise failure

    @cached_property
    def design_point(self):
        """Found once, or its cost would be extrapolated as if it grew with the samples."""
        return self.analysis(ot.FORM, self.failure).getStandardSpaceDesignPoint()


def formula(term):
    return StrPrinter().doprint(term).replace("**", "^")


def form(plant):
    return plant.analysis(ot.FORM, plant.failure).getEventProbability()


def sorm(plant):
    return plant.analysis(ot.SORM, plant.failure).getEventProbabilityTvedt()


def system_form(plant):
    return plant.analysis(ot.SystemFORM, ot.UnionEvent(plant.events)).getEventProbability()


def simulated(algorithm, blocks, block_size=1):
    algorithm.setMaximumOuterSampling(blocks)
    algorithm.setBlockSize(block_size)
    algorithm.setMaximumCoefficientOfVariation(-1)  # so that only the size stops it
    algorithm.setMaximumStandardDeviation(-1)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def monte_carlo(plant, size):
    experiment = ot.MonteCarloExperiment()
    return simulated(ot.ProbabilitySimulationAlgorithm(plant.failure, experiment), 1, size)


def sobol(plant, size):
    """In one block, as each gets a shift of its own."""
    experiment = ot.LowDiscrepancyExperiment(ot.SobolSequence(), size)
    experiment.setRandomize(True)
    return simulated(ot.ProbabilitySimulationAlgorithm(plant.failure, experiment), 1, size)


def importance(plant, size):
    experiment = ot.ImportanceSamplingExperiment(
        ot.Normal(plant.design_point, ot.CovarianceMatrix(len(plant.names)))
    )
    event = ot.StandardEvent(plant.failure)
    return simulated(ot.ProbabilitySimulationAlgorithm(event, experiment), 1, size)


def directional(plant, size):
    """With at most one root a direction, the fastest. Any bias from that is part of its error."""
    directions = ot.RandomDirection()
    return simulated(ot.DirectionalSampling(plant.failure, ot.RiskyAndFast(), directions), size)


def orthogonal(plant, size):
    dimension = len(plant.names)
    directions = ot.OrthogonalDirection(dimension, 1)
    algorithm = ot.DirectionalSampling(plant.failure, ot.RiskyAndFast(), directions)
    return simulated(algorithm, size // 16)


def lines(plant, size):
    return simulated(ot.LineSampling(plant.failure, plant.design_point), size // 4)


APPROXIMATIONS = {"FORM": form, "SORM": sorm, "system FORM": system_form}
SAMPLERS = {  # with the rate at which the error falls, where theory gives one
    "Monte Carlo": (monte_carlo, 0.5),
    "Sobol": (sobol, None),
    "importance sampling": (importance, 0.5),
    "directional sampling": (directional, 0.5),
    "orthogonal directions": (orthogonal, 0.5),
    "line sampling": (lines, 0.5),
}
