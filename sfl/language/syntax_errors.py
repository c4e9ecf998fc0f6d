"""Syntax errors in the user's terms, with the repair where it can be guessed."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from lark import Lark, Token

from sfl.errors import ModelError, Source, Span
from sfl.language.wording import either, suggestion

END = "_END"
RESERVED = {"in", "for", "if", "and", "or", "not", "inf", "cost", "budget", "reward"}

_EXAMPLES = {
    "model": 'model "Title"',
    "set": "set S = 1..5' or 'set S = {A, B}",
    "param": "param p = 2",
    "design": "design d in [0, 10] = 7",
    "control": "control z in [0, 10] = 1",
    "state": "state x in [0, 10] = 1",
    "uncertain": "uncertain t ~ normal(6, 1.5)",
    "correlation": "correlation a, b = 0.4",
    "let": "let y = 2*x' or 'let f(a) = 2*a",
    "equation": "equation label: a == b",
    "constraint": "constraint label: a <= b",
    "penalty": "penalty label: (x - 1)^2",
    "cost": "cost = 2*d",
    "budget": "budget = 16",
    "reward": "reward = 9",
}
_CLASSES = {
    "NAME": "a name",
    "NUMBER": "a number",
    "STRING": "text in quotes",
    END: "the end of the statement",
}
_OPERATORS = {"'+'", "'-'", "'*'", "'/'", "'^'", "'**'"}
_COMPARATORS = {"'=='", "'!='", "'<='", "'>='", "'<'", "'>'"}
_LOOKALIKES = {
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "−": "-",
    "–": "-",
    "×": "*",
    "÷": "/",
    "²": "^2",
    "³": "^3",
    "∞": "inf",
    "“": '"',
    "”": '"',
    "'": '"',
    "\N{NO-BREAK SPACE}": " ",
}


@dataclass(frozen=True)
class SyntaxErrors:
    source: Source
    lark: Lark

    def stray(self, character: str, line: int, column: int) -> ModelError:
        span = Span(self.source, line, column)
        if character == '"':
            return ModelError("this quote is never closed", span, "add '\"' before the line ends")
        plain = _LOOKALIKES.get(character)
        hint = f"write {plain!r} in its place" if plain else "remove it"
        code = f"U+{ord(character):04X} {unicodedata.name(character, '')}".rstrip()
        shown = repr(character) if character.isprintable() else code
        return ModelError(f"unexpected character {shown}", span, hint)

    def not_a_name(self, token: Token) -> ModelError:
        span = self._span(token)
        offset = next(
            offset
            for offset, character in enumerate(token)
            if not ("_" + character if offset else character).isidentifier()
        )
        return self.stray(token[offset], span.line, span.column + offset)

    def unopened(self, closer: Token) -> ModelError:
        hint = "remove it, or add the opening bracket"
        return ModelError(f"'{closer}' closes nothing", self._span(closer), hint)

    def unclosed(self, opener: Token, closer: str, found: Token | None = None) -> ModelError:
        hint = f"add the matching '{closer}'"
        if found is not None:
            hint += f" before or in place of the '{found}' at {found.line}:{found.column}"
        return ModelError(f"'{opener}' is never closed", self._span(opener), hint)

    def unexpected(self, statement: list[Token], position: int, accepted: set[str]) -> ModelError:
        """The error for `statement[position]`, where only the `accepted` terminals may stand."""
        token, span = statement[position], self._span(statement[position])
        if position == 0:
            return ModelError(f"a statement cannot start with '{token}'", span, _start(statement))
        expected = {self._describe(terminal) for terminal in accepted}
        if token in RESERVED and "a name" in expected and _used_as_name(statement, position):
            hint = f"choose another name, such as '{token}_'"
            return ModelError(f"'{token}' is a reserved word", span, hint)
        hint = _repair(statement, position, expected) or (
            f"the form is '{_EXAMPLES[statement[0]]}'"
        )
        found = _CLASSES[END] if token.type == END else f"'{token}'"
        summary = _summary(expected, _comparators(statement, position))
        return ModelError(f"expected {summary}, found {found}", span, hint)

    def _describe(self, terminal: str) -> str:
        return _CLASSES.get(terminal) or f"'{self.lark.get_terminal(terminal).pattern.value}'"

    def _span(self, token: Token) -> Span:
        column = token.end_column if token.type == END else token.column
        assert token.line and column
        return Span(self.source, token.line, column, max(len(token), 1))


def _summary(expected: set[str], comparators: set[str]) -> str:
    """What may come next, in few words."""
    if "a number" in expected:
        return "an expression"
    if "'+'" in expected:
        expected = expected - _OPERATORS - {"'('", "'['"} | {"an operator"}
    if expected >= _COMPARATORS:
        expected = expected - _COMPARATORS | comparators
    if _CLASSES[END] in expected:
        expected = expected - {_CLASSES["STRING"]}
    return either(sorted(expected))


def _comparators(statement: Sequence[Token], position: int) -> set[str]:
    """The comparators that make sense at `position`. Inside brackets, a condition takes any."""
    depth = sum((token in {"(", "["}) - (token in {")", "]"}) for token in statement[:position])
    if depth == 0 and statement[0] in {"equation", "constraint"}:
        return {"'=='"} if statement[0] == "equation" else {"'<='", "'>='"}
    return {"a comparison"}


def _used_as_name(statement: Sequence[Token], position: int) -> bool:
    """Whether a reserved word was meant as a name, and does not just follow a gap."""
    following = statement[position + 1]
    return (
        statement[position] in {"cost", "budget", "reward"}
        or following.type == END
        or following in {"=", "~", ":", ",", "in", ")", "]", "}", "*", "/", "^"}
    )


def _start(statement: Sequence[Token]) -> str:
    first, second = statement[:2]
    if first.type == "NAME":
        if second == "=" and first.lower() not in _EXAMPLES:
            return f"write 'param {first} = ...' for a constant, or 'let {first} = ...'"
        if nearest := suggestion(first, _EXAMPLES):
            return nearest
        if second.type == "NAME":
            return f"start it with {either(list(_EXAMPLES))}"
    return "indent the line if it continues the one before"


def _repair(statement: Sequence[Token], position: int, expected: set[str]) -> str | None:
    previous, token = statement[position - 1], statement[position]
    if token in _EXAMPLES and token.line != previous.line and token.column != 1:
        return "an indented line continues the one before: remove the indentation"
    if token == "=" and "'=='" in expected:
        following = statement[position + 1]
        if following in {"<", ">"}:
            return f"write '{following}=' in place of '={following}'"
        if "'<='" in _comparators(statement, position):
            return "write '<=' or '>=', or make it an 'equation' with '=='"
        return "write '==' in place of '='"
    if token in {"==", ":"} and "'='" in expected:
        return f"write '=' in place of '{token}'"
    if token == "=" and "'~'" in expected:
        return "write '~' in place of '='"
    if token.type == END and "a number" in expected:
        return "complete the expression, or indent the next line if it continues this one"
    starts_operand = token.type in {"NAME", "NUMBER"} or token == "("
    colon_is_implied = statement[1].type == "COLON" and not statement[1]
    if colon_is_implied and statement[2].type == "NAME":
        follows_label = position == 3 and starts_operand
        if follows_label or (token == "in" and statement[3] == "["):
            return f"if '{statement[2]}' is a label, put ':' between it and what must hold"
    if starts_operand and "'*'" in expected:
        if "','" in expected and previous.end_pos != token.start_pos:
            return f"put ',' or an operator before '{token}'"
        if _CLASSES[END] in expected and previous.end_pos != token.start_pos:
            return f"put an operator such as '*' before '{token}', or quotes around a description"
        return f"to multiply, write '{previous}*{token}'"
    return None
