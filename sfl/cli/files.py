"""Output files: checked before the work, and replaced whole or not at all."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from sfl.api.pictures import shown_parameters
from sfl.errors import UsageError
from sfl.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_output(path: Path | None, source: str) -> None:
    if path is None:
        return
    with _writing(path):
        if path.is_dir():
            raise UsageError(f"cannot write '{path}': it is a folder")
        if path.exists() and Path(source).exists() and path.samefile(source):
            raise UsageError(f"cannot write '{path}': it is the model itself")
        if path.is_file() or not path.exists():
            tempfile.TemporaryFile(dir=path.resolve().parent).close()


def check_plot(path: Path | None, source: str, model: Model, parameters: str = "") -> None:
    if path is not None and path.suffix.lower() not in (".png", ".svg"):
        raise UsageError(f"cannot write '{path}': the name of a plot must end in .png or .svg")
    if path is None and parameters:
        raise UsageError("--parameters says what --plot shows, so add --plot FILE")
    check_output(path, source)
    shown_parameters(model, parameters)


def write_plot(path: Path, figure: "Figure") -> None:
    from sfl.output.plots.style import as_bytes

    write_file(path, as_bytes(figure, path.suffix.lower().lstrip(".")))


def write_file(path: Path, content: bytes) -> None:
    with _writing(path):
        if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
            path.write_bytes(content)
            return
        target = path.resolve()
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".sflc") as folder:
            draft = Path(folder, target.name)
            draft.write_bytes(content)
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UsageError(f"cannot write '{path}': {error.strerror}") from None
