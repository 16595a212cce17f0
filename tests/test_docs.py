"""The manual's commands run, and its generated pages are current."""

import contextlib
import io
import re
import runpy
import shlex
import shutil
import subprocess

import pytest

import wormfit
from examples import ROOT
from wormfit.cli.commands import COMMANDS

CODE_BLOCK = re.compile(r"(?:`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)  # any file name, the language, the code
NUMBER = re.compile(r"(?<![\w.])\d+(?:\.\d+)?")
PAGES = ["docs/tutorial.md", *(f"docs/recipes/{path.name}" for path in sorted((ROOT / "docs" / "recipes").iterdir()))]


def is_alike(shown, printed):
    """Return whether two lines have the same words, and numbers as close as another machine's draws would give."""
    if NUMBER.sub("#", shown).strip() != NUMBER.sub("#", printed).strip():
        return False
    return all(
        float(actual) == pytest.approx(float(expected), rel=0.04, abs=0 if "." in expected else 1)
        for expected, actual in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True)
    )


def run_script(path):
    """Run a Python file, and return the lines that it printed."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        runpy.run_path(str(path))
    return output.getvalue().splitlines()


def run_commands(cli, shell_code):
    """Run each `wormfit` line, check its status, and return the lines printed. .ci/run covers those that install."""
    printed = []
    for line in shell_code.splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["Rscript"] and shutil.which("Rscript"):
            assert "R0 is " in subprocess.run(words, check=True, capture_output=True, text=True).stdout
        if words[:1] == ["wormfit"]:
            outcome = cli(*words[1:])
            assert outcome.status == (3 if "# exits 3" in line else 0), (line, outcome.err)
            assert " failed" not in outcome.err or outcome.status
            printed += outcome.out.splitlines()
    return printed


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", *PAGES])
def test_the_commands_run_and_print_what_is_shown(page, cli, write, tmp_path):
    """A block that follows a file's name is written to that file, and a `text` block shows earlier output."""
    content = (ROOT / page).read_text()
    printed = []
    for file_name, language, code in CODE_BLOCK.findall(content):
        if file_name:
            write(file_name, code)
        if language == "python":
            printed += run_script(write("recipe.py", code))
        elif language == "sh":
            printed += run_commands(cli, code)
        elif language == "text":
            for shown in code.splitlines():
                assert any(is_alike(shown, line) for line in printed), (shown, printed)
    assert printed
    if page in PAGES:
        for path in re.findall(r"`(\w+/[\w/]+\.(?:png|svg|html|csv))`", content):
            assert (tmp_path / path).exists(), path


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                assert anchor in anchors_of(target), (page, anchor)


def test_the_model_pages_are_current():
    page_of = runpy.run_path(str(ROOT / "docs" / "generate.py"))["page_of"]
    for name in wormfit.available()["models"]:
        assert (ROOT / "docs" / "models" / f"{name}.md").read_text() == page_of(name), "run: python docs/generate.py"


def test_the_python_guide_lists_the_public_names():
    guide = (ROOT / "docs" / "python.md").read_text()
    assert set(re.findall(r"^\| `(\w+)", guide, re.MULTILINE)) == set(wormfit.__all__)


def test_the_api_reference_lists_the_public_names_in_order():
    assert re.findall(r"- (\w+)", (ROOT / "docs" / "api.md").read_text()) == wormfit.__all__


def test_every_public_name_can_be_imported():
    assert all(getattr(wormfit, name) for name in wormfit.__all__)


def test_the_manual_lists_the_commands():
    manual = (ROOT / "docs" / "commands.md").read_text()
    assert set(re.findall(r"^\| `([a-z][a-z0-9-]+)[ `]", manual, re.MULTILINE)) == set(COMMANDS)
