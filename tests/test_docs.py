"""The manual's commands run, and its generated pages are current."""

import re
import runpy
import shlex

import pytest

import wormfit
from examples import ROOT
from wormfit.cli.main import COMMANDS

BLOCK = re.compile(r"(?:`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", pytest.param("docs/tutorial.md", marks=pytest.mark.slow)])
def test_the_commands_run(page, cli, write):
    """A block after a file's name is written there. Each `wormfit` line is run; .ci/run covers those that install."""
    commands = 0
    for name, language, text in BLOCK.findall((ROOT / page).read_text()):
        if name:
            write(name, text)
        for line in text.splitlines() if language == "sh" else ():
            if (words := shlex.split(line, comments=True))[:1] == ["wormfit"]:
                outcome = cli(*words[1:])
                assert outcome.status == 0, (line, outcome.err)
                commands += 1
    assert commands >= 3


def test_new_does_not_write_over_anything(cli):
    assert (cli("new", "mine").status, cli("new", "mine").status) == (0, 2)


def test_the_model_pages_are_current():
    page_of = runpy.run_path(str(ROOT / "docs" / "generate.py"))["page_of"]
    for name in wormfit.available()["models"]:
        assert (ROOT / "docs" / "models" / f"{name}.md").read_text() == page_of(name), "run: python docs/generate.py"


def test_the_api_and_the_commands_are_those_of_the_docs():
    api, commands = ((ROOT / "docs" / page).read_text() for page in ("python.md", "commands.md"))
    assert set(re.findall(r"^\| `(\w+)", api, re.MULTILINE)) == set(wormfit.__all__)
    assert all(getattr(wormfit, name) for name in wormfit.__all__)
    assert set(re.findall(r"^\| `([a-z0-9]+)[ `]", commands, re.MULTILINE)) == set(COMMANDS)
