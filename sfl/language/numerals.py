"""Numbers as spreadsheets write them, with a decimal point or comma, and perhaps in groups."""

import re
from collections.abc import Iterable

_FORMS = {
    mark: re.compile(
        rf"""[+-]? (?= [{mark}]? \d )
        ( \d* | (?! .* [eE] ) [1-9]\d{{0,2}} (?P<gap> [{other} '’] ) \d{{3}} ( (?P=gap) \d{{3}} )* )
        ( [{mark}] \d* )? ( [eE] [+-]? \d+ )?""",
        re.ASCII | re.VERBOSE,
    )
    for mark, other in (".,", ",.")
}


def readings(cell: str) -> dict[str, str]:
    """By each decimal mark that suits it, the number in `cell` as a model would write it."""
    cell = cell.replace("−", "-").replace("–", "-")
    return {
        mark: (cell.replace(match["gap"], "") if match["gap"] else cell).replace(",", ".")
        for mark, form in _FORMS.items()
        if (match := form.fullmatch(cell))
    }


def whole(cell: str) -> str:
    """Some programs write 7 as 7.0."""
    return re.sub(r"(?<=\d)[.,]00?$", "", cell)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those that some of the cells can only be read with."""
    return {mark for found in map(readings, cells) if len(found) == 1 for mark in found}


def settled(sign: str, marks: set[str], column: Iterable[str]) -> str | None:
    """The decimal mark, if the `marks` in use leave no doubt about the `sign` in 1,234 or 1.234.

    It is taken to group thousands only if the `column` shows such groups elsewhere.
    """
    if len(marks) != 1:
        return None
    [mark] = marks
    is_shown = (sign in cell and list(readings(cell)) == [mark] for cell in column)
    return mark if sign == mark or any(is_shown) else None
