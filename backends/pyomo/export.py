"""A Pyomo model as a file for GAMS, or for a solver that reads AMPL's .nl format."""

import re
import unicodedata
from collections.abc import Sequence
from io import StringIO
from typing import Any

from pyomo.core import Var
from pyomo.opt import WriterFactory
from pyomo.repn.plugins.nl_writer import NLWriter

from sfl.codegen.printer import one_line

_LONGEST_NAME = 60  # GAMS takes 63 characters, and the writer may add three

# GAMS's reserved words and built-in names that could be a whole label, and the writer's own.
_TAKEN = frozenset(
    """abort abs acronym acronyms alias all and arccos arcsin arctan assign beta binary break card
    ceil continue cos cosh diag display do else elseif endfor endif endloop endwhile entropy eps eq
    eqv equation equations errorf execute execute_load execute_loaddc execute_loadpoint
    execute_unload execute_unloaddi exp fact file files floor for frac free function functions
    gamma ge gt if imp inf integer le log log10 log2 logic loop lt max maximizing min minimizing mod
    model models na ne negative no nonnegative normal not option options or ord parameter
    parameters pi poly positive power procedure procedures prod put put_utility putclear putclose
    puthd putpage puttl repeat round sameas sand scalar scalars semicont semiint set sets sigmoid
    sign sin singleton sinh smax smin solve sor sos1 sos2 sqr sqrt sum system table tables tan tanh
    then trunc undf uniform until using variable variables while xor yes
    gams_model gams_objective modelstat solvestat objest objval numvar numequ numdvar numnz etsolve
    """.split()  # noqa: SIM905
)


def as_gams(model: Any, notes: Sequence[str]) -> str:
    text = StringIO()
    text.writelines(f"* {_ascii(note)}".rstrip() + "\n" for note in notes)
    names = _GamsNames()
    designs = [
        names(variable) for variable in model.component_data_objects(Var, descend_into=False)
    ]
    WriterFactory("gams")(model, text, None, {"labeler": names, "warmstart": True})
    text.write(f"display {', '.join(f'{name}.l' for name in ['GAMS_OBJECTIVE', *designs])};\n")
    return text.getvalue()


def as_nl(model: Any, notes: Sequence[str]) -> str:
    """The format has no names, and no room for notes but the title. Both go into comments."""
    text = StringIO()
    model.name = _ascii(notes[0]).replace("#", "")[:60]
    # The writer's presolve and scaling would change the variables that a user looks for.
    NLWriter().write(
        model,
        text,
        StringIO(),
        StringIO(),
        symbolic_solver_labels=True,
        linear_presolve=False,
        scale_model=False,
    )
    return text.getvalue()


class _GamsNames:
    """ASCII names that differ in more than their case, with the model's own at the end."""

    def __init__(self) -> None:
        self._taken = set(_TAKEN)
        self._given: dict[str, str] = {}

    def __call__(self, component: Any) -> str:
        if component.name not in self._given:
            self._given[component.name] = self._new(component.name)
        return self._given[component.name]

    def _new(self, original: str) -> str:
        spelled = "".join(map(_spelled, original))
        stem = re.sub(r"\W+", "_", spelled)[-_LONGEST_NAME:].lstrip("_0123456789")
        name, count = stem, 1
        while self._taken & _forms(name):
            count += 1
            name = f"{stem[-(_LONGEST_NAME - len(str(count))) :]}_{count}".lstrip("_0123456789")
        self._taken |= _forms(name)
        return name


def _forms(name: str) -> set[str]:
    """The writer adds these endings to the name of an inequality."""
    return {name.lower() + ending for ending in ("", "_lo", "_hi")}


def _spelled(character: str) -> str:
    """θ is theta, and é is e."""
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    words = unicodedata.name(character, "x").split()
    return plain or (words[-1].lower() if "SMALL" in words else words[-1].title())


def _ascii(text: str) -> str:
    return one_line(text).encode("ascii", "backslashreplace").decode()
