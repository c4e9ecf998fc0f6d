"""What a generated file prints."""

import json
import sys
from typing import Any

from sfl.runtime.designs import DesignSpace
from sfl.runtime.flexibility import Rating
from sfl.runtime.quadrature import Array


def report(
    found: Rating,
    space: DesignSpace,
    sf: float | None = None,
    gradient: Array | None = None,
    caveat: str | None = None,
    **extras: Any,
) -> None:
    """Print the answer as a summary, or with --json as JSON. Exit 1 if it is not to be trusted."""
    sf, gradient = found.sf if sf is None else sf, found.gradient if gradient is None else gradient
    design = dict(zip(space.names, found.design.tolist(), strict=True))
    sensitivities = dict(zip(space.names, gradient.tolist(), strict=True))
    cost = space.cost(found.design)
    if found.undecided > 1e-5:
        caveat = (
            f"some NLPs failed or states were left out, so SF may be off by {found.undecided:.2g}"
        )
    status = "not_converged" if caveat else "converged"
    if "--json" in sys.argv[1:]:
        answer = {"status": status, "sf": sf, "value": sf, "design": design, "cost": cost}
        answer |= {"sensitivities": sensitivities, "warnings": [caveat] if caveat else []}
        print(json.dumps(answer | extras))
    else:
        print(f"SF = {sf:.6f}" + ("" if cost is None else f" at a cost of {cost:.6g}"))
        for name, value in design.items():
            print(f"  {name} = {value:.6g}, dSF/d{name} = {sensitivities[name]:.3g}")
    if caveat:
        sys.exit(f"warning: {caveat}")


def give_up(error: Exception) -> None:
    if "--json" in sys.argv[1:]:
        print(json.dumps({"status": "not_converged", "sf": None, "value": None, "design": None}))
    sys.exit(f"error: {error}")
