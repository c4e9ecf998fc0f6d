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
from sfl.strategies.progress import COARSE, Progress
from sfl.strategies.study import Study, final

MOST_VARIABLES = 200_000
MOST_ROUNDS = 8
AGREEMENT = 2e-6  # NLP1 and the sequential sum differ by no more than this through rounding

CANNOT_REPRESENT = (
    "cannot represent the feasible region, which has holes, gaps or several pieces, "
    "or depends on which local optimum the controls take"
)


def check_size(study: Study, intervals: int) -> None:
    size = 2 * intervals * len(study.plant.point)
    if size > MOST_VARIABLES:
        raise UsageError(
            f"the embedded NLP would have some {size:,} variables, above the limit of "
            f"{MOST_VARIABLES:,}; use another strategy, or a few fixed --points"
        )


def embed(study: Study, kind: str, found: Flexibility) -> Embedded:
    check_size(study, sum(int(np.count_nonzero(sums.reach)) for sums in found.sums))
    nested = study.whole.nested
    return Embedded(lambda roots: study.solver(kind, roots), nested.region, found, nested.rule)


def represents(study: Study, truth: Outcome, tolerance: float) -> bool:
    """Whether nested bounds give the SF that a checked evaluation does."""
    if study.plant.convex_region or truth.error is None or len(study.plant.dimensions) > 4:
        return truth.convexity != "refuted"
    bounds = final(study.whole.nested.estimates(truth.design, tolerance, checked=False))
    return abs(bounds.found.sf - truth.sf) <= bounds.error + truth.error


def evaluate(study: Study, design: Array) -> Outcome:
    """NLP1, on the nodes that the sequential strategy chose and from its solution."""
    outcome = sequential.evaluate(study, design)
    if outcome.sf < 1e-12 or outcome.status != "converged":
        return outcome
    with study.run.bounded():
        if not represents(study, outcome, study.options.tol):
            return outcome.warning(
                f"the embedded NLP {CANNOT_REPRESENT}; this is the sequential strategy's value"
            )
        try:
            return _by_nlp1(study, outcome)
        except SearchError as failure:
            return outcome.unfinished(f"{failure}; this is the sequential strategy's value")
    return outcome.unfinished(f"{study.run.stopped}; this is the sequential strategy's value")


def _by_nlp1(study: Study, truth: Outcome) -> Outcome:
    tol = study.options.tol
    for share in (0.6, 0.06):
        nlp1 = embed(study, "nlp1", study.bounds(truth.design, share * tol))
        solution = nlp1.solve(truth.design)
        sf = nlp1.sf(solution) if study.options.paper else min(nlp1.sf(solution), 1.0)
        outcome = replace(truth, strategy="embedded", methods=frozenset({"nested"}), sf=sf)
        outcome = replace(outcome, gradient=nlp1.sensitivities(solution))
        if truth.error is None:
            if (gain := sf - truth.sf) < -AGREEMENT - tol:
                return outcome.unfinished(f"NLP1 ended {-gain:.2g} below the sequential value")
            return outcome.warning(_exploited(gain)) if gain > AGREEMENT else outcome
        closer = final(study.whole.nested.estimates(truth.design, share * tol, checked=True))
        error = closer.error + abs(sf - closer.found.sf)
        outcome = replace(outcome, error=error)
        if error <= tol:
            return outcome
    return outcome.unfinished(f"NLP1 may be off by {error:.2g}")


def search(study: Study, progress: Progress) -> None:
    """NLP2, solved again on nodes that suit the design it found until that gains nothing."""
    tol = study.options.tol
    accuracy = 0.6 * tol
    best = latest = study.bounds(progress.best.design, COARSE)
    for round_ in range(1, MOST_ROUNDS + 1):
        study.run.stage = f"NLP2, round {round_}"
        if not latest.informative:
            raise SearchError("the bounds that NLP2 starts from could not be found")
        nlp2 = embed(study, "nlp2", latest)
        solution = nlp2.solve(np.array([study.space.budget]))
        design = study.space.trim(solution.x)
        best = study.bounds(best.design, accuracy)
        found, promised = study.bounds(design, accuracy), nlp2.sf(solution)
        before = best.sf
        if found.informative and study.space.admits(design):
            latest, best = found, max(best, found, key=lambda rated: rated.sf)
        progress.best = best
        progress.iterations.append((best.sf, max(min(promised, study.options.ceiling), best.sf)))
        if best.sf - before <= tol:
            if promised - best.sf <= tol:
                return None
            if study.options.fixed_points and latest is found:
                claim = f"NLP2 claimed {promised:.6f}: {_exploited(promised - best.sf)}"
                return progress.remarks.append(claim)
            accuracy /= 4  # NLP2 is living off the error of its rule
    raise SearchError(f"NLP2 was still gaining after {MOST_ROUNDS} rounds")


def _exploited(gain: float) -> str:
    return (
        f"the embedded NLP exceeds the sequential value by {gain:.2g}, as some correction factors "
        "are negative: it moved bounds inward to gain from the rule's bias; use more points"
    )
