"""Plotting."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from sfl.api.requests import require_model
from sfl.errors import UsageError
from sfl.language import with_design
from sfl.language.members import canonical
from sfl.language.wording import some, suggestion
from sfl.model import Model
from sfl.options import EVALUATE_SECONDS, Options, choose
from sfl.output.results import Result, Sweep
from sfl.output.tables import approximate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sfl.analyses.picture import Picture

POINTS = 7  # that are drawn in each interval, unless the caller fixes the rule
MOST_NAMED = 3  # designs in the title of a panel


def plot(
    model: Model,
    result: Result | Sweep,
    *,
    kind: str = "auto",
    parameters: str | Sequence[str] = (),
    points: int | None = None,
    rule: str = "default",
) -> Figure:
    """Return a Matplotlib figure of what `evaluate`, `solve` or `sweep` gave for `model`.

    The `kind` "region" shows one or two `parameters`, after `solve` for the model's own design too,
    with the nodes of `points` and `rule`. "bounds" shows the search, and "auto" all there is.
    """
    require_model(model)
    choose("kind of plot", kind, ("auto", "region", "bounds"))
    names = shown_parameters(model, parameters)
    if not isinstance(result, Result | Sweep):
        raise UsageError(
            f"expected the result of evaluate, solve or sweep, not {type(result).__name__}"
        )

    from sfl.output.plots import curves, region, style

    if isinstance(result, Sweep):
        about = {q.name: q.description for q in (*model.params, *model.designs)}
        figure = curves.sweep_figure(result, about | {"budget": model.cost_description})
        return style.entitle(figure, model.title)
    if list(result.design) != [design.name for design in model.designs]:
        raise UsageError("this result does not have the designs of this model")
    if kind == "bounds" and not result.iterations:
        raise UsageError("only the result of a search has bounds to plot")
    designs = {} if kind == "bounds" else _designs(model, result)
    with_bounds = kind != "region" and bool(result.iterations)
    figure, axes = style.panels(len(designs) + with_bounds)
    if designs:
        options = Options(
            points=points or (None if rule == "paper" else POINTS),
            rule=rule,
            time_limit=EVALUATE_SECONDS,
        )
        drawn = _picture(model, list(designs.values()), names, options)
        if result.convexity == "refuted":  # nested bounds would put nodes in the holes
            drawn = drawn.without_nodes()
        region.draw_regions(figure, axes[: len(designs)], drawn, list(designs))
    if with_bounds:
        curves.draw_bounds(axes[-1], result)
    return style.entitle(figure, model.title)


def shown_parameters(model: Model, parameters: str | Sequence[str]) -> list[str]:
    """As the model spells them. Text holds them apart by commas."""
    if isinstance(parameters, str):
        parameters = [name for name in re.split(r",(?![^\[]*\])", parameters) if name.strip()]
    known = {canonical(u.name): u.name for u in model.uncertain}
    for name in (name for name in parameters if canonical(str(name)) not in known):
        hint = suggestion(str(name), known) or f"it has {some(known) or 'none'}"
        raise UsageError(
            f"cannot plot '{name}': the model has no such continuous parameter; {hint}"
        )
    names = [known[canonical(name)] for name in parameters]
    if len(names) > 2 or len(set(names)) < len(names):
        raise UsageError("a plot shows one parameter, or two different ones")
    return names


def _picture(
    model: Model, designs: list[list[float]], names: list[str], options: Options
) -> Picture:
    import numpy as np

    from sfl.analyses.picture import picture
    from sfl.solving.run import OutOfTime, Run

    model = with_design(model, dict(zip((d.name for d in model.designs), designs[-1], strict=True)))
    try:
        return picture(model, [np.array(design) for design in designs], names, Run(options))
    except OutOfTime:
        raise UsageError(f"the region could not be drawn in {options.time_limit:g} s") from None


def _designs(model: Model, result: Result) -> dict[str, list[float]]:
    """By the titles of their panels."""

    def named(stage: str, design: Sequence[float]) -> str:
        values = ", ".join(
            f"{d.name} = {x:.4g}" for d, x in zip(model.designs, design, strict=True)
        )
        return "\n".join(filter(None, [stage, values if len(design) <= MOST_NAMED else ""]))

    found, given = (
        list(result.design.values()),
        [d.value for d in model.designs if d.value is not None],
    )
    rated = f"{result.metric.upper()} {approximate(result.value, result.error, briefly=True)}"
    if result.strategy == "sequential" or not (result.iterations or found != given):
        return {named(rated, found): found}
    before = {named("Before", given): given} if len(given) == len(found) else {}
    return before | {named(f"After: {rated}", found): found}
