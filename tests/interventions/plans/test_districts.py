"""A batch of a study, and the questions that are asked of its folder."""

import itertools
import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import wormfit
from examples import ROOT
from wormfit.findings import about_runs
from wormfit.interventions.further_rounds.query import FurtherRoundsQuery
from wormfit.interventions.scenarios.query import ScenariosQuery

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
MODEL = """
time_unit = "year"
populations.people = { role = "host", compartments = ["S", "I"], infected = ["I"] }
flows = [{ from = "S", to = "I", rate = "beta * S * I" }, { from = "I", to = "S", rate = "I / 4" }]
initial = { S = 0.9, I = 0.1 }
parameters = { beta = 0.5, coverage = 0.4 }
events.treatment = { reach = "coverage", moves = [{ from = "I", to = "S", share = "coverage" }] }
fit = { scale = "beta" }
"""
STUDY = """
model = "model.toml"
surveys = ["survey.csv"]
history = "rounds.csv"
site_values = "sizes.csv"
events.treatment.cost = "2 * coverage * hosts"
outlook = { until = 2030, goal = 0.02, discount = 0.03 }
scenarios.twice.rounds = [{ every = 0.5 }]
scenarios.surveyed = { rounds = [{ every = 0.5 }], stop = { examined = 200, positive = 2, cost = 100 } }
"""
FILES = {
    "model.toml": MODEL,
    "study.toml": STUDY,
    "survey.csv": "site,year,n,positive\na,2015,100,30\na,2019,100,9\nb,2015,100,70\nb,2019,100,55\nc,2015,9,12\n",
    "rounds.csv": "site,year,coverage\na,2016,0.4\na,2017,0.4\na,2018,0.4\nb,2017,0.3\nb,2018,0.3\n",
    "sizes.csv": "site,size\na,1000\nb,5000\nc,200\n",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("districts")
    for name, text in FILES.items():
        (root / name).write_text(text)
    wormfit.batch(root / "study.toml", out=root / "out", workers=0)
    return root / "out"


def test_a_batch_goes_from_surveys_to_a_plan(folder):
    sites, plan = (pd.read_csv(folder / name).set_index("site") for name in ("sites.csv", "plan.csv"))
    assert list(sites["examined"][:2]) == [200, 200] and sites["prevalence_median"]["a"] == pytest.approx(0.1, abs=0.04)
    assert plan["best"]["a"] == "carrying on" and pd.isna(plan["best"]["c"]) and "row 6" in plan["doubts"]["c"]
    assert plan["doing nothing: probability_target"]["b"] == 0


def test_the_report_of_a_batch_shows_the_goal_and_the_totals(folder):
    page = (folder / "report.html").read_text()
    assert "; widest " in page and re.search(r'"Sites at the goal"[^>]*>\d[ <]', page)
    assert "The goal is to bring prevalence to 2% or less by the end of 2030" in page
    assert "What should each site do?" in page[: page.index("</header>")]


def test_draws_and_answers_take_under_100_kb_for_each_site(folder):
    assert sum(x.stat().st_size for x in [*folder.glob("draws/*"), *folder.glob("answers/*")]) < 2 * 100_000


def test_where_every_answer_is_in_doubt_there_is_no_plan(folder, tmp_path, cli, monkeypatch):
    shutil.copytree(folder, tmp_path / "out", ignore=shutil.ignore_patterns("answers"))
    answer_at, doubt = ScenariosQuery.answer_at, about_runs.site_failed("The solvers disagree.")
    monkeypatch.setattr(ScenariosQuery, "answer_at", lambda *both: replace(answer_at(*both), findings=[doubt]))
    outcome = cli("scenarios", "out")
    assert outcome.status == 3 and "a: no answer. The solvers disagree." in outcome.out
    assert "Sites at the goal" not in outcome.out and cli("allocate", "out", "--budget", 1e6).status == 3


def test_totals_add_the_sites_that_have_a_result(folder):
    rows = wormfit.scenarios(folder)
    total = next(x for x in rows.attrs["totals"] if x["scenario"] == "twice")
    assert total["cost"]["median"] == pytest.approx(rows[rows["scenario"] == "twice"]["cost_mean"].sum())
    assert total["sites_at_goal"]["high"] <= 2 and not rows[rows["site"] == "c"]["converged"].any()


@pytest.mark.slow
def test_an_interrupted_question_asks_only_the_sites_that_are_left(folder, tmp_path, monkeypatch):
    whole = wormfit.rounds(folder, 1, 0.05)
    copy = shutil.copytree(folder, tmp_path / "out", ignore=shutil.ignore_patterns("answers"))
    answer_at, asked = FurtherRoundsQuery.answer_at, []

    def interrupt_the_second(query, site):
        asked.append(site.name)
        if len(asked) == 2:
            raise KeyboardInterrupt
        return answer_at(query, site)

    monkeypatch.setattr(FurtherRoundsQuery, "answer_at", interrupt_the_second)
    with pytest.raises(KeyboardInterrupt):
        wormfit.rounds(copy, 1, 0.05)
    assert wormfit.rounds(copy, 1, 0.05).equals(whole)
    assert asked == ["a", "b", "b"]


def test_the_threshold_of_each_site(folder):
    r0 = pd.read_csv(folder / "sites.csv").set_index("site")["R0_median"]
    thresholds = wormfit.threshold(folder, "beta")
    assert [thresholds[site]["median"] for site in "ab"] == pytest.approx([0.25, 0.25], rel=1e-4) and r0["b"] > r0["a"]


def test_allocate_is_the_best_of_all_plans(folder):
    rows = wormfit.scenarios(folder).query("converged")
    plans = list(itertools.product(*(of_site.to_dict("records") for _, of_site in rows.groupby("site"))))
    for budget in (0, 9000, 1e6):
        within = [plan for plan in plans if sum(x["cost_mean"] for x in plan) <= budget]
        best = max(sum(x["hosts"] * x["probability_target"] for x in plan) for plan in within)
        assert wormfit.allocate(folder, budget, allow_stopping=True)["hosts_at_goal"] == pytest.approx(best)


def test_allocate_refuses_a_budget_that_is_too_small(folder, cli):
    assert "cheapest plan" in cli("allocate", folder, "--budget", 5, "--scenario", "twice").err


def test_allocate_refuses_an_unknown_scenario(folder, cli):
    assert cli("allocate", folder, "--budget", 5, "--scenario", "thrice").status == 2


def test_allocate_shows_a_site_that_has_no_result(folder, cli):
    assert "no result" in cli("allocate", folder, "--budget", 1e6).out


def test_each_command_prints_a_row_for_each_site(folder, cli):
    for words in (["rounds", "--every", 1, "--goal", 0.05], ["scenarios"], ["threshold", "beta"]):
        done = cli(words[0], folder, *words[1:])
        assert done.status == 3 and "no answer for c" in done.err
        assert {"a", "b", "c"} <= {line.split()[0].strip(":,") for line in done.out.splitlines() if line}


def test_a_batch_of_the_last_release_says_what_it_lacks(tmp_path, cli):
    old = next((ROOT / "tests" / "runs" / "format-1").glob("*/batch.json")).parent
    done = cli("rounds", shutil.copytree(old, tmp_path / "old"), "--every", 1, "--goal", 0.01)
    assert done.status == 2 and "--force" in done.err


@pytest.mark.slow
def test_a_batch_agrees_with_a_run_on_any_number_of_workers(folder, tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    wormfit.batch(tmp_path / "study.toml", out=tmp_path / "two", workers=2)
    one, two = (pd.read_csv(x / "scenarios.csv").query("converged") for x in (folder, tmp_path / "two"))
    assert one.equals(two)
    (tmp_path / "survey.csv").write_text(FILES["survey.csv"].replace("c,2015,9,12\n", ""))
    run = wormfit.run(tmp_path / "study.toml")
    for site in "ab":
        ours, theirs = (wormfit.scenarios(x, site=site).set_index("scenario") for x in (folder, run))
        for key, within in (("probability_target", 0.08), ("probability_return", 0.08), ("rounds_mean", 0.5)):
            assert list(ours[key]) == pytest.approx(list(theirs[key]), abs=within)
        ours, theirs = (wormfit.rounds(x, 0.5, 0.05, site=site)["probability"][0] for x in (folder, run))
        assert ours == pytest.approx(theirs, abs=0.06)


@pytest.mark.slow
def test_a_further_survey_narrows_r0_as_refitting_would(write, tmp_path):
    """At equilibrium prevalence is 1 - 1/R0, so each refit is a quadrature."""
    from scipy import stats

    prior = 'priors.R0 = { dist = "uniform", lower = 1, upper = 4 }'
    write("model.toml", MODEL)
    write("survey.csv", "n,positive\n60,24\n")
    study = write("study.toml", f'model = "model.toml"\nsurveys = ["survey.csv"]\n{prior}')
    wormfit.batch(study, out=tmp_path / "out", workers=0)
    r0 = np.linspace(1.0001, 4, 4000)

    def width(examined, positive):
        below = stats.binom.pmf(positive, examined, 1 - 1 / r0).cumsum()
        return np.ptp(np.interp([0.025, 0.975], below / below[-1], r0))

    now = stats.binom.pmf(24, 60, 1 - 1 / r0)
    for row in wormfit.next_survey(tmp_path / "out", [50, 200]).to_dict("records"):
        n = row["examined"]
        after = sum(now @ stats.binom.pmf(x, n, 1 - 1 / r0) / now.sum() * width(60 + n, 24 + x) for x in range(n + 1))
        assert row["narrowing"] == pytest.approx(1 - after / width(60, 24), abs=0.02)


@pytest.mark.slow
def test_a_larger_survey_changes_the_decision_no_less_often(folder):
    rows = wormfit.next_survey(folder, [1, 2000], site="b", dates=["2020-01-01"])
    assert rows["probability_changed"][0] <= rows["probability_changed"][1] and rows["narrowing"][1] > 0.3
