"""One file out of printed source and the definitions that it needs from real modules."""

import ast
import inspect
import subprocess
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from types import ModuleType

from ruff import find_ruff_bin

from sfl.codegen.printer import one_line

_RUFF = ("--isolated", "--no-cache", "--quiet", "--line-length=100", "--target-version=py311")


@dataclass(frozen=True)
class _Definition:
    name: str
    uses: frozenset[str]
    text: str


class Library:
    """The top-level definitions of some modules, which may import each other's by name."""

    def __init__(self, modules: Sequence[ModuleType]) -> None:
        self.imports: list[str] = []
        self.names: set[str] = set()
        self._sections: list[tuple[str, list[_Definition]]] = []
        for module in modules:
            source = inspect.getsource(module)
            lines, (docstring, *body) = source.split("\n"), ast.parse(source).body
            definitions, end = [], docstring.end_lineno
            for node in body:
                # From the end of the previous statement, to take comments and decorators along.
                text, end = "\n".join(lines[end : node.end_lineno]), node.end_lineno
                if isinstance(node, ast.Import | ast.ImportFrom):
                    self.names |= {alias.asname or alias.name for alias in node.names}
                    if not (getattr(node, "module", None) or "").startswith("sfl."):
                        self.imports.append(text.strip())
                else:
                    definitions.append(_Definition(_defined(node), _used(node), text))
            self.names |= {definition.name for definition in definitions}
            self._sections.append((str(module.__doc__).split("\n")[0], definitions))

    def needed_by(self, source: str) -> Iterable[str]:
        """The definitions that `source` uses, directly or not, under their modules' headings."""
        uses = {d.name: d.uses for _, definitions in self._sections for d in definitions}
        needed: set[str] = set()
        pending = set(_used(ast.parse(source))) - set(map(_defined, ast.parse(source).body))
        while pending := (pending & uses.keys()) - needed:
            needed |= pending
            pending = set().union(*(uses[name] for name in pending))
        for title, definitions in self._sections:
            if kept := [definition.text for definition in definitions if definition.name in needed]:
                yield heading(title)
                yield from kept


def heading(title: str) -> str:
    return f"\n\n# ---- {one_line(title)}\n"


def tidy(source: str) -> str:
    """Drop the imports that are not used, sort the rest, and lay the file out."""
    for command in (("check", "--select=F401,F811,I", "--fix-only"), ("format",)):
        run = [find_ruff_bin(), *command, *_RUFF, "-"]
        source = subprocess.run(
            run, input=source.encode(), capture_output=True, check=True
        ).stdout.decode()
    return source


def _defined(node: ast.stmt) -> str:
    match node:
        case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
            return name
        case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
            return name
    return ""


def _used(node: ast.AST) -> frozenset[str]:
    return frozenset(name.id for name in ast.walk(node) if isinstance(name, ast.Name))
