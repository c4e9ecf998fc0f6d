"""Each page's models, commands and Python are run, in order, in one folder."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest
from support import ROOT

import sfl

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"```(sfl|console|python)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def found(pattern):
    return [text for page in PAGES for text in re.findall(pattern, page.read_text("utf-8"))]


def first_sf(text):
    line = re.search(r"^SF[ =]+([\d.]+)", text, re.MULTILINE)
    return line and float(line[1])


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_what_a_page_shows_works(page, sflc, tmp_path):
    def run(command):
        """sflc runs in process, which spares each command the imports."""
        command, _, redirect = command.partition(" > ")
        program, *arguments = shlex.split(command)
        if program == "python":
            return subprocess.check_output([sys.executable, *arguments], encoding="utf-8")
        code, printed, _ = sflc(*arguments)
        assert (program, code) == ("sflc", 0), command
        if redirect:
            (tmp_path / redirect).write_text(printed, "utf-8")
        return printed

    for kind, text in blocks(page):
        if kind == "sfl":
            model = sfl.parse(text)
            assert sfl.check(model).warnings == []
            assert sfl.evaluate(model, tol=1e-3).status == "converged"
        elif kind == "python":
            exec(text, {})
        else:
            for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n|\n)*)", text, re.MULTILINE):
                printed = run(command)
                if first_sf(shown) is not None:
                    assert first_sf(printed) == pytest.approx(first_sf(shown), abs=1e-3), command


@pytest.mark.parametrize("command", found(r"`sflc (\w+ \w+\.sfl[^`]*)`"))
def test_a_command_within_a_sentence_starts(command, sflc, tmp_path):
    """Such a one draws a picture, which may take minutes. So it is cut short, with exit code 1."""
    name, model, *options = shlex.split(command)
    shutil.copy(ROOT / "models" / model, tmp_path)
    code, printed, _ = sflc(name, model, *options, "--time-limit", "1")
    assert code in (0, 1) and "SF" in printed


def test_no_block_escapes_these_tests():
    assert set(found(r"```(\w+)\n")) <= {"sfl", "console", "python", "sh", "text", "toml"}
    lines = [line for block in found(r"(?s)```sh\n(.*?)```") for line in block.splitlines()]
    assert [line for line in lines if not line.startswith("make ")] == []


def test_make_has_the_targets_that_are_shown():
    targets = re.findall(r"(?m)^([\w-]+):", (ROOT / "Makefile").read_text("utf-8"))
    assert set(found(r"(?m)(?:^|`)make ([\w-]+)(?:`| +#)")) <= set(targets)


def test_the_readme_gives_the_sf_of_the_model_that_it_shows():
    (_, model), (_, console), *_ = blocks(ROOT / "README.md")
    assert sfl.evaluate(sfl.parse(model)).sf == pytest.approx(first_sf(console), abs=2e-4)


def test_the_tutorial_shows_the_bundled_model():
    (_, shown), *_ = blocks(ROOT / "docs" / "tutorial.md")
    assert shown == (ROOT / "models" / "cooler.sfl").read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([\w/.-]+)[#)]", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
