"""What the commands return. The fields are those of the JSON."""

from collections.abc import Mapping
from dataclasses import InitVar, dataclass, field
from typing import Literal

from sfl.output.tables import Shown, Table, approximate

_REGIONS = {
    "proved": "proved convex",
    "probed": "probed, not proved convex",
    "unknown": "not proved convex",
    "refuted": "not convex",
}
_METHODS = {"nested": "by nested bounds", "lines": "along lines"}


@dataclass(frozen=True)
class Summary(Shown):
    """The size of a model."""

    title: str
    designs: int
    uncertain: int
    controls: int
    states: int
    equations: int
    constraints: int
    degrees_of_freedom: int  # that operators have at each point
    warnings: list[str]

    def _tables(self) -> list[Table]:
        counts = {
            "designs": self.designs,
            "uncertain parameters": self.uncertain,
            "controls": self.controls,
            "states": self.states,
            "equations": self.equations,
            "constraints": self.constraints,
            "degrees of freedom": self.degrees_of_freedom,
        }
        return [Table([(name, str(count)) for name, count in counts.items()], numbers=(1,))]


@dataclass(frozen=True)
class Verification(Shown):
    """SF by plain sampling, beside the value that `evaluate` gives."""

    sf: float | None
    interval: list[float]  # at 95 %
    samples: int
    failed_solves: int
    agrees: bool | None  # None if either value is too rough to say
    evaluated: float
    evaluated_error: float | None
    seconds: float
    warnings: list[str]

    def _tables(self) -> list[Table]:
        sampled = "-" if self.sf is None else f"{self.sf:.5f}"
        failures = f", {self.failed_solves:,} undecided" if self.failed_solves else ""
        facts = [
            ("sampled", "{}, from {:.5f} to {:.5f} at 95 %".format(sampled, *self.interval)),
            ("evaluated", approximate(self.evaluated, self.evaluated_error)),
            ("agrees", {True: "yes", False: "no", None: "cannot say"}[self.agrees]),
            ("work", f"{self.samples:,} samples{failures}, {self.seconds:.1f} s"),
        ]
        return [Table(facts)]


@dataclass(frozen=True)
class Result(Shown):
    """A design and its stochastic flexibility."""

    status: Literal["converged", "not_converged", "infeasible"]
    metric: str
    value: float
    sf: float
    error: float | None
    design: dict[str, float]
    cost: float | None
    sensitivities: dict[str, float | None]
    convexity: Literal["proved", "probed", "unknown", "refuted"]
    strategy: str
    integration: list[str]
    backend: str
    iterations: list[dict[str, float]] = field(repr=False)
    solves: int
    seconds: float
    warnings: list[str]
    descriptions: InitVar[Mapping[str, str]] = {}  # of the designs and the cost, for the tables

    def __post_init__(self, descriptions: Mapping[str, str]) -> None:
        object.__setattr__(self, "descriptions", descriptions)

    def _tables(self) -> list[Table]:
        describe: Mapping[str, str] = vars(self)["descriptions"]
        steps = f"{len(self.iterations)} iterations, " if len(self.iterations) > 1 else ""
        facts = [
            ("SF", approximate(self.sf, self.error)),
            ("status", self.status.replace("_", " ")),
            ("region", _REGIONS[self.convexity]),
            (
                "method",
                ", ".join(
                    [
                        f"{self.strategy} on {self.backend}",
                        *map(_METHODS.__getitem__, self.integration),
                    ]
                ),
            ),
            ("work", f"{steps}{self.solves:,} solves, {self.seconds:.1f} s"),
        ]
        if self.cost is not None:
            facts.insert(1, ("cost", f"{self.cost:.6g} {describe.get('cost', '')}".strip()))
        designs = [
            (name, f"{value:.6g}", "-" if slope is None else f"{slope:.3g}", describe.get(name, ""))
            for (name, value), slope in zip(
                self.design.items(), self.sensitivities.values(), strict=True
            )
        ]
        header = ("design", "value", "dSF/dd", "")
        return [Table(facts), *([Table(designs, header, numbers=(1, 2))] if designs else [])]
