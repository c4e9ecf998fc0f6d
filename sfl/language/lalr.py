"""The LALR tables that Lark makes of the grammar.

Making them takes longer than reading ten models, so they are kept beside it, as plain data.
"""

import json
import zlib
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple


class Rule(NamedTuple):
    symbol: str  # on its left
    name: str  # of what it builds; one that starts with _ is spliced into its parent
    size: int  # symbols on its right
    parts: list[int | None]  # which of those it keeps, with None for an option that is left out
    optional: bool  # whether a single part stands for the whole


class Tables(NamedTuple):
    """A terminal goes by its own text, but for those that have patterns."""

    actions: list[dict[str, int | Rule]]  # by state and symbol: the next state, or a reduction
    literals: list[str]
    patterns: dict[str, str]


@cache
def tables() -> Tables:
    kept = json.loads(files("sfl.grammar").joinpath("tables.json").read_bytes())
    if kept["checksum"] != zlib.crc32(_grammar().encode()):
        kept = json.loads(generate())
    rules = [Rule(*rule) for rule in kept["rules"]]
    actions = [
        shifts | {terminal: rules[rule] for rule, ahead in reductions for terminal in ahead.split()}
        for shifts, reductions in kept["states"]
    ]
    return Tables(actions, kept["literals"], kept["patterns"])


def generate() -> str:
    """The text of grammar/tables.json, which is the same for the same grammar."""
    from lark import Lark

    lark = Lark(_grammar(), parser="lalr", lexer="basic")
    literals = {t.name: t.pattern.value for t in lark.terminals if t.pattern.type == "str"}
    patterns = {t.name: t.pattern.value for t in lark.terminals if t.pattern.type == "re"}
    table = lark.parse_interactive("").parser_state.parse_conf
    order, states = [table.start_state], []
    for state in order:  # breadth first, as Lark's own numbers change from run to run
        shifts, reductions = {}, dict[int, list[str]]()
        for symbol, (_, target) in sorted(table.states[state].items()):
            symbol = literals.get(symbol, symbol if symbol.isupper() else f"<{symbol}>")
            if isinstance(target, int):
                order += [] if target in order else [target]
                shifts[symbol] = order.index(target)
            else:
                reductions.setdefault(lark.rules.index(target), []).append(symbol)
        states.append([shifts, [[rule, " ".join(ahead)] for rule, ahead in reductions.items()]])
    sections = {
        "checksum": zlib.crc32(_grammar().encode()),
        "literals": sorted(literals.values()),
        "patterns": patterns,
        "rules": [_plain(rule) for rule in lark.rules],
        "states": states,
    }
    return json.dumps(sections, separators=(",", ":")).replace(",[{", ",\n[{") + "\n"


def _grammar() -> str:
    return files("sfl.grammar").joinpath("sfl.lark").read_text(encoding="utf-8")


def _plain(rule: Any) -> Rule:
    places = iter(range(len(rule.expansion)))
    gaps = rule.options.empty_indices or [False] * len(rule.expansion)
    parts = [None if gap else next(places) for gap in gaps]
    if not rule.options.keep_all_tokens:
        silent = {k for k, part in enumerate(rule.expansion) if part.is_term and part.filter_out}
        parts = [part for part in parts if part not in silent]
    symbol, optional = str(rule.origin.name), rule.options.expand1 and not rule.alias
    return Rule(f"<{symbol}>", str(rule.alias or symbol), len(rule.expansion), parts, optional)
