"""A remedy names options in the form that its user can paste: as keywords, as flags, or as a study's keys."""

import ast
import re

import pandas as pd
import pytest

import wormfit
from examples import case

TREATED = case("rounds/treated.toml")
SURVEY = "site,year,examined,positive\nBay,2019,200,30"
ODD_HISTORY = "year,coverage,teams\n2014,0.7,14"
ODD_SITE_VALUES = "site,size,sensitivty\nBay,500,0.9"


def refusal(function, *arguments, **keywords):
    with pytest.raises(wormfit.InputError) as caught:
        function(*arguments, **keywords)
    return str(caught.value)


def test_offered_keywords_work_when_pasted():
    survey = pd.DataFrame({"date": ["2019-03-04", "2019-03-05"], "north": [3, 0], "south": [1, 2]})
    first_offer = next(line for line in refusal(wormfit.check, survey).splitlines() if ", with `" in line)
    keywords = {name: ast.literal_eval(value) for name, value in re.findall(r"`(\w+)=([^`]+)`", first_offer)}
    assert list(wormfit.check(survey, **keywords)["site"]) == ["north", "south", "north", "south"]


@pytest.mark.parametrize(("table", "text"), [("history", ODD_HISTORY), ("site_values", ODD_SITE_VALUES)])
def test_the_keywords_of_another_table_have_its_prefix(table, text, write):
    message = refusal(wormfit.fit, TREATED, write("s.csv", SURVEY), **{table: write("t.csv", text)})
    assert f"with `{table}_columns=`" in message and f"with `{table}_ignore=[" in message
    assert "--" not in message


@pytest.mark.parametrize(("flag", "text"), [("--history", ODD_HISTORY), ("--site-values", ODD_SITE_VALUES)])
def test_the_flags_of_another_table_have_its_prefix(flag, text, cli, write):
    refused = cli("fit", TREATED, write("s.csv", SURVEY), flag, write("t.csv", text), "--out", "run")
    assert f"with {flag}-column, or leave it out with {flag}-ignore." in refused.err


@pytest.mark.parametrize(
    ("entries", "text", "phrase"),
    [
        ("surveys = ['s.csv']\nhistory = 't.csv'", ODD_HISTORY, "with `columns`, or leave it out with `ignore`"),
        (
            "surveys = ['s.csv']\nsite_values = 't.csv'",
            ODD_SITE_VALUES,
            "with `columns`, or leave it out with `ignore`",
        ),
        ("surveys = ['t.csv']", "site,examined\nBay,many", "name yours with `columns`"),
        ("surveys = [{ file = 't.csv', interval = 'age' }]", SURVEY, "interval"),
    ],
)
def test_a_study_is_never_told_of_flags(entries, text, phrase, cli, write):
    write("s.csv", SURVEY)
    write("t.csv", text)
    refused = cli("run", write("study.toml", f"model = '{TREATED}'\n{entries}"), "--out", "run")
    assert refused.status == 2 and phrase in refused.err
    assert "--" not in refused.err


def test_a_cell_that_looks_like_a_flag_is_quoted_as_it_is(cli, write):
    history = write("t.csv", "year,coverage\n2014,--where")
    assert "got '--where'" in cli("fit", TREATED, write("s.csv", SURVEY), "--history", history, "--out", "run").err
