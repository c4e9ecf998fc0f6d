"""From a file or a string to a `Source` whose lines end in one way."""

import codecs
import os
import unicodedata

from sfl.errors import ModelError, Source, Span, UsageError
from sfl.language.limits import MAX_CHARACTERS

_MAX_BYTES = 4 * MAX_CHARACTERS  # UTF-8 takes up to four for a character


def read_file(path: str | os.PathLike[str]) -> Source:
    name = os.fspath(path)
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise UsageError(f"cannot read '{name}': {error.strerror}") from None
    except ValueError:
        raise UsageError(f"cannot read {name!r}: no file can have that name") from None
    if len(data) > _MAX_BYTES:
        raise _too_long(name)
    try:
        return read_text(data.decode(), name)
    except UnicodeDecodeError as error:
        raise _undecodable(data, error.start, name) from None


def read_text(text: str, name: str) -> Source:
    if len(text) > MAX_CHARACTERS:
        raise _too_long(name)
    return Source(name, _clean(text))


def _clean(text: str) -> str:
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)  # é is one name, however an editor composed it


def _too_long(name: str) -> ModelError:
    return ModelError(
        f"the model is longer than the limit of {MAX_CHARACTERS:,} characters",
        Span(Source(name, ""), 1, 1),
        "use sets and indices in place of statements that repeat",
    )


def _undecodable(data: bytes, offset: int, name: str) -> ModelError:
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    source = Source(name, _clean(data.decode("utf-16" if is_utf16 else "utf-8", "replace")))
    lines = _clean(data[:offset].decode()).split("\n")
    return ModelError(
        "the file is UTF-16, not UTF-8" if is_utf16 else f"byte 0x{data[offset]:02X} is not UTF-8",
        Span(source, len(lines), len(lines[-1]) + 1),
        "save the file with the encoding UTF-8",
    )
