"""The embedded strategy (section 5): NLP1 evaluates a design, and NLP2 chooses one."""

from dataclasses import replace

import numpy as np

from sfl.errors import UsageError
from sfl.runtime.designs import SearchError
from sfl.runtime.embedded import Embedded
from sfl.runtime.flexibility import Flexibility
from sfl.runtime.quadrature import Array
from sfl.strategies import sequential
from sfl.strategies.outcome import Outcome
from sfl.strategies.study import Study

MOST_VARIABLES = 200_000
MOST_ROUNDS = 8
AGREEMENT = 2e-6  # NLP1 and the sequential sum differ by no more than this through rounding


def check_size(study: Study, intervals: int) -> None:
    size = 2 * intervals * len(study.plant.point)
    if size > MOST_VARIABLES:
        raise UsageError(
            f"the embedded NLP would have some {size:,} variables, above the limit of "
            f"{MOST_VARIABLES:,}; use another strategy, or fewer points"
        )


def embed(study: Study, kind: str, found: Flexibility) -> Embedded:
    check_size(study, sum(int(np.count_nonzero(sums.reach)) for sums in found.sums))
    return Embedded(lambda root: study.solver(kind, root), study.region, found, study.rule)


def evaluate(study: Study, design: Array) -> Outcome:
    """NLP1, on the nodes that the sequential strategy chose and from its solution."""
    tol = study.options.tol
    for share in (0.5, 0.05):
        outcome = sequential.evaluate(study, design, share)
        if outcome.found.sf < 1e-12 or outcome.found.undecided > tol:
            return outcome
        nlp1 = embed(study, "nlp1", outcome.found)
        try:
            solution = nlp1.solve(design)
        except SearchError as failure:
            return outcome.unfinished(f"{failure}; this is the sequential strategy's value")
        sf = nlp1.sf(solution) if study.options.paper else min(nlp1.sf(solution), 1.0)
        gain = sf - outcome.sf
        outcome = replace(outcome, sf=sf, gradient=nlp1.sensitivities(solution))
        if outcome.error is None:
            if gain < -AGREEMENT - tol:
                return outcome.unfinished(f"NLP1 ended {-gain:.2g} below the sequential value")
            return outcome.warning(_exploited(gain)) if gain > AGREEMENT else outcome
        error = outcome.error + abs(gain)
        outcome = replace(outcome, error=error)
        if error <= tol or outcome.status != "converged":
            return outcome
    return outcome.unfinished(f"NLP1 and the sequential strategy differ by {abs(gain):.2g}")


def search(study: Study, starts: list[Flexibility]) -> Outcome:
    """NLP2, solved again on nodes that suit the design it found until that gains nothing."""
    tol = study.options.tol
    best = latest = starts[-1]
    accuracy, trouble = tol / 2, f"NLP2 was still gaining after {MOST_ROUNDS} rounds"
    iterations = []
    for round_ in range(1, MOST_ROUNDS + 1):
        study.stage = f"NLP2, round {round_}"
        nlp2 = embed(study, "nlp2", latest)
        try:
            solution = nlp2.solve(np.array([study.space.budget]))
        except SearchError as error:
            trouble = str(error)
            break
        design = study.space.trim(solution.x)
        best = study.rate(best.design, accuracy)[0]
        found, promised = study.rate(design, accuracy)[0], nlp2.sf(solution)
        before = best.sf
        if found.informative and study.space.admits(design):
            latest, best = found, max(best, found, key=lambda rated: rated.sf)
        iterations.append((best.sf, max(min(promised, study.options.ceiling), best.sf)))
        if best.sf - before <= tol:
            if promised - best.sf <= tol or (study.options.fixed_points and latest is found):
                trouble = ""
                break
            accuracy /= 4  # NLP2 is living off the error of its rule
    study.stage = "checking the best design"
    outcome = replace(sequential.evaluate(study, best.design), iterations=tuple(iterations))
    if trouble:
        return outcome.unfinished(f"a better design may exist: {trouble}")
    if study.options.fixed_points and promised - outcome.sf > tol:
        return outcome.warning(f"NLP2 claimed {promised:.6f}: {_exploited(promised - outcome.sf)}")
    return outcome


def _exploited(gain: float) -> str:
    return (
        f"the embedded NLP exceeds the sequential value by {gain:.2g}, as some correction factors "
        "are negative: it moved bounds inward to gain from the rule's bias; use more points"
    )
