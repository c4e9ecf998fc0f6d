"""The Benders strategy (section 7): sequential evaluations, joined by a master problem."""

from dataclasses import replace

from sfl.runtime.benders import Benders, LogCuts, PaperCuts
from sfl.runtime.designs import SearchError
from sfl.runtime.flexibility import Flexibility
from sfl.strategies import sequential
from sfl.strategies.outcome import Outcome
from sfl.strategies.session import Session


def search(session: Session, starts: list[Flexibility]) -> Outcome:
    options = session.options
    benders = Benders(
        lambda design, accuracy: session.rate(design, sequential.QUADRATURE_SHARE * accuracy)[0],
        lambda cuts: session.solver("master", cuts),
        session.space,
        PaperCuts() if options.cuts == "paper" else LogCuts(),
        options.tol,
    )
    best, iterations, trouble = starts[-1], [], ""
    try:
        for best, upper in benders.search(starts):
            iterations.append((best.sf, upper))
            session.stage = f"iteration {len(iterations)}: SF from {best.sf:.5f} to {upper:.5f}"
    except SearchError as error:
        trouble = str(error)
    session.stage = "checking the best design"
    outcome = replace(sequential.evaluate(session, best.design), iterations=tuple(iterations))
    if trouble:
        return outcome.unfinished(f"a better design may exist: {trouble}")
    if options.cuts == "paper":
        return outcome.warning("the paper's cuts can cut off the optimum, as SF is not concave")
    return outcome
