"""Each strategy as a program that runs without sfl."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from sympy import Integral

from sfl.backend import find_backend
from sfl.codegen.bundle import Library, heading, tidy
from sfl.codegen.printer import comment, docstring, number, string
from sfl.errors import UsageError
from sfl.formulations.embedded import embedded_nlp
from sfl.formulations.master import master_nlps
from sfl.formulations.program import Program
from sfl.formulations.subproblems import bound_nlp, seed_nlp
from sfl.integration.nested.adaptive import MOST_INTERVALS
from sfl.model import Model
from sfl.nlp import Nlp
from sfl.options import Options
from sfl.plant import Plant, prepare
from sfl.runtime import (
    benders,
    designs,
    embedded,
    flexibility,
    quadrature,
    region,
    report,
    solving,
    states,
)

SMALL = 2000  # variables of an embedded NLP that `auto` still prefers to Benders
MOST_NESTED = 5  # parameters; for more, the nodes are sampled
PATHS = 512
_OWN_NAMES = ("POINTS", "SOLVER", "STATES", "TOLERANCE", "WARNINGS", "main", "qmc", "special")
_IMPORTS = (
    "from functools import partial",
    "from scipy import special",
    "from scipy.stats import qmc",
)


@dataclass(frozen=True)
class Job:
    purpose: str
    nlps: tuple[Nlp, ...]
    main: str  # what follows the opening that all jobs share


_NESTED = "quadrature points for each uncertain parameter"
_SAMPLED = "Sobol points, best a power of 2"
_ROUGH = "the nodes are sampled, so SF is only good to about 1/sqrt(POINTS)"

_OPENING = """\
def main():
    solver, space = partial(Solver, name=SOLVER), design_space()
    region = Region(solver(bound_nlp), uncertain_axes(), lagrangian_gradient{states})
    rule = {rule}
    evaluate = partial(rate, partial({walk}, region, rule), space)
    given = evaluate(np.array([DESIGN[name] for name in space.names], dtype=float))
"""

_SEQUENTIAL = """\
    report(given, space, **WARNINGS)
"""

_NLP1 = """\
    if not given.informative:
        return report(given, space, **WARNINGS)
    nlp1 = Embedded(partial(solver, embedded_nlp), region, given, rule)
    solution = nlp1.solve(given.design)
    report(given, space, sf=nlp1.sf(solution), gradient=nlp1.sensitivities(solution), **WARNINGS)
"""

_NLP2 = """\
    start = find_starts(given, evaluate, space, solver(seed_nlp))[-1]
    nlp2 = Embedded(partial(solver, embedded_nlp), region, start, rule)
    solution = nlp2.solve(np.array([space.budget]))
    # NLP2 gains from the error of its rule, so its design is evaluated again.
    report(evaluate(space.trim(solution.x)), space, **WARNINGS)
"""

_BENDERS = """\
    starts = find_starts(given, evaluate, space, solver(seed_nlp))
    master, projection = partial(solver, master_nlp), partial(solver, projection_nlp)
    benders = {kind}(evaluate, master, projection, space, starts)
    iterations = [{{"lower": lower, "upper": upper}} for lower, upper in benders.search(TOLERANCE)]
    report(benders.best, space, **WARNINGS, iterations=iterations)
"""

_CLOSING = """
if __name__ == "__main__":
    try:
        main()
    except {errors} as error:
        give_up(error)
"""


def write_program(model: Model, options: Options, evaluate: bool, caveat: str | None) -> str:
    backend = find_backend(options.backend)
    if options.solver is not None:
        backend.check_solver(options.solver)
    plant = prepare(model, options.measure, reorder=not options.paper)
    count = len(plant.dimensions)
    sampled = count > MOST_NESTED and not options.fixed_points
    points = PATHS if sampled else options.fixed_points or default_points(count)
    intervals = points * count if sampled else sum(points**depth for depth in range(count))
    if intervals > MOST_INTERVALS or (sampled and options.strategy == "embedded"):
        raise UsageError(
            f"a grid over {count} uncertain parameters is too large for a program; with the "
            "default strategy, rule and points, its nodes are sampled instead"
        )
    intervals *= math.prod(len(parameter.values) for parameter in model.discrete)
    job = _choose(plant, options, evaluate or not plant.designs, intervals)
    copied = (quadrature, solving, backend.library, states, region, flexibility, designs, embedded)
    library = Library([*copied, benders, report])
    program = Program(plant, backend, (bound_nlp(plant), *job.nlps), {*library.names, *_OWN_NAMES})

    opening = _OPENING.format(
        states=", likely_states(discrete_laws(), 1e-7, STATES)" if plant.discrete else "",
        rule=f"qmc.Sobol({count - 1}, seed=0).random(POINTS)"
        if sampled
        else f"{'gauss' if options.paper else 'graded'}_rule(POINTS)",
        walk="along_paths" if sampled else "sequential",
    )
    own = "\n".join(
        [
            f"\nPOINTS = {points}  # {_SAMPLED if sampled else _NESTED}",
            *_settings(program, options, "TOLERANCE" in job.main),
            _warnings(plant, caveat, sampled, optimizes=len(job.nlps) > 1),
            heading("The model and its NLPs."),
            *_model(program),
            heading("What the loops need to know of the model."),
            *program.definitions(),
            heading("The main loop. All that follows it is the same for every model."),
            opening + job.main,
        ]
    )
    copies = "\n".join(library.needed_by(own + _CLOSING.format(errors="LookupError")))
    errors = "(LookupError, SearchError)" if "class SearchError" in copies else "LookupError"
    imports = dict.fromkeys([*library.imports, *_IMPORTS])
    about = _about(plant, job, backend.title)
    return tidy("\n".join([about, *imports, own, copies, _CLOSING.format(errors=errors)]))


def default_points(parameters: int) -> int:
    """The work is this to the power of all parameters but the last, which needs no nodes."""
    return {1: 1, 2: 20, 3: 12, 4: 10, 5: 6}.get(parameters, 5)


def _choose(plant: Plant, options: Options, evaluate: bool, intervals: int) -> Job:
    strategy = options.strategy
    if strategy == "auto":
        strategy = "embedded" if 2 * intervals * len(plant.point) <= SMALL else "benders"
    if strategy == "embedded" and evaluate:
        nlp1 = embedded_nlp(plant, choose_design=False)
        return Job("Evaluates the SF of one design with one NLP (NLP1)", (nlp1,), _NLP1)
    if evaluate:
        return Job("Evaluates the SF of one design with a sequence of small NLPs", (), _SEQUENTIAL)
    if strategy == "embedded":
        nlps = seed_nlp(plant), embedded_nlp(plant, choose_design=True)
        return Job("Finds the design of highest SF with one NLP (NLP2)", nlps, _NLP2)
    paper = options.cuts == "paper"
    masters = master_nlps(plant, paper_cuts=paper, ceiling=options.ceiling)
    main = _BENDERS.format(kind="PaperBenders" if paper else "Benders")
    return Job(
        "Finds the design of highest SF by Benders decomposition", (seed_nlp(plant), *masters), main
    )


def _about(plant: Plant, job: Job, backend: str) -> str:
    assumption = (
        ""
        if plant.convex_region
        else " It takes each line through the feasible region to meet it in one interval, which is "
        "not proved for this model. sflc probed that at the model's design only: see WARNINGS."
    )
    paragraphs = [
        " ".join(plant.model.title.split()) or "A design under uncertainty.",
        f"{job.purpose}. SF, the stochastic flexibility, is the probability that the design can be "
        "operated. Equation and NLP numbers are those of Straub and Grossmann (1992).",
        f"Written by sflc. It needs {backend}, NumPy and SciPy. Run it as it is for a summary, or "
        "with --json. The rule is fixed and has no error estimate: raise POINTS to see SF settle."
        + assumption,
    ]
    return docstring("\n".join(paragraphs))


def _settings(program: Program, options: Options, tolerance: bool) -> Iterator[str]:
    if program.plant.discrete:
        yield "STATES = 1000  # the most states of the discrete parameters to sum over"
    if any(
        c.residual.has(Integral)
        for c in (*program.plant.constraints, *program.plant.choice.constraints)
    ):
        yield f"INTEGRAL_POINTS = {program.plant.integral_points}  # for each integral(...)"
    if tolerance:
        yield f"TOLERANCE = {number(options.tol)}  # on the gap between the bounds on SF"
    if program.plant.model.budget is not None:
        yield f"BUDGET = {program.plant.model.budget!r}"
    solver = "None" if options.solver is None else string(options.solver)
    yield f"SOLVER = {solver}  # the name of an NLP solver, or None for the default"
    yield "DESIGN = {  # to evaluate, or to start from"
    for design in program.plant.designs:
        yield f"{string(design.symbol.name)}: {number(design.guess)},{comment(design.description)}"
    yield "}"


def _warnings(plant: Plant, caveat: str | None, sampled: bool, optimizes: bool) -> str:
    remarks = [_ROUGH] if sampled else []
    if optimizes and not (plant.log_concave and plant.convex_designs):
        remarks.append("the optimum is local, from one start; `sflc solve` tries several")
    entries = [f'"caveat": {string(caveat)}'] if caveat else []
    entries += [f'"remarks": [{", ".join(map(string, remarks))}]'] if remarks else []
    return f"# For the report. A caveat makes it exit 1.\nWARNINGS = {{{', '.join(entries)}}}"


def _model(program: Program) -> Iterator[str]:
    if params := list(program.params()):
        yield "# Distributions and bounds hold their numbers themselves, and do not follow these."
        yield from params
    yield from map(program.block, program.blocks.values())
