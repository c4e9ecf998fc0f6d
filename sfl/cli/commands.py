"""One function for each command."""

import io
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import metadata, resources
from pathlib import Path
from typing import Annotated

import typer

import sfl
from sfl.cli import arguments as arg
from sfl.cli.terminal import deferring_interrupts, progress_line, show, write_file, write_verbatim
from sfl.options import DEFAULT_SAMPLES, DEFAULT_TOL, EVALUATE_SECONDS, SOLVE_SECONDS
from sfl.output.tables import Table

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def main() -> None:
    """Exit 0 with an answer, 1 with one that falls short, and 2 after a bad model or call."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="sflc")
    except (sfl.ModelError, sfl.UsageError) as error:
        print(error if isinstance(error, sfl.ModelError) else f"error: {error}", file=sys.stderr)
        sys.exit(2)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"sflc {metadata.version('sflc')}")
        raise typer.Exit


@app.callback()
def sflc(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Design under uncertainty: the probability that a design can be operated (its stochastic
    flexibility, SF), and the best design for a budget."""


@app.command()
def check(file: arg.ModelFile, values: arg.Values = None, as_json: arg.Json = False) -> None:
    """Check a model, and print its size and degrees of freedom."""
    model = sfl.load(file, values=arg.parse_values(values))
    show(sfl.check(model), model.title, as_json)


@app.command()
def evaluate(
    file: arg.ModelFile,
    values: arg.Values = None,
    budget: arg.Budget = None,
    tol: arg.Tol = DEFAULT_TOL,
    strategy: arg.Strategy = "auto",
    backend: arg.Backend = "casadi",
    solver: arg.Solver = None,
    metric: arg.Metric = "sf",
    points: arg.Points = None,
    rule: arg.Rule = "default",
    seed: arg.Seed = 0,
    time_limit: arg.TimeLimit = EVALUATE_SECONDS,
    as_json: arg.Json = False,
) -> None:
    """Find the SF of the model's design, with its error and sensitivities."""
    model = sfl.load(file, values=arg.parse_values(values))
    with _reporting(model, as_json) as progress:
        result = sfl.evaluate(
            model,
            budget=budget,
            tol=tol,
            strategy=strategy,
            backend=backend,
            solver=solver,
            metric=metric,
            points=points,
            rule=rule,
            seed=seed,
            time_limit=time_limit,
            progress=progress,
        )
    _finish(result, model, as_json)


@app.command()
def solve(
    file: arg.ModelFile,
    values: arg.Values = None,
    budget: arg.Budget = None,
    tol: arg.Tol = DEFAULT_TOL,
    strategy: arg.Strategy = "auto",
    backend: arg.Backend = "casadi",
    solver: arg.Solver = None,
    metric: arg.Metric = "sf",
    points: arg.Points = None,
    rule: arg.Rule = "default",
    cuts: arg.Cuts = "log",
    seed: arg.Seed = 0,
    time_limit: arg.TimeLimit = SOLVE_SECONDS,
    as_json: arg.Json = False,
) -> None:
    """Find the design of highest SF within the budget."""
    model = sfl.load(file, values=arg.parse_values(values))
    with _reporting(model, as_json) as progress:
        result = sfl.solve(
            model,
            budget=budget,
            tol=tol,
            strategy=strategy,
            backend=backend,
            solver=solver,
            metric=metric,
            points=points,
            rule=rule,
            cuts=cuts,
            seed=seed,
            time_limit=time_limit,
            progress=progress,
        )
    _finish(result, model, as_json)


@app.command()
def verify(
    file: arg.ModelFile,
    samples: Annotated[int, typer.Option(metavar="N", help="How many to draw.")] = DEFAULT_SAMPLES,
    values: arg.Values = None,
    tol: arg.Tol = DEFAULT_TOL,
    backend: arg.Backend = "casadi",
    solver: arg.Solver = None,
    seed: arg.Seed = 0,
    time_limit: arg.TimeLimit = SOLVE_SECONDS,
    as_json: arg.Json = False,
) -> None:
    """Check evaluate against plain sampling, with one feasibility solve per sample."""
    model = sfl.load(file, values=arg.parse_values(values))
    with _reporting(model, as_json) as progress:
        result = sfl.verify(
            model,
            samples=samples,
            tol=tol,
            backend=backend,
            solver=solver,
            seed=seed,
            time_limit=time_limit,
            progress=progress,
        )
    show(result, model.title, as_json)
    if not result.agrees or result.samples < samples:
        raise typer.Exit(1)


@app.command()
def compile(
    file: arg.ModelFile,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Instead of standard output."),
    ] = None,
    format: Annotated[
        str,
        typer.Option(metavar="NAME", help="py, or the embedded NLP as gms (GAMS) or nl (AMPL)."),
    ] = "py",
    evaluate: Annotated[
        bool, typer.Option("--evaluate", help="Rate the model's design instead of optimizing.")
    ] = False,
    values: arg.Values = None,
    budget: arg.Budget = None,
    tol: arg.Tol = DEFAULT_TOL,
    strategy: arg.Strategy = "auto",
    backend: arg.Backend = "pyomo",
    solver: arg.Solver = None,
    metric: arg.Metric = "sf",
    points: arg.Points = None,
    rule: arg.Rule = "default",
    cuts: arg.Cuts = "log",
    as_json: arg.Json = False,
) -> None:
    """Write a program that solves the model without sflc."""
    warnings: list[str] = []
    program = sfl.compile(
        sfl.load(file, values=arg.parse_values(values)),
        format=format,
        evaluate=evaluate,
        budget=budget,
        tol=tol,
        strategy=strategy,
        backend=backend,
        solver=solver,
        metric=metric,
        points=points,
        rule=rule,
        cuts=cuts,
        warn=warnings.append,
    )
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if output is not None:
        write_file(output, program, source=Path(file))
    if as_json:
        print(json.dumps({"program": program, "warnings": warnings}))
    elif output is None:
        write_verbatim(program)


@app.command()
def examples(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The one to print.")] = None,
    as_json: arg.Json = False,
) -> None:
    """List the bundled models, or print one."""
    files = sorted(resources.files("sfl.models").iterdir(), key=lambda file: file.name)
    texts = {
        f.name.removesuffix(".sfl"): f.read_text("utf-8") for f in files if f.name.endswith(".sfl")
    }
    if name is None:
        listed = [{"name": key, "title": _title(text)} for key, text in texts.items()]
        table = Table([list(example.values()) for example in listed])
        print(json.dumps(listed) if as_json else table.as_text())
    elif (key := name.removesuffix(".sfl")) not in texts:
        raise sfl.UsageError(f"there is no example {name!r}; choose from {', '.join(texts)}")
    elif as_json:
        print(json.dumps({"name": key, "title": _title(texts[key]), "text": texts[key]}))
    else:
        write_verbatim(texts[key])


def _title(text: str) -> str:
    return sfl.parse(text).title


@contextmanager
def _reporting(model: sfl.Model, as_json: bool) -> Iterator[Callable[[str], None] | None]:
    """Show the progress of long work, and after Ctrl-C, its best result so far."""
    try:
        with progress_line() as line, deferring_interrupts(line) as progress:
            yield progress
    except sfl.Interrupted as interrupt:
        show(interrupt.result, model.title, as_json)
        raise typer.Exit(1) from None


def _finish(result: sfl.Result, model: sfl.Model, as_json: bool) -> None:
    show(result, model.title, as_json)
    if result.status != "converged":
        raise typer.Exit(1)
