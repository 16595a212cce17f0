"""An option that a message names is printed as its flag, in a form that can be pasted into a shell."""

import json
import shlex
import warnings
from datetime import date

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import wormfit
from wormfit.cli import printing
from wormfit.cli.flags import declared_option, for_command, with_flags
from wormfit.errors import option


@pytest.mark.parametrize(
    ("keyword", "value", "typed"),
    [
        ("hold_out", None, "--hold-out"),
        ("site", "North Coast", "--site 'North Coast'"),
        ("force", True, "--force"),
        ("subsets", False, "--no-subsets"),
        ("multiplier", np.float64(24), "--multiplier 24.0"),
        ("origin", date(2012, 1, 1), "--origin 2012-01-01"),
        ("columns", {"site": "Village"}, "--column site=Village"),
        ("site_values_columns", None, "--site-values-column"),
        ("history_where", {"drug": ["a", "b"]}, "--history-where drug=a --history-where drug=b"),
        ("ignore", ("Notes", "ID"), "--ignore Notes --ignore ID"),
        ("hosts", ["S", "I", "R"], "--hosts S,I,R"),
        ("between", ("LOW", "HIGH"), "--between LOW:HIGH"),
        ("ranges", {"beta": (0, 1), "gamma": None}, "--sweep beta=0:1 --sweep gamma"),
        ("effects", {"R0": "altitude"}, "--effect 'R0 ~ altitude'"),
        ("scenarios", {"nets": {"set": {"a": 1, "b": 2}, "start": 2020}}, "--scenario 'nets: a=1, b=2 @ 2020'"),
        ("who", {}, "--who all"),
        ("parameter", None, "PARAMETER"),
        ("parameter", "theta", "theta"),
    ],
)
def test_an_option_is_spelled_as_it_is_typed(keyword, value, typed):
    assert with_flags(f"Give {option(keyword, value)}, or `else`.") == f"Give {typed}, or `else`."


@pytest.mark.parametrize("text", ["`colour='red'`", "`site=no literal`", "`site`"])
def test_other_text_between_backticks_is_left_alone(text):
    assert with_flags(text) == text


@pytest.mark.parametrize(("command", "spelling"), [("fit", "MODEL"), ("check", "--model")])
def test_a_keyword_is_spelled_as_the_running_command_takes_it(command, spelling):
    with for_command(command):
        assert with_flags(option("model")) == spelling


@given(st.text(st.sampled_from("`'\"\\=$!-, \néa") | st.characters(), min_size=1).map(str.strip).filter(bool))
@example("Sex (1=male)")
@example("`site=`")
@example("ends in \\")
def test_any_heading_survives_printing_and_pasting(heading):
    for keyword, value in [("columns", {"site": [heading]}), ("where", {heading: [heading]}), ("ignore", [heading])]:
        declared = declared_option(keyword)
        flag, text = shlex.split(with_flags(option(keyword, value)))
        assert flag == declared.label
        assert declared.syntax.parse([text], flag) == value


def test_an_error_names_a_keyword_in_python():
    with pytest.raises(wormfit.InputError, match="`ranges=`: got 0 parameters"):
        wormfit.sweep("thelaziasis", {})


def test_an_error_names_a_flag_on_the_command_line(cli):
    outcome = cli("equilibrium", "thelaziasis", "--sweep", "omega=2:1")
    assert outcome.status == 2
    assert "Write --sweep omega=LOW:HIGH." in outcome.err


@pytest.mark.parametrize(("category", "label"), [(wormfit.WormfitWarning, "warning"), (wormfit.WormfitNote, "note")])
def test_warnings_and_notes_name_flags(category, label, cli, monkeypatch):
    def warn():
        warnings.warn(f"Try {option('as_of', 2020)}.", category, stacklevel=1)
        return {}

    monkeypatch.setattr(wormfit, "available", warn)
    assert cli("list").err == f"{label}: Try --as-of 2020.\n"


def test_messages_in_json_are_as_a_run_folder_stores_them(capsys):
    printing.as_json({"warnings": [f"Try {option('site', 'a b')}."], "count": 1})
    assert json.loads(capsys.readouterr().out) == {"warnings": ["Try `site='a b'`."], "count": 1}
