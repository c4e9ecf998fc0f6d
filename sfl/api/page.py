"""Reporting."""

from collections.abc import Sequence
from typing import Any

from sfl.api.core import evaluate, solve
from sfl.api.pictures import plot, shown_parameters
from sfl.api.requests import require_model
from sfl.errors import UsageError
from sfl.model import Model
from sfl.output.results import Result

_REGION = "The feasible region over the density of the uncertain parameters."
_BOUNDS = "The best design found, and the bound on the best there is, as the search went on."


def report(
    model: Model,
    result: Result | None = None,
    *,
    optimize: bool | None = None,
    parameters: str | Sequence[str] = (),
    **options: Any,
) -> str:
    """Return one self-contained HTML page on `result`.

    Without one, it comes from `solve` or `evaluate` with `options`; see `answer`.
    """
    require_model(model)
    names = shown_parameters(model, parameters)
    result = result or answer(model, optimize=optimize, **options)
    drawn = {key: options[key] for key in ("points", "rule") if key in options}
    figures, warnings = {}, list(result.warnings)
    try:
        figures[_REGION] = plot(model, result, kind="region", parameters=names, **drawn)
    except UsageError as error:
        warnings.append(str(error))
    if result.iterations:
        figures[_BOUNDS] = plot(model, result, kind="bounds")

    from sfl.output.report import page

    question = _question(model, result, options)
    return page(model, result, figures, plots=list(figures), warnings=warnings, question=question)


def answer(model: Model, *, optimize: bool | None, **options: Any) -> Result:
    """Unless told, it optimizes if there is a budget, a target, or a design without a value."""
    if optimize is None:
        limits = model.budget, options.get("budget"), options.get("target")
        lacking = any(d.value is None for d in model.designs) and not options.get("design")
        optimize = bool(model.designs) and (lacking or any(x is not None for x in limits))
    if optimize:
        return solve(model, **options)
    if options.pop("target", None) is not None:
        raise UsageError("a target needs a search for the design")
    options.pop("cuts", None)
    return evaluate(model, **options)


def _question(model: Model, result: Result, options: dict[str, Any]) -> str:
    cost = "" if result.cost is None else f" It costs {result.cost:.6g} {model.cost_description}"
    cost = f"{cost.rstrip()}." if cost else ""
    if not (result.iterations or result.strategy == "benders"):
        return f"This is the design as given.{cost}" if result.design else ""
    if (target := options.get("target")) is not None:
        return f"This is the search for the cheapest design with an SF of {target:g}.{cost}"
    budget = model.budget if options.get("budget") is None else options["budget"]
    within = "" if budget is None else f" within a budget of {budget:g}"
    return f"This is the best design found{within}.{cost}"
