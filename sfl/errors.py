"""The two ways a request can be wrong: a bad model, or a bad call."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Source:
    """A model's text, and the name that messages call it by."""

    name: str
    text: str = field(repr=False)


@dataclass(frozen=True)
class Span:
    """A stretch of one line of a source. Lines and columns count from 1."""

    source: Source
    line: int
    column: int
    length: int = 1


class ModelError(Exception):
    """A mistake in a model. It prints as the place, the marked line and a hint."""

    def __init__(self, message: str, span: Span, hint: str) -> None:
        super().__init__(message, span, hint)
        self.message = message
        self.hint = hint
        self.file = span.source.name
        self.line = span.line
        self.column = span.column
        self._span = span

    def __str__(self) -> str:
        text = self._span.source.text.split("\n")[self.line - 1]
        start = len(text[: self.column - 1].expandtabs(4))
        gutter = f"{self.line:>5} | "
        return "\n".join(
            [
                f"{self.file}:{self.line}:{self.column}: error: {self.message}",
                (gutter + text.expandtabs(4)).rstrip(),
                "| ".rjust(len(gutter)) + " " * start + "^" * max(self._span.length, 1),
                f"help: {self.hint}",
            ]
        )


class UsageError(ValueError):
    """A mistake in a call: an unknown name, an impossible value, options that do not combine."""
