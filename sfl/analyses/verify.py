"""SF by plain sampling, with one feasibility problem a sample and none of the integration code."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import betaincinv, ndtr

from sfl.codegen.numeric import vectorize
from sfl.formulations.subproblems import bound_nlp
from sfl.model import Model
from sfl.probability.distributions import U
from sfl.runtime.quadrature import Array
from sfl.runtime.solving import FEASIBLE, NlpSolver
from sfl.solving.guesser import Guesser
from sfl.solving.run import Run
from sfl.solving.starts import Memory
from sfl.solving.workbench import Workbench

BATCH = 1000
SETTINGS = 512  # of the controls and states, among which a start is picked


@dataclass
class Count:
    samples: int = 0
    feasible: int = 0
    failed: int = 0

    @property
    def sf(self) -> float | None:
        """Among the samples that were decided."""
        decided = self.samples - self.failed
        return self.feasible / decided if decided else None

    def interval(self, confidence: float) -> tuple[float, float]:
        """Clopper and Pearson's, with the failed samples on whichever side widens it."""

        def least(share: int) -> float:
            tail = (1 - confidence) / 2
            return float(betaincinv(share, self.samples - share + 1, tail)) if share else 0.0

        return least(self.feasible), 1 - least(self.samples - self.feasible - self.failed)

    def agrees_with(self, sf: float, error: float) -> bool | None:
        """At 99.9 %, since at 95 % one right answer in twenty would be called wrong."""
        lower, upper = self.interval(0.999)
        if not lower - error <= sf <= upper + error:
            return False
        return True if error <= upper - lower and 2 * self.failed < self.samples else None


def count_feasible(model: Model, run: Run, samples: int) -> Count:
    """Fewer samples than asked for, if the run is stopped."""
    count, feasible = Count(), _Feasibility(model, run)
    with run.bounded():
        for sample in _samples(model, run.random, samples):
            run.stage = f"sample {count.samples + 1:,} of {samples:,}"
            verdict = feasible(sample)
            count.samples += 1
            count.feasible += verdict is True
            count.failed += verdict is None
    return count


def _samples(model: Model, random: np.random.Generator, samples: int) -> Iterator[Array]:
    """The continuous parameters, then the discrete ones."""
    place = {u.symbol: rank for rank, u in enumerate(model.uncertain)}
    matrix = np.eye(len(place))
    for (a, b), correlation in model.correlations.items():
        matrix[place[a], place[b]] = matrix[place[b], place[a]] = correlation
    variances, axes = np.linalg.eigh(matrix)
    quantiles = [vectorize([U], [u.distribution.law.quantile], 1) for u in model.uncertain]
    for start in range(0, samples, BATCH):
        size = min(BATCH, samples - start)
        scores = (axes * np.sqrt(variances.clip(0))) @ random.normal(size=(len(place), size))
        columns = [q(ndtr(row)[:, None])[:, 0] for q, row in zip(quantiles, scores, strict=True)]
        columns += [random.choice(u.values, size, p=u.probabilities) for u in model.discrete]
        yield from np.transpose(columns)


class _Feasibility:
    """Whether the plant can run at a sample, or None if the solver cannot tell."""

    def __init__(self, model: Model, run: Run) -> None:
        bench = Workbench(replace(model, correlations={}), run)
        plant = self._plant = bench.plant
        self._run, self._design = run, np.array([design.guess for design in plant.designs])
        self._solver = bench.load(bound_nlp(plant))() if plant.variables else None
        sampled = [u.symbol for u in (*model.uncertain, *model.discrete)]
        held = (*plant.ranges, *plant.discrete)
        # A model that uses no continuous parameter gets a stand-in, which no sample holds.
        self._places = [rank for rank, v in enumerate(held) if v.symbol in sampled]
        self._columns = [sampled.index(held[rank].symbol) for rank in self._places]
        self._guess, self._lower, self._upper, self._scale = np.transpose(
            [(v.guess, v.lower, v.upper, v.scale) for v in held]
        )
        self._memory = Memory(len(held))

    def __call__(self, sample: Array) -> bool | None:
        held = self._guess.copy()
        held[self._places] = sample[self._columns]
        if ((held < self._lower) | (held > self._upper)).any():
            return False  # beyond a sigma bound, the domain of a root, or a tail of 1e-7
        if self._solver is not None:
            return self._by_solver(self._solver, held)
        self._run.tick()
        checker = self._plant.checker
        sides = checker.both_sides(np.concatenate([self._design, held]))
        excess = checker.violations(sides[:, 0] - sides[:, 1])
        return bool(
            (excess <= 1e-13 * np.nan_to_num(abs(sides).sum(axis=1), posinf=0) + 1e-15).all()
        )

    def _by_solver(self, solver: NlpSolver, held: Array) -> bool | None:
        """The bound NLP with every parameter held, and none pushed."""
        lower, upper = np.array(solver.bounds)
        lower[: len(held)] = upper[: len(held)] = held
        parameters = np.append(self._design, np.zeros(len(self._plant.ranges)))
        key, verdict = held / self._scale, None
        for start in self._starts(held, key):
            closest = solver.phase_one(np.append(held, start), parameters, (lower, upper))
            if closest.status == "solved" and (verdict := closest.objective >= -FEASIBLE):
                self._memory.add(key, closest)
                break
        return verdict

    def _starts(self, held: Array, key: Array) -> Iterator[Array]:
        """The setting of the nearest feasible sample, and others if there may be local optima."""
        near = self._memory.nearest(key)
        yield near.x[len(held) :] if near else self._guesser.guess
        if not self._plant.convex_operation:
            point = np.append(self._design, held)[None]
            yield from (settings[0] for settings in self._guesser.varied(point, SETTINGS))

    @cached_property
    def _guesser(self) -> Guesser:
        plant = self._plant
        given = [v.symbol for v in (*plant.designs, *plant.ranges, *plant.discrete)]
        return Guesser(plant, given, self._run.random)
