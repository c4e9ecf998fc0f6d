"""From text to statements. The grammar defines the syntax; the layout of lines is settled here."""

import re
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.resources import files
from typing import Any

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken

from sfl.errors import Source, Span
from sfl.language import syntax
from sfl.language.limits import MAX_DEPTH, too_deep
from sfl.language.syntax_errors import END, RESERVED, SyntaxErrors

_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_LABELLED = {"equation", "constraint", "penalty"}


@cache
def _lark() -> Lark:
    grammar = files("sfl.grammar").joinpath("sfl.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", lexer="basic", propagate_positions=True)


def parse_statements(source: Source) -> list[syntax.Node]:
    errors = SyntaxErrors(source, _lark())
    parser: Any = _lark().parse_interactive(source.text)  # Lark gives its methods no types
    for statement in _statements(parser.lexer_thread.lex(parser.parser_state), errors):
        for position, token in enumerate(statement):
            if token.isidentifier() and token not in RESERVED and "NAME" in parser.choices():
                token.type = "NAME"
            try:
                parser.feed_token(token)
            except UnexpectedToken:
                raise errors.unexpected(statement, position, parser.accepts()) from None
    lines = source.text.split("\n")
    return [_node(tree, source, lines, 0) for tree in parser.feed_token(Token("$END", "")).children]


def _statements(tokens: Iterable[Token], errors: SyntaxErrors) -> Iterator[list[Token]]:
    """Group tokens by statement: an unindented line starts one, unless a bracket is open."""
    statement: list[Token] = []
    brackets: list[Token] = []
    try:
        for token in tokens:
            if token.column == 1 and statement and not brackets:
                yield _completed(statement)
                statement = []
            if token.type == "NAME" and not token.isidentifier():
                raise errors.not_a_name(token)
            if token in _CLOSERS:
                brackets.append(token)
            elif token in _CLOSERS.values():
                if not brackets:
                    raise errors.unopened(token)
                opener = brackets.pop()
                if token != _CLOSERS[opener]:
                    raise errors.unclosed(opener, _CLOSERS[opener], found=token)
            statement.append(token)
    except UnexpectedCharacters as error:
        raise errors.stray(error.char, error.line, error.column) from None
    if brackets:
        raise errors.unclosed(brackets[-1], _CLOSERS[brackets[-1]])
    if statement:
        yield _completed(statement)


def _completed(statement: list[Token]) -> list[Token]:
    """Add the tokens that go without saying. Their text is empty."""
    keyword, *rest = statement
    # One token of lookahead cannot tell the label in `c[S]: ...` from the operand in `c[1] <= 2`.
    if keyword in _LABELLED and ":" not in rest:
        rest.insert(0, Token.new_borrow_pos("COLON", "", keyword))
    return [keyword, *rest, Token.new_borrow_pos(END, "", statement[-1])]


def _node(tree: Tree[Token] | Token | None, source: Source, lines: list[str], depth: int) -> Any:
    """The node named after the rule of `tree`. A rule that has none gives a tuple of its parts."""
    if not isinstance(tree, Tree):
        return None if tree is None else _unquoted(tree)
    node = getattr(syntax, tree.data.title(), None)
    if node is None:
        return tuple(_node(child, source, lines, depth) for child in tree.children)
    at = tree.meta
    end = at.end_column if at.end_line == at.line else len(lines[at.line - 1].rstrip()) + 1
    span = Span(source, at.line, at.column, end - at.column)
    if depth > MAX_DEPTH:
        raise too_deep(span)
    parts = [_node(child, source, lines, depth + 1) for child in tree.children]
    return node(span, tuple(parts)) if issubclass(node, syntax.Series) else node(span, *parts)


def _unquoted(token: str) -> str:
    return re.sub(r'\\(["\\])', r"\1", token[1:-1]) if token.startswith('"') else str(token)
