"""sflc's own alternatives against one another: the strategies, and the backends."""

from scoreboard import answer, cost, figure, finish, row, table, verdict
from timing import out_of_time, text_of, timed

import sfl

TIME_LIMIT = 20
STRATEGIES = [  # each against embedded, on the flowsheet
    ("`evaluate`, 5 points", sfl.evaluate, "sequential", {"points": 5}),
    ("`evaluate`, tol 1e-4", sfl.evaluate, "sequential", {"tol": 1e-4}),
    ("`solve`, 5 points, tol 2e-3", sfl.solve, "benders", {"points": 5, "tol": 2e-3}),
    ("`solve`, tol 1e-4", sfl.solve, "benders", {"tol": 1e-4}),
]
BACKENDS = [
    ("`evaluate small_design`", sfl.evaluate, "small_design", {}),
    ("`solve small_design`", sfl.solve, "small_design", {}),
    ("`evaluate flowsheet`, 5 points", sfl.evaluate, "flowsheet", {"points": 5}),
    ("`evaluate flowsheet`", sfl.evaluate, "flowsheet", {}),
]


def contest(title, job, name, options, option, choices):
    """The first choice is the yardstick, and each other that finishes must give its SF."""
    first, tol = None, options.get("tol", 1e-4)
    for choice in choices:
        chosen = options | {option: choice, "time_limit": TIME_LIMIT}
        seconds, result = timed(job, text_of(name), **chosen)
        if first is None:
            first = seconds, result
            row(title, choice, answer(result), result.solves, figure(seconds), 1, "")
            continue
        ratio = "" if out_of_time(first[1]) else cost(seconds / first[0], result)
        finished = result.status == first[1].status == "converged"
        agrees = verdict(abs(result.sf - first[1].sf) <= 2 * tol) if finished else ""
        ran = getattr(result, option)  # another strategy may have taken over
        label = choice if ran == choice or not finished else f"{choice}, ended by {ran}"
        row("", label, answer(result), result.solves, figure(seconds), ratio, agrees)


def main():
    columns = "SF", "Solves", "CPU seconds", "Ratio", "Same SF"
    table(
        f"The flowsheet by each strategy, for at most {TIME_LIMIT} s.", "Job", "Strategy", *columns
    )
    for title, job, strategy, options in STRATEGIES:
        contest(title, job, "flowsheet", options, "strategy", (strategy, "embedded"))
    table(f"Each backend, for at most {TIME_LIMIT} s.", "Job", "Backend", *columns)
    for job in BACKENDS:
        contest(*job, "backend", ("casadi", "pyomo", "gekko"))
    finish()


if __name__ == "__main__":
    main()
