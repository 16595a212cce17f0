"""The kinds of row: each is confined to its own file, refuses bad rows, and prepares running totals correctly."""

import ast
import runpy

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import wormfit
from examples import ROOT, SIS, case, validation_file
from wormfit import observations, regimes

SOURCE = ROOT / "inference" / "wormfit"


def names_tested(text):
    """Return the names that some code branches on.

    Those are the strings that a kind or a regime is compared with, matched to or looked up by, and the classes in any
    call of `isinstance`.
    """

    def is_subject(node):
        return any(word in ast.unparse(node).lower() for word in ("kind", "regime"))

    names = set()
    for node in ast.walk(ast.parse(text)):
        others = []
        if isinstance(node, ast.Compare) and any(map(is_subject, [node.left, *node.comparators])):
            others = [node.left, *node.comparators]
        elif isinstance(node, ast.Match) and is_subject(node.subject):
            others = [branch.pattern for branch in node.cases]
        elif isinstance(node, ast.Subscript) and isinstance(node.value, ast.Dict) and is_subject(node.slice):
            others = node.value.keys
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
            names |= {part.id.lower() for part in ast.walk(node.args[1]) if isinstance(part, ast.Name)}
        for part in (part for other in others for part in ast.walk(other)):
            if isinstance(part, ast.Constant):
                names.add(part.value)
            elif isinstance(part, ast.Name) and part.id.isupper():
                names.add(part.id.lower())
    return names


def test_no_other_file_tests_the_name_of_a_kind_or_a_regime():
    homes = {kind.name: SOURCE / "observations" / "kinds" / f"{kind.name}.py" for kind in observations.KINDS}
    homes |= dict.fromkeys(regimes._REGIMES, SOURCE / "regimes.py")
    for path in SOURCE.rglob("*.py"):
        assert not {name for name in names_tested(path.read_text()) if homes.get(name, path) != path}, path


@pytest.mark.parametrize(
    "line",
    [
        'row.kind.name == "cases"',
        'study.regime in ("periodic", "other")',
        "isinstance(row.kind, Cases)",
        "problem.regime is TRAJECTORY",
        '{"cases": 1}[kind.name]',
        'match row.kind.name:\n case "cases": pass',
    ],
)
def test_a_branch_on_the_name_of_a_kind_or_a_regime_is_detected(line):
    assert names_tested(line) & {"cases", "periodic", "trajectory"}


@pytest.mark.slow
def test_a_new_kind_is_one_file(write, monkeypatch, tmp_path):
    kind = runpy.run_path(str(case("toy_kind.py")))["KIND"]
    monkeypatch.setattr(observations, "KINDS", [*observations.KINDS, kind])
    model = write("m.toml", SIS + '[measures.trap]\namount = "I / 10"')
    run = wormfit.fit(model, write("s.csv", "measure,caught\ntrap,52\ntrap,47\ntrap,58\n"), out=tmp_path / "run")
    r0 = 1 + np.geomspace(0.1, 10, 20_001)  # evenly spaced in the log, where its prior is normal
    weights = stats.norm.pdf(np.log(r0 - 1), 0, 2) * stats.poisson.pmf(157, 300 * (1 - 1 / r0))
    exact = np.interp([0.5, 0.025, 0.975], np.cumsum(weights) / weights.sum(), r0)
    assert list(run.summary["R0"]["all"].values())[:3] == pytest.approx(exact, rel=0.02)
    assert "a Poisson likelihood" in (tmp_path / "run" / "report.html").read_text()
    assert list(wormfit.load(tmp_path / "run").fitted["caught"]) == [52, 47, 58]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("time,measure,cases\n1,daeths,3", ["row 2", "unknown measure 'daeths'", "Did you mean 'deaths'"]),
        ("time,measure,examined,positive\n1,deaths,9,3", ["row 2", "`flows`", "`cases`, or as `cumulative`"]),
        ("time,measure,value\n1,antibodies,0.3", ["row 2", "`share`", "`examined` and `positive`"]),
        ("time,measure,value\n1,deaths,0", ["row 2", "log-normal", "`count`"]),
        ("time,value\n1,3", ["row 2", "what was measured"]),
        ("time,measure,prevalence,se\n1,antibodies,-0.2,0.1", ["row 2", "0 to 1"]),
        ("time,cumulative\n1,3\n1,4", ["row 3", "same moment"]),
    ],
)
def test_a_bad_row_is_refused_with_its_place_and_the_reason(cli, write, table, words):
    refused = cli("fit", case("outbreak.toml"), write("s.csv", table), "--out", "run")
    assert refused.status == 2 and all(word in refused.err for word in words), refused.err


@pytest.mark.slow
def test_a_share_above_1_is_refused(cli, write):
    model = write("m.toml", SIS + '[measures.sick]\nshare = "I"')
    refused = cli("fit", model, write("s.csv", "measure,examined,positive\nsick,9,3"), "--out", "run")
    assert refused.status == 2 and "row 2" in refused.err and "share from 0 to 1" in refused.err
    assert cli("simulate", model, "--until", 5).status == 2


FALLING_TOTAL = "date,cumulative\n2020-01-10,10\n2020-01-17,25\n2020-01-24,22\n2020-01-31,30\n"


def test_a_total_that_falls_is_refused_by_default(write):
    with pytest.raises(wormfit.InputError, match="row 4: the running total falls from 25 to 22"):
        wormfit.check(write("s.csv", FALLING_TOTAL))


def test_a_total_that_falls_can_be_read_as_a_correction(write):
    rows = wormfit.check(write("s.csv", FALLING_TOTAL), assume={"falling-totals": "corrections"})
    assert rows[["start", "end", "cases"]].to_numpy().tolist() == [
        ["2020-01-01", "2020-01-10", 10],
        ["2020-01-11", "2020-01-24", 12],
        ["2020-01-25", "2020-01-31", 8],
    ]


@pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
@given(st.lists(st.integers(0, 50), min_size=1, max_size=8), st.randoms())
def test_differences_add_up_to_each_total_that_stands(totals, random):
    rows = list(enumerate(totals, 1))
    random.shuffle(rows)
    checked = wormfit.check(
        pd.DataFrame(rows, columns=["time", "cumulative"]), assume={"falling-totals": "corrections"}
    ).sort_values("time")
    standing = [(time, total) for time, total in sorted(rows) if total == min(totals[time - 1 :])]
    assert list(zip(checked["time"], checked["cases"].cumsum(), strict=True)) == standing


@pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
def test_west_nile_totals_give_the_same_rows_as_its_new_counts():
    path = validation_file("west-nile-2018.csv")
    new, totals = wormfit.check(path, interval="since-last"), wormfit.check(path, columns={"cumulative": "total_cases"})
    assert len(new) == 90 and new.equals(totals.drop(columns="cumulative"))
