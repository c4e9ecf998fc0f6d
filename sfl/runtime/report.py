"""What a generated file prints."""

import json
import sys
from collections.abc import Sequence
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
    remarks: Sequence[str] = (),
    **extras: Any,
) -> None:
    """Print the answer as a summary, or with --json as JSON. Exit 1 if it is not to be trusted."""
    sf, gradient = found.sf if sf is None else sf, found.gradient if gradient is None else gradient
    design = dict(zip(space.names, found.design.tolist(), strict=True))
    sensitivities = dict(zip(space.names, gradient.tolist(), strict=True))
    cost = space.cost(found.design)
    if found.undecided > 1e-5:
        caveat = f"a probability of {found.undecided:.2g} lies where NLPs failed, or beyond STATES"
    status = "not_converged" if caveat else "converged"
    if "--json" in sys.argv[1:]:
        answer = {"status": status, "sf": sf, "value": sf, "design": design, "cost": cost}
        answer |= {"sensitivities": sensitivities, "warnings": [*filter(None, [caveat]), *remarks]}
        print(json.dumps(answer | extras))
    else:
        print(f"SF = {sf:.6f}" + ("" if cost is None else f" at a cost of {cost:.6g}"))
        for name, value in design.items():
            print(f"  {name} = {value:.6g}, dSF/d{name} = {sensitivities[name]:.3g}")
        for remark in remarks:
            print(f"warning: {remark}")
    if caveat:
        sys.exit(f"warning: {caveat}")


def give_up(error: Exception) -> None:
    if "--json" in sys.argv[1:]:
        print(json.dumps({"status": "not_converged", "sf": None, "value": None, "design": None}))
    sys.exit(f"error: {error}")
