"""Plans for several sites: one date for them all, safe advice, sizes, and kept answers that follow every edit."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wormfit
from examples import treated_sis
from wormfit.errors import SolveError
from wormfit.interventions.plans import allocation
from wormfit.interventions.scenarios.query import ScenariosQuery
from wormfit.runs.batches import fitting

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
BATCH = "batch", "study.toml", "--out", "out", "--workers", 0


def scenario_table():
    return pd.read_csv("out/scenarios.csv").set_index(["site", "scenario"])


@pytest.fixture
def no_more_fits(monkeypatch):
    """Return a function after whose call any further fit of a site fails the test."""
    return lambda: monkeypatch.setattr(fitting, "fit_site", lambda *_: pytest.fail("a site was fitted again"))


def test_rounds_after_the_last_survey_are_past_and_free(plan_case, cli):
    plan_case("past-rounds")
    assert cli(*BATCH).status == 0
    rows, (site,) = scenario_table().loc["Ford"], pd.read_csv("out/sites.csv").to_dict("records")
    assert set(rows["as_of"]) == {site["as_of"]} == {"2019-12-31"} and set(rows["start"]) == {9}
    assert list(rows["rounds_mean"]) == [0, 0, 6] and list(rows["cost_mean"]) == pytest.approx([0, 0, 2400])
    assert rows["first_round"]["carrying on"] == "2020-07-01" and rows["cases_averted_median"]["stop_now"] == 0
    exact = treated_sis(9, [(n + 1.5, 0.4) for n in range(8)], site["R0_median"] / 2, 0.5)
    assert site["prevalence_median"] == pytest.approx(exact, rel=0.01) and site["probability_below_goal"] == 0


def test_a_stated_date_moves_every_answer(plan_case, cli, no_more_fits):
    plan_case("past-rounds")
    cli(*BATCH)
    no_more_fits()
    assert cli(*BATCH, "--as-of", "2022-06").status == 0
    rows = scenario_table().loc["Ford"]
    assert set(rows["as_of"]) == {"2022-06-30"} and rows["first_round"]["carrying on"] == "2022-07-01"
    assert not rows["under_treatment"].any() and pd.read_csv("out/sites.csv")["as_of"][0] == "2022-06-30"
    (further,) = cli("rounds", "out", "--every", 1, "--goal", 0.02, "--as-of", 2016, "--json").json
    assert (further["as_of"], further["first"]) == ("2016-12-31", 6.5)
    late = cli(*BATCH, "--as-of", 2026)
    assert late.status == 2 and "not after as_of" in late.err and set(scenario_table()["as_of"]) == {"2022-06-30"}


def test_costs_are_in_the_money_of_one_year_and_follow_every_edit(plan_case, cli, replace_in, no_more_fits):
    plan_case("old-and-new-sites")

    def costs():
        assert cli(*BATCH).status == 0
        return list(scenario_table().xs("yearly", level=1)["cost_mean"])

    assert costs() == pytest.approx([3637] * 2, abs=0.5)
    no_more_fits()
    replace_in("m.toml", '"1 * coverage', '"10 * coverage')
    assert costs() == pytest.approx([36368] * 2, abs=0.5)
    assert cli("allocate", "out", "--budget", 6000, "--allow-stopping", "--json").json["cost"] == 0
    replace_in("study.toml", "discount = 0.05", 'discount = 0.0, currency = "USD"')
    replace_in("study.toml", "format = 1", 'format = 1\ntitle = "Another title"')
    assert costs() == pytest.approx([40000] * 2)
    assert all(words in Path("out/report.html").read_text() for words in ("Another title", "Cost (USD)", "2025-12-31"))


def test_a_one_off_question_leaves_the_plan(plan_case, cli):
    plan_case("old-and-new-sites")
    cli(*BATCH)
    before = {path: path.read_bytes() for path in Path("out").glob("*.*")}
    asked = cli("scenarios", "out", "--until", 2028)
    assert asked.status == 0 and "Old, yearly" in asked.out and "2,288" in asked.out
    assert {path: path.read_bytes() for path in Path("out").glob("*.*")} == before


@pytest.mark.parametrize("first", [BATCH, ("scenarios", "out", "--until", 2029)])
def test_the_lock_lasts_through_the_scenarios(plan_case, cli, monkeypatch, first):
    plan_case("old-and-new-sites")
    if first != BATCH:
        cli(*BATCH)
    compare, refusals = ScenariosQuery.answer_at, []

    def interrupted(*arguments, **keywords):
        with pytest.raises(wormfit.InputError, match="already running") as refusal:
            wormfit.batch("study.toml", out="out", force=True, workers=0)
        refusals.append(refusal)
        return compare(*arguments, **keywords)

    monkeypatch.setattr(ScenariosQuery, "answer_at", interrupted)
    assert cli(*first).status == 0 and len(refusals) == 2


@pytest.fixture
def worst_district(plan_case, cli):
    plan_case("worst-district")
    return cli(*BATCH)


def test_the_worst_district_gets_what_averts_the_most(worst_district, cli):
    plan = pd.read_csv("out/plan.csv").set_index("site")
    assert plan["best"].to_dict() == {"Mild": "carrying on", "Severe": "twice"}
    rich = cli("allocate", "out", "--budget", 1e9)
    for text in (worst_district.out, rich.out, plan["note"]["Severe"], Path("out/report.html").read_text()):
        assert "No scenario reaches the goal" in text
    answer = wormfit.allocate("out", 1e9)
    assert [site["scenario"] for site in answer["plan"]] == ["carrying on", "twice"]
    assert answer["cost"] == pytest.approx(800 * (14 + 28)) == 1e9 - answer["unspent"]


def test_treatment_is_withdrawn_only_if_that_is_allowed(worst_district, cli):
    refused = cli("allocate", "out", "--budget", 15000)
    assert refused.status == 2 and "Give 22400 or more" in refused.err and "--allow-stopping" in refused.err
    assert [x["scenario"] for x in wormfit.allocate("out", 22400)["plan"]] == ["carrying on"] * 2
    mild, severe = wormfit.allocate("out", 15000, allow_stopping=True)["plan"]
    assert (mild["scenario"], severe["scenario"], severe["withdraws_treatment"]) == (
        "carrying on",
        "doing nothing",
        True,
    )


def test_a_last_round_or_no_coverage_is_a_withdrawal_too(worst_district):
    scenarios = {"once": {"rounds": [{}]}, "empty": {"rounds": [{"every": 1}], "set": {"coverage": 0}}}
    rows = wormfit.scenarios("out", scenarios | {"biennial": {"rounds": [{"every": 2}]}}, site="Severe")
    assert list(rows["withdraws_treatment"]) == [True, True, True, False, False]


def test_a_failure_at_another_budget_keeps_the_one_asked_for(worst_district, cli, monkeypatch):
    solve = allocation.share_budget

    def failing(budget, options):
        if budget > 30000:
            raise SolveError("The best plan was not found.")
        return solve(budget, options)

    monkeypatch.setattr(allocation, "share_budget", failing)
    done = cli("allocate", "out", "--budget", 30000, "--json")
    assert done.status == 0 and done.json["cost"] == pytest.approx(22400) and "60,000 is left out" in done.err


def test_the_solver_prints_nothing():
    """The solver is replaced by one that prints through C, as HiGHS does in some solves."""
    script = """
import ctypes, numpy as np
from wormfit.interventions.plans import knapsack
solve = knapsack.milp
knapsack.milp = lambda *a, **k: (ctypes.CDLL(None).printf(b"noise"), solve(*a, **k))[1]
print(knapsack.choose_within_budget(5, [np.array([0, 4.0])] * 2, [np.array([0, 1.0]), np.array([0, 2.0])]))
"""
    assert json.loads(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout) == [0, 1]


def test_further_rounds_copy_a_whole_campaign(plan_case, cli):
    plan_case("two-dates")
    sites = [
        cli("batch", "m.toml", "s.csv", "--history", f"{name}.csv", "--out", name, "--workers", 0, "--json").json[0]
        for name in ("h", "same")
    ]
    assert [site["rounds_median"] for site in sites] == [4, 4]
    rows = wormfit.scenarios("h", {"stop": {"rounds": []}}, until=2027, goal=0.01).set_index("scenario")
    assert (rows["rounds_mean"]["carrying on"], rows["first_round"]["carrying on"]) == (5, "2023-03-01")
    same = wormfit.scenarios("same", {"stop": {"rounds": []}}, until=2027, goal=0.01)
    assert list(rows["probability_target"]) == pytest.approx(list(same["probability_target"]), abs=0.1)


def test_a_size_rescales_a_model_that_counts_its_hosts(plan_case, cli):
    plan_case("size-ignored")
    cli(*BATCH)
    rows = scenario_table().xs("yearly", level=1)
    assert list(rows["cost_mean"]) == pytest.approx([400, 4e6]) and list(rows["hosts"]) == [100, 1e6]
    for key in ("cases_averted_median", "host_years_averted_median"):
        assert rows[key]["City"] == pytest.approx(1e4 * rows[key]["Hamlet"], rel=0.02)


def test_stochastic_runs_have_the_size_of_their_site(plan_case, cli):
    plan_case("size-stochastic")
    cli(*BATCH)
    chances = scenario_table().xs("yearly", level=1)["probability_eliminated"]
    assert chances["Hamlet"] == pytest.approx(0.94, abs=0.02) and chances["City"] < 0.01


def test_one_size_is_not_copied_to_each_breed(plan_case, cli, write, replace_in):
    plan_case("size-by-breed")
    refused = cli("run", "study.toml", "--out", "out")
    assert refused.status == 2 and "its own size" in refused.err and not Path("out").exists()
    names = [f"{herd} {breed}" for herd in ("Ash", "Elm") for breed in ("beef", "dairy")]
    rows = (
        f"{name},{name.replace(' ', ',')},200,{count}\n" for name, count in zip(names, (63, 46, 95, 70), strict=True)
    )
    write("s.csv", "site,herd,breed,examined,positive\n" + "".join(rows))
    write("v.csv", "site,size\n" + "".join(f"{name},500\n" for name in names))
    replace_in("study.toml", "(1 | site)", "(1 | herd)")
    run = wormfit.run("study.toml", chains=2, draws=100, tune=100)
    assert sum(site["hosts"] for site in wormfit.allocate(run, 1e9)["plan"]) == 2000


def test_the_size_of_an_area_is_not_copied_to_its_villages(plan_case, cli, write):
    plan_case("size-ignored")
    write("s.csv", "district,village,examined,positive\nNorth,a,100,50\nNorth,b,100,40\n")
    write("v.csv", "district,size\nNorth,5000\n")
    refused = cli(*BATCH)
    assert refused.status == 2 and "one `size` for 'North'" in refused.err


@pytest.fixture
def villages(plan_case, write):
    plan_case("size-ignored")
    rows = (f"North,v{n},{2020 + n % 2},100,{count}\n" for n, count in enumerate((50, 30, 45, 60, 41)))
    write("s.csv", "district,village,year,examined,positive\n" + "".join(rows))
    return write(
        "study.toml",
        'model = "m.toml"\nsurveys = [{ file = "s.csv", columns = { site = "district" } }]\nset.clustering = 0.1\n'
        "outlook = { until = 2023, goal = 0.02 }\n"
        "scenarios.surveyed = { rounds = [{ every = 1 }], stop = { examined = 100, positive = 10 } }\n",
    )


def test_a_survey_visits_as_many_villages_as_were_surveyed(villages, cli):
    done = cli(*BATCH, "--verbose")
    assert done.status == 0 and "among 5 villages" in done.err
    row, r0 = scenario_table().loc["North", "surveyed"], pd.read_csv("out/sites.csv")["R0_median"][0]
    share = treated_sis(1, [(0, 0.8)], r0 / 2, 0.5)
    counts = stats.betabinom(20, 9 * share, 9 * (1 - share)).rvs((5, 100_000), np.random.default_rng(0)).sum(axis=0)
    assert row["clusters"] == 5 and row["probability_stopped"] == pytest.approx(np.mean(counts <= 10), abs=0.05)


def test_a_further_survey_of_more_villages_tells_more(villages, cli):
    cli(*BATCH)
    flags = [("--clusters", 1), (), ("--clusters", 100)]
    rows = [cli("next-survey", "out", "--examined", 100, *more, "--json").json[0] for more in flags]
    assert [row["clusters"] for row in rows] == [1, 5, 100]
    assert 0 < rows[0]["narrowing"] < rows[1]["narrowing"] < rows[2]["narrowing"]
    for more, words in ((("--clusters", 101), "no more than the 100"), (("--date", 2030), "after the horizon")):
        refused = cli("next-survey", "out", "--examined", 100, *more)
        assert refused.status == 2 and words in refused.err


def test_an_unknown_number_of_villages_is_asked_for(villages, cli, write):
    write("s.csv", "district,year,examined,positive\nNorth,2021,500,226\n")
    refused = cli(*BATCH)
    assert refused.status == 2 and "Say with `clusters`" in refused.err and not Path("out").exists()
    villages.write_text(villages.read_text() + "villages = { North = 4 }\n")
    assert cli(*BATCH).status == 0 and scenario_table()["clusters"].max() == 4


def test_too_many_failed_draws_exit_3_and_name_the_cause(plan_case, cli, write):
    """The measure is undefined above a prevalence of 50%, which about half of the draws reach."""
    plan_case("size-ignored")
    write("s.csv", "site,time,examined,positive\nHamlet,0,100,50\n")
    write("h.csv", "time,coverage\n0.5,0.5\n")
    write("n.toml", 'extends = "m.toml"\nderived.room = "sqrt(500 - I)"\nmeasures.spare.amount = "room"')
    write("study.toml", 'model = "n.toml"\nsurveys = ["s.csv"]\nhistory = "h.csv"\nscenarios.stop.rounds = []')
    done = cli(*BATCH)
    assert done.status == 3 and re.search(r"1\d\d of 256 draws failed to solve under 'stop'.*`room`", done.err)
    plan = pd.read_csv("out/plan.csv")
    assert pd.isna(plan["best"][0]) and "failed to solve" in plan["doubts"][0]
