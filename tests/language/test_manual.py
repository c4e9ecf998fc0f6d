"""The models that the manual shows are valid."""

import re
from pathlib import Path

from sfl.language import parse

MANUAL = Path(__file__).parents[2] / "docs" / "language.md"


def test_each_model_in_the_manual_is_valid():
    models = re.findall(r"```sfl\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)
    assert models
    for model in models:
        parse(model)
