"""The layout, and the package as it is shipped."""

import ast
import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from support import ROOT

# Each part may import only those before it.
LAYERS = [
    *("errors", "functions", "probability", "model", "metrics", "language", "options", "nlp"),
    "intervals",
    *(
        "runtime",
        "codegen",
        "backend",
        "cluster",
        "plant",
        "formulations",
        "solving",
        "margins",
        "integration",
    ),
    *("strategies", "analyses", "output", "api", "cli"),
]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[0] == "sfl":
            package = node.module.split(".")[1:2]
            yield from package or (alias.name for alias in node.names)


def test_imports_run_one_way():
    for path in ROOT.glob("sfl/**/*.py"):
        part = path.relative_to(ROOT / "sfl").parts[0].removesuffix(".py")
        if not part.startswith("__"):
            assert set(imported_parts(path)) <= set(LAYERS[: LAYERS.index(part) + 1]), path


def test_what_generated_files_carry_stands_alone():
    for path in [*ROOT.glob("sfl/runtime/*.py"), *ROOT.glob("backends/*/library.py")]:
        assert set(imported_parts(path)) <= {"runtime"}, path


def test_backends_know_no_strategy():
    for path in ROOT.glob("backends/**/*.py"):
        assert set(imported_parts(path)) <= set(LAYERS[: LAYERS.index("backend") + 1]), path


def test_the_wheel_holds_one_package_and_works_outside_the_checkout(tmp_path):
    source, target = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info"))
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
        wheel.extractall(target)
    assert shipped == {
        f"{prefix}{path.relative_to(ROOT).as_posix()}"
        for prefix, folders in (("", ["sfl"]), ("sfl/", ["backends", "grammar", "models"]))
        for folder in folders
        for path in (ROOT / folder).rglob("*.*")
        if path.suffix != ".pyc"
    }

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(target)}
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, env=environment)

    assert str(target).encode() in python("-c", "import sfl.models; print(sfl.models.__file__)")
    (tmp_path / "m.sfl").write_bytes(python("-m", "sfl", "examples", "small_design"))
    answer = json.loads(python("-m", "sfl", "solve", "m.sfl", "--json"))
    assert answer["sf"] == pytest.approx(0.99929093, abs=3e-4)
