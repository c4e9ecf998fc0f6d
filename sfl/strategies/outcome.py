"""What a strategy found."""

from dataclasses import dataclass, replace
from typing import Literal

from sfl.integration.estimate import Convexity
from sfl.runtime.quadrature import Array

Status = Literal["converged", "not_converged", "infeasible"]


@dataclass(frozen=True)
class Outcome:
    status: Status
    strategy: str
    methods: frozenset[str]  # of integration
    design: Array
    sf: float
    error: float | None
    gradient: Array
    convexity: Convexity
    warnings: tuple[str, ...] = ()
    iterations: tuple[tuple[float, float], ...] = ()  # lower and upper bounds on the best SF

    def warning(self, *warnings: str) -> "Outcome":
        return replace(self, warnings=(*self.warnings, *warnings))

    def unfinished(self, reason: str) -> "Outcome":
        return replace(self.warning(reason), status="not_converged")
