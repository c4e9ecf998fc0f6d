"""The time of a ten-point trade-off curve of the flowsheet, in separate solves at those budgets."""

import numpy as np
from scoreboard import figure, finish, power, row, table, verdict
from timing import text_of, timed_once

import sfl

BUDGETS, MOST_SOLVES, MOST_GAP = np.linspace(240, 330, 10).tolist(), 5, 2e-4
TIME_LIMIT = 12  # of a separate solve


def main():
    text = text_of("flowsheet")
    timed_once(sfl.evaluate, text)  # to finish the imports
    limit = MOST_SOLVES * TIME_LIMIT
    seconds, curve = timed_once(sfl.sweep, text, over={"budget": BUDGETS}, time_limit=limit)
    runs = (timed_once(sfl.solve, text, budget=b, time_limit=TIME_LIMIT) for b in BUDGETS)
    each, separate = zip(*runs, strict=True)
    gap = max(abs(a.sf - b.sf) for a, b in zip(curve, separate, strict=True))
    ratio = seconds / np.mean(each)
    converged = [result.status == "converged" for result in (*curve, *separate)]
    table(
        "The flowsheet at ten budgets from 240 to 330, in CPU seconds.",
        *("The curve", "A separate solve", "Ratio", "At most", "Largest gap in SF"),
        *("Converged", "Target"),
    )
    met = verdict(all(converged) and ratio <= MOST_SOLVES and gap <= MOST_GAP)
    times = figure(seconds), figure(np.mean(each)), figure(ratio), MOST_SOLVES
    row(*times, power(gap), f"{sum(converged)} of {len(converged)}", met)
    finish()


if __name__ == "__main__":
    main()
