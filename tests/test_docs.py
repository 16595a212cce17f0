"""The manual's commands run, and its generated pages are current."""

import contextlib
import io
import re
import runpy
import shlex

import pytest

import wormfit
from examples import ROOT
from wormfit.cli.main import COMMANDS

BLOCK = re.compile(r"(?:`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


NUMBER = re.compile(r"(?<![\w.])\d+(?:\.\d+)?")
PAGES = ["docs/tutorial.md", *(f"docs/recipes/{path.name}" for path in sorted((ROOT / "docs" / "recipes").iterdir()))]


def is_alike(shown, printed):
    """The same words, with numbers that differ by no more than another machine's draws would."""
    if NUMBER.sub("#", shown).strip() != NUMBER.sub("#", printed).strip():
        return False
    pairs = zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True)
    return all(float(b) == pytest.approx(float(a), rel=0.04, abs=0 if "." in a else 1) for a, b in pairs)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", *PAGES])
def test_the_commands_run_and_print_what_is_shown(page, cli, write, tmp_path):
    """A block after a file's name is written there. Each `wormfit` line is run; .ci/run covers those that install."""
    printed, content = [], (ROOT / page).read_text()
    for name, language, text in BLOCK.findall(content):
        if name:
            write(name, text)
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as output:
                runpy.run_path(str(write("recipe.py", text)))
            printed += output.getvalue().splitlines()
        for line in text.splitlines():
            if language == "text":
                assert any(is_alike(line, each) for each in printed), (line, printed)
            elif language == "sh" and (words := shlex.split(line, comments=True))[:1] == ["wormfit"]:
                outcome = cli(*words[1:])
                assert outcome.status == (3 if "# exits 3" in line else 0), (line, outcome.err)
                assert " failed" not in outcome.err or outcome.status
                printed += outcome.out.splitlines()
    assert printed
    for path in re.findall(r"`(\w+/[\w/]+\.(?:png|html|csv))`", content) if page in PAGES else ():
        assert (tmp_path / path).exists(), path


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in {re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings}, (page, anchor)


def test_new_does_not_write_over_anything(cli):
    assert (cli("new", "mine").status, cli("new", "mine").status) == (0, 2)


def test_the_model_pages_are_current():
    page_of = runpy.run_path(str(ROOT / "docs" / "generate.py"))["page_of"]
    for name in wormfit.available()["models"]:
        assert (ROOT / "docs" / "models" / f"{name}.md").read_text() == page_of(name), "run: python docs/generate.py"


def test_the_api_and_the_commands_are_those_of_the_docs():
    api, commands = ((ROOT / "docs" / page).read_text() for page in ("python.md", "commands.md"))
    assert set(re.findall(r"^\| `(\w+)", api, re.MULTILINE)) == set(wormfit.__all__)
    assert re.findall(r"- (\w+)", (ROOT / "docs" / "api.md").read_text()) == wormfit.__all__
    assert all(getattr(wormfit, name) for name in wormfit.__all__)
    assert set(re.findall(r"^\| `([a-z][a-z0-9-]+)[ `]", commands, re.MULTILINE)) == set(COMMANDS)
