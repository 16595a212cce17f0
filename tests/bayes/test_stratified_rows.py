"""Which hosts a row of a survey sees, and fits of stratified models."""

import json

import numpy as np
import pytest
from scipy import stats

import wormfit
from examples import case, problem_of, with_text
from wormfit.dynamics import evaluate
from wormfit.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.errors.WormfitWarning")
HOSTS, INFECTED = np.array([111.111111, 177.777778, 711.111111]), np.array([30.4715909, 99.8150597, 128.7976508])
BY_AGE = "age,examined,positive\n0-4,120,35\n5-9,150,88\n10-14,140,74\n15+,300,52\n"


def settled_values(model, survey, **reading):
    """Return the settled value of each row's measure, at the model's listed values."""
    problem = problem_of(model, survey, **reading)
    return evaluate.once_settled(problem.model, {}, problem.design.measures)[0]


def test_a_row_sees_the_bands_that_it_overlaps(write):
    survey = write("s.csv", "site,age,examined,positive\na,5-14,9,1\nb,3-6,9,1\nc,10-24,9,1\nd,,9,1\n")
    weights = np.array([[0, 1, 0], [0.4, 0.2, 0], [0, 0.5, 1 - np.exp(-0.025 * 10)], [1, 1, 1]])
    assert settled_values(case("strata/ages.toml"), survey) == pytest.approx(
        weights @ INFECTED / (weights @ HOSTS), rel=1e-7
    )


def test_cases_and_counts_by_age(write):
    named = ('{ from = "I", to = "S", rate', '{ name = "cure", from = "I", to = "S", rate')
    model = write("m.toml", with_text("strata/ages.toml", named, ("strata = [", 'reported = ["cure"], strata = [')))
    survey = write("s.csv", "time,age,cases,count\n1,0-9,5,\n1,10+,5,\n1,0-4,,7\n")
    first = INFECTED[0] + INFECTED[1] / 2
    assert settled_values(model, survey) == pytest.approx(
        [0.8 * first, 0.8 * (INFECTED.sum() - first), INFECTED[0]], rel=1e-7
    )


def test_burdens_have_ages(write):
    model = write("m.toml", with_text("strata/worms.toml", '[measures.worms]\nmean = "2 * M"\naggregation = "k"'))
    survey = write("s.csv", "age,burden\n7,3\n7,0\n9,11\n")
    assert settled_values(model, survey) == pytest.approx([2 * 10.8216183] * 2, rel=1e-7)


@pytest.mark.parametrize(("heading", "reading"), [("Herd", {}), ("Farm", {"columns": {"herd": "Farm"}})])
def test_a_column_named_as_a_stratum_picks_a_level(heading, reading, write):
    survey = write("s.csv", f"{heading},examined,positive\nHill,90,7\nmarsh,50,15\n,40,3\n")
    assert problem_of(case("strata/patches.toml"), survey, **reading).design.sites == ("all",)
    expected = [42.7376184 / 652.482270, 44.6522875 / 141.843972, 154.1502741 / 2000]
    assert settled_values(case("strata/patches.toml"), survey, **reading) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("patches", "herd,examined,positive\nhill,9,1\nmoor,9,1\n", "row 3.*not a level of herd"),
        ("patches", "site,examined,positive\nhill,9,1\n", "the site 'hill' is also a level of herd"),
        ("ages", "age,measure,examined,positive\n0-4,all_ages,9,1\n", "all_ages does not vary by age"),
    ],
)
def test_rows_that_are_refused(name, content, words, write):
    model = write("m.toml", with_text(f"strata/{name}.toml", '[measures.all_ages]\nshare = "sum(I) / sum(S + I)"'))
    with pytest.raises(InputError, match=words):
        problem_of(model, write("s.csv", content))


@pytest.mark.slow
def test_a_fit_by_age_matches_quadrature_and_reports_each_level(write, tmp_path):
    run = wormfit.fit(case("strata/ages.toml"), write("s.csv", BY_AGE), out=tmp_path / "run")
    contacts, r0 = np.array([[2, 1, 1], [0.5, 6, 1], [0.2, 0.4, 1.5]]), np.linspace(1.5, 2.8, 600)
    share, leaving = np.full((len(r0), 3), 0.5), 0.825 + np.array([0.2, 0.1, 0])
    for _ in range(3000):
        force = 0.3 * r0[:, None] / 2.092124090 * (share @ contacts.T)
        aged = np.column_stack([0 * r0, share[:, :2] * HOSTS[:2] * [0.2, 0.1] / HOSTS[1:]])
        share = (force + aged) / (force + leaving)
    weights = stats.binom.pmf([35, 88, 74, 52], [120, 150, 140, 300], share[:, [0, 1, 1, 2]]).prod(axis=1)
    weights *= stats.lognorm.pdf(r0 - 1, 2)
    exact = np.interp([0.5, 0.025, 0.975], np.cumsum(weights) / weights.sum(), r0)
    assert [run.summary["R0"]["all"][x] for x in ("median", "low", "high")] == pytest.approx(exact, rel=0.012)
    assert list(run.summary["by_level"]["all"]) == ["0-4", "5-14", "15+"]
    assert not [text for text in run.summary["warnings"] if "failed" in text]
    assert {"ages.svg", "levels.svg"} <= {path.name for path in (tmp_path / "run" / "figures").iterdir()}


@pytest.mark.slow
def test_priors_by_level_at_several_sites_through_every_command(cli, write, tmp_path):
    cure = 'coverage = 0.6\n[events.dose]\nmoves = [{ from = "I", to = "S", share = "coverage" }]'
    write("m.toml", with_text("strata/patches.toml", cure))
    write("s.csv", "site,herd,examined,positive\nA,marsh,80,25\nA,hill,90,6\nB,marsh,70,40\nB,yard,60,9\n")
    study = """model = "m.toml"\nsurveys = ["s.csv"]\nby_site = ["wetness[yard]"]\nset = { "wetness[marsh]" = 1.2 }
    priors.wetness = { dist = "lognormal", low = 0.1, high = 0.8 }
    scenarios.drained.set = { wetness = "wetness / 2" }"""
    assert cli("run", write("study.toml", study), "--out", "run").status == 0
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert {"wetness[hill]", "wetness[yard][A]", "beta[B]"} <= summary["parameters"].keys()
    assert "wetness[hill]" in (tmp_path / "run" / "prcc.csv").read_text()
    assert not [text for text in summary["warnings"] if "failed" in text]
    again = cli("run", "run", "--out", "again", "--json").json
    assert again["R0"] == summary["R0"]
    for command in (
        "report run",
        "rounds run --every 1 --goal 0.01",
        "threshold run wetness[marsh]",
        "simulate run --stochastic --until 2 --runs 8 --site A",
        "extinction m.toml --introduce I[marsh]=1",
        "elasticities m.toml",
        "prcc m.toml --output I --until 2 --samples 50",
        "equilibrium m.toml --sweep wetness[hill]=0:2 --points 4",
        "batch m.toml s.csv --by site --out batch --workers 0",
    ):
        outcome = cli(*command.split())
        assert outcome.status == 0, (command, outcome.err)


@pytest.mark.validate
def test_calibration_of_a_fit_by_age(write):
    write("s.csv", BY_AGE)
    priors = 'R0 = { dist = "lognormal", low = 1.4, high = 4 }\n'
    priors += '"contacts[0-4,0-4]" = { dist = "lognormal", low = 1, high = 4 }'
    study = write("study.toml", f"model = '{case('strata/ages.toml')}'\nsurveys = ['s.csv']\n[priors]\n{priors}")
    verdict = wormfit.calibrate(study, 100, draws=600, tune=200)
    print(verdict)
    assert verdict["passed"]
