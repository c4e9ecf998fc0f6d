"""The commands, as functions. The numerical stages are slow to import, and wait for a call."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import TYPE_CHECKING

from sfl.errors import ModelError, Span, UsageError
from sfl.language import with_design
from sfl.model import Model
from sfl.options import (
    DEFAULT_SAMPLES,
    DEFAULT_TOL,
    EVALUATE_SECONDS,
    SOLVE_SECONDS,
    Options,
    choose,
)
from sfl.output.results import Result, Summary, Verification

if TYPE_CHECKING:
    from sfl.strategies.outcome import Outcome
    from sfl.strategies.study import Study


class Interrupted(KeyboardInterrupt):
    """Ctrl-C. It still stops a program's loop, and carries the best `result` so far."""

    def __init__(self, result: Result | Verification) -> None:
        super().__init__()
        self.result = result


def check(model: Model) -> Summary:
    """Return the size of `model` and its degrees of freedom. Nothing is solved."""
    _require_model(model)
    states, equations = len(model.states), len(model.equations)
    warnings = []
    if equations < states:
        warnings.append(
            f"there are fewer equations ({equations}) than states ({states}), "
            "so some states are free and act as controls"
        )
    if equations > states + len(model.controls):
        warnings.append("there are more equations than controls and states, so SF is likely 0")
    return Summary(
        model.title,
        len(model.designs),
        len(model.uncertain) + len(model.discrete),
        len(model.controls),
        states,
        equations,
        len(model.constraints) + len(model.restrictions),
        len(model.controls) + states - equations,
        warnings,
    )


def compile(
    model: Model,
    *,
    backend: str = "pyomo",
    strategy: str = "auto",
    format: str = "py",
    evaluate: bool = False,
    design: Mapping[str, float] | None = None,
    budget: float | None = None,
    metric: str = "sf",
    tol: float = DEFAULT_TOL,
    points: int | None = None,
    rule: str = "default",
    cuts: str = "log",
    solver: str | None = None,
    warn: Callable[[str], None] | None = None,
) -> str:
    """Return a program that solves `model` with `backend`, or with `evaluate`, rates its design.

    If it cannot represent the feasible region, it says so itself, and `warn` is told.
    """
    options = Options(backend, strategy, metric, tol, points, rule, cuts, solver)
    choose("format", format, ("py", "gms", "nl"))
    evaluate = evaluate or strategy == "sequential"
    model = _posed(model, design, budget, needs_design=evaluate)

    from sfl.strategies.caveat import caveat_for
    from sfl.strategies.export import export
    from sfl.strategies.standalone import write_program

    caveat = caveat_for(model, evaluate)
    if format == "py":
        program = write_program(model, options, evaluate, caveat)
    else:
        program = export(model, options, format, evaluate, caveat)
    if caveat and warn:
        warn(caveat)
    return program


def evaluate(
    model: Model,
    *,
    design: Mapping[str, float] | None = None,
    budget: float | None = None,
    backend: str = "casadi",
    strategy: str = "auto",
    metric: str = "sf",
    tol: float = DEFAULT_TOL,
    points: int | None = None,
    rule: str = "default",
    solver: str | None = None,
    seed: int = 0,
    time_limit: float = EVALUATE_SECONDS,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Return the SF of the model's design, with its error and its sensitivity to each design."""
    options = Options(
        backend, strategy, metric, tol, points, rule, "log", solver, seed, time_limit, progress
    )
    return _run(_posed(model, design, budget, needs_design=True), options, optimize=False)


def solve(
    model: Model,
    *,
    design: Mapping[str, float] | None = None,
    budget: float | None = None,
    backend: str = "casadi",
    strategy: str = "auto",
    metric: str = "sf",
    tol: float = DEFAULT_TOL,
    points: int | None = None,
    rule: str = "default",
    cuts: str = "log",
    solver: str | None = None,
    seed: int = 0,
    time_limit: float = SOLVE_SECONDS,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Return the design of highest SF within the budget. The search starts from `design`."""
    options = Options(
        backend, strategy, metric, tol, points, rule, cuts, solver, seed, time_limit, progress
    )
    model = _posed(model, design, budget, needs_design=strategy == "sequential")
    if model.designs and strategy != "sequential":
        return _run(model, options, optimize=True)
    why = "the sequential strategy only evaluates" if model.designs else "the model has no designs"
    result = _run(model, options, optimize=False)
    result.warnings.append(f"{why}, so nothing was optimized")
    return result


def verify(
    model: Model,
    *,
    samples: int = DEFAULT_SAMPLES,
    design: Mapping[str, float] | None = None,
    backend: str = "casadi",
    tol: float = DEFAULT_TOL,
    solver: str | None = None,
    seed: int = 0,
    time_limit: float = SOLVE_SECONDS,
    progress: Callable[[str], None] | None = None,
) -> Verification:
    """Return the SF of the model's design by plain sampling, and whether `evaluate` agrees."""
    options = Options(
        backend, tol=tol, solver=solver, seed=seed, time_limit=time_limit, progress=progress
    )
    if not (isinstance(samples, Integral) and samples >= 1):
        raise UsageError(
            f"the number of samples must be a whole number, 1 or more, not {samples!r}"
        )
    model = _posed(model, design, None, needs_design=True)

    from sfl.analyses.verify import count_feasible
    from sfl.strategies import choice
    from sfl.strategies.study import Study

    began = time.perf_counter()
    study = Study(model, options)
    with study.run.bounded(min(0.5, EVALUATE_SECONDS / time_limit)):
        outcome = choice.evaluate(study)
    count = count_feasible(model, study.run, samples)
    warnings = [f"evaluate: {warning}" for warning in outcome.warnings]
    if count.samples < samples:
        warnings.append(f"{study.run.stopped} after {count.samples:,} of {samples:,} samples")
    result = Verification(
        count.sf,
        list(count.interval(0.95)),
        count.samples,
        count.failed,
        count.agrees_with(outcome.sf, outcome.error or 0),
        outcome.sf,
        outcome.error,
        time.perf_counter() - began,
        warnings,
    )
    if study.run.interrupted:
        raise Interrupted(result)
    return result


def _run(model: Model, options: Options, *, optimize: bool) -> Result:
    from sfl.strategies import choice
    from sfl.strategies.study import Study

    began = time.perf_counter()
    study = Study(model, options)
    outcome = choice.solve(study) if optimize else choice.evaluate(study)
    if study.run.interrupted and outcome.status == "converged":
        outcome = outcome.unfinished(study.run.stopped)
    result = _result(study, outcome, time.perf_counter() - began)
    if study.run.interrupted:
        raise Interrupted(result)
    return result


def _result(study: Study, outcome: Outcome, seconds: float) -> Result:
    model, names, design = study.model, study.space.names, outcome.design
    return Result(
        status=outcome.status,
        metric=study.options.metric,
        value=outcome.sf,
        sf=outcome.sf,
        error=outcome.error,
        design=dict(zip(names, design.tolist(), strict=True)),
        cost=_finite(study.cost(design)),
        sensitivities=dict(zip(names, map(_finite, outcome.gradient), strict=True)),
        convexity=outcome.convexity,
        strategy=outcome.strategy,
        integration=sorted(outcome.methods, reverse=True),
        backend=study.options.backend,
        iterations=[{"lower": lower, "upper": upper} for lower, upper in outcome.iterations],
        solves=study.run.solves,
        seconds=seconds,
        warnings=list(outcome.warnings),
        descriptions={d.name: d.description for d in model.designs}
        | {"cost": model.cost_description},
    )


def _finite(value: float | None) -> float | None:
    return float(value) + 0.0 if value is not None and math.isfinite(value) else None


def _require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise UsageError(f"expected a model from sfl.load or sfl.parse, not {type(model).__name__}")


def _posed(
    model: Model, design: Mapping[str, float] | None, budget: float | None, *, needs_design: bool
) -> Model:
    """`model` with the caller's design and budget, once it is clear that it has an answer."""
    _require_model(model)
    model = with_design(model, design or {})
    if budget is not None:
        if not isinstance(budget, Real) or not budget > -math.inf:
            raise UsageError(f"the budget must be a number, not {budget!r}")
        if model.cost is None:
            raise UsageError("the model has no cost for the budget to limit; add 'cost = ...'")
        model = replace(model, budget=float(budget) if budget < math.inf else None)
    if not (model.uncertain or model.discrete):
        hint = "declare one, as in 'uncertain t ~ normal(6, 1.5)'"
        raise ModelError("the model has no uncertain parameter", Span(model.source, 1, 1), hint)
    for missing in (d for d in model.designs if needs_design and d.value is None):
        hint = f"add '= value' to its declaration, or pass --set {missing.name}=VALUE"
        raise ModelError(f"the design '{missing.name}' has no value to rate", missing.span, hint)
    designs = {design.symbol for design in model.designs}
    for false in (r for r in model.restrictions if not (r.lhs - r.rhs).free_symbols & designs):
        hint = "it holds only constants; check their values, or remove it"
        raise ModelError(f"'{false.label}' is false for every design", false.span, hint)
    return model
