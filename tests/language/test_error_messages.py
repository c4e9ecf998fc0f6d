"""Each bad model in golden/errors gives the message beside it. UPDATE_GOLDEN=1 rewrites those."""

import os
from pathlib import Path

import pytest

from sfl.errors import ModelError
from sfl.language import load

GOLDEN = Path(__file__).parents[1] / "golden" / "errors"


@pytest.mark.parametrize("model", sorted(GOLDEN.glob("*.sfl")), ids=lambda path: path.stem)
def test_bad_model_gives_its_message(model, monkeypatch):
    monkeypatch.chdir(GOLDEN)
    with pytest.raises(ModelError) as caught:
        load(model.name)
    expected = model.with_suffix(".txt")
    if os.environ.get("UPDATE_GOLDEN"):
        expected.write_text(f"{caught.value}\n", encoding="utf-8")
    assert f"{caught.value}\n" == expected.read_text(encoding="utf-8")
