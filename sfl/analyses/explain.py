"""What limits a design: the SF won by dropping each constraint or bound, or knowing a parameter."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sfl.analyses import binding, variants
from sfl.analyses.gains import SLIGHT, Baseline, Enclosure, Gain
from sfl.analyses.returns import Return, returns
from sfl.model import Model
from sfl.solving.run import Run

GREED = 3  # a variant may take this many times its even share of the time left
BASE_TIME, SAMPLE_TIME = 0.8, 0.5  # shares of the time left
MOST_NAMED = 4  # entries in one warning


@dataclass
class Entry:
    """One change to the model. Until it is rated, its gain is all that it could be."""

    name: str
    description: str
    variant: Callable[[], Model]
    relaxes: bool
    gain: Gain
    ceiling: float = 1.0  # on what it can win without another branch of the solutions
    hurried: bool = False  # whether its last rating was cut short

    @property
    def other_branch(self) -> bool:
        return self.gain.amount.lower > self.ceiling


@dataclass(frozen=True)
class Findings:
    """Each list has its largest gain first."""

    converged: bool
    sf: Enclosure
    constraints: list[Entry]
    bounds: list[Entry]
    parameters: list[Entry]
    designs: list[Return]
    warnings: list[str]


def explain(model: Model, run: Run) -> Findings:
    model, tol = replace(model, penalties=()), run.options.tol
    baseline = Baseline(model, run)
    with _turn(run, "the design", BASE_TIME):
        baseline.rate()
    warnings, cut_short = baseline.warnings, run.stopped
    if cut_short and not any(cut_short in warning for warning in warnings):
        warnings.append(f"{cut_short} before SF was known")

    def entry(name: str, about: str, variant: Callable[[], Model], relaxes: bool) -> Entry:
        unrated = Gain(baseline.unrated(relaxes), "the run was interrupted")
        return Entry(name, about, variant, relaxes, unrated)

    constraints = [
        entry(label, about, partial(variants.without_constraint, model, label), relaxes=True)
        for label, about in {r.label: r.description for r in model.constraints}.items()
    ]
    parameters = [
        entry(u.name, u.description, partial(variants.knowing, model, u), relaxes=False)
        for u in (*model.uncertain, *model.discrete)
    ]
    bounds = {
        b: entry(b.name, b.variable.description, partial(variants.without_bound, model, b), True)
        for b in variants.finite_bounds(model)
    }
    _rate(baseline, [*constraints, *parameters], run, later=len(bounds))
    limiting = _limiting(baseline, bounds, run)
    _rate(baseline, limiting, run)
    entries = [*constraints, *parameters, *limiting]
    # Those that outran their share get the time that the others have left.
    _rate(baseline, [e for e in entries if e.hurried], run)

    warnings += _warnings(entries)
    return Findings(
        not (cut_short or run.interrupted or any(e.gain.trouble for e in entries))
        and baseline.sf.error <= tol,
        baseline.sf,
        _ranked(constraints),
        _ranked([e for e in limiting if e.gain.trouble or e.gain.amount.lower > 0]),
        _ranked(parameters),
        returns(model, baseline.gradient, SLIGHT * tol),
        warnings,
    )


def _rate(baseline: Baseline, entries: Sequence[Entry], run: Run, later: int = 0) -> None:
    """Whatever stops one entry spares the others. Time is kept for so many `later` ones."""
    for rank, entry in enumerate(entries):
        if run.interrupted:
            return
        gain = None
        with _turn(run, entry.name, GREED / (len(entries) - rank + later + GREED - 1)):
            gain = baseline.gain(entry.variant(), entry.relaxes)
        entry.hurried = bool(run.stopped)
        if gain and (not gain.trouble or gain.amount.error <= entry.gain.amount.error):
            entry.gain = gain
        elif run.stopped:
            entry.gain = replace(entry.gain, trouble=run.stopped)


def _limiting(baseline: Baseline, bounds: dict[variants.Bound, Entry], run: Run) -> list[Entry]:
    """Without the bounds that hold the plant back too seldom to win the tolerance."""
    resolution = max(run.options.tol, binding.FINEST)
    if baseline.unrated(relaxes=True).error > SLIGHT * run.options.tol and not run.interrupted:
        with _turn(run, "the bounds", SAMPLE_TIME):
            for part in baseline.parts:
                design = np.array([d.value for d in part.designs], dtype=float)
                for bound, most in binding.ceilings(part, design, resolution, run).items():
                    bounds[bound].ceiling = most
    return [entry for entry in bounds.values() if entry.ceiling > resolution]


def _ranked(entries: Sequence[Entry]) -> list[Entry]:
    return sorted(entries, key=lambda entry: -entry.gain.amount.value)


def _warnings(entries: Sequence[Entry]) -> Iterator[str]:
    troubled = defaultdict(list)
    for entry in entries:
        if entry.gain.trouble:
            troubled[entry.gain.trouble].append(entry.name)
        if entry.other_branch:
            yield (
                f"dropping the {entry.name} opens another branch of solutions, which may not be "
                f"physical; on the present one it wins at most {entry.ceiling:.2g}"
            )
    for trouble, names in troubled.items():
        rest = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
        yield f"the gain of {', '.join(names[:MOST_NAMED])}{rest} is not converged: {trouble}"


@contextmanager
def _turn(run: Run, name: str, share: float) -> Iterator[None]:
    run.stopped, run.heading, run.stage = "", f"{name}: ", "evaluating"
    with run.bounded(share):
        yield
