"""Each page's models, commands and Python are run, in order, in one folder."""

import re
import shlex
import subprocess
import sys

import pytest
from support import ROOT

import sfl

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"```(sfl|console|python)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def first_sf(text):
    found = re.search(r"^SF[ =]+([\d.]+)", text, re.MULTILINE)
    return found and float(found[1])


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
            assert sfl.check(sfl.parse(text)).warnings == []
        elif kind == "python":
            exec(text, {})
        else:
            for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n|\n)*)", text, re.MULTILINE):
                printed = run(command)
                if first_sf(shown) is not None:
                    assert first_sf(printed) == pytest.approx(first_sf(shown), abs=1e-3), command


def test_the_tutorial_shows_the_bundled_model():
    (_, shown), *_ = blocks(ROOT / "docs" / "tutorial.md")
    assert shown == (ROOT / "models" / "cooler.sfl").read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([\w/.-]+)[#)]", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
