"""A site's result, its checks and its caveats, in a batch."""

import numpy as np
import pandas as pd
import pytest

from examples import case, problem_of
from wormfit.bayes.sampling import accuracy
from wormfit.interventions.site.building import sites_of_fit
from wormfit.runs import inputs
from wormfit.runs.results import caveats
from wormfit.surveys.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
SIS = case("rounds/sis.toml")


def files(name):
    return SIS, case(f"rounds/{name}.csv"), "--history", case(f"rounds/{name}-rounds.csv")


@pytest.mark.slow
def test_a_batch_doubts_what_a_fit_would(cli, tmp_path):
    done = cli("batch", *files("misfit"), "--out", "out", "--workers", 0, "--json")
    hale, ivel, jarn = done.json
    assert (
        hale["doubts"] == "" and "cannot explain misfit.csv, row" in ivel["doubts"] and jarn["probability_free"] > 0.95
    )
    assert (
        hale["method"] == jarn["method"] == "reweighting" and "% of the simulations from the priors failed" in done.err
    )
    for text in (done.err, (tmp_path / "out" / "report.html").read_text()):
        assert "At Ivel: The model cannot explain" in text


@pytest.mark.slow
def test_each_site_has_its_own_caveats(cli):
    done = cli(
        "batch", *files("same-year"), "--assume", "timing=throughout", "--out", "out", "--workers", 0, "--verbose"
    )
    assert "Caveat: At B: A round falls within the dates of" in done.out
    assert ["spread over" in text for text in pd.read_csv("out/sites.csv")["caveats"]] == [False, True]


@pytest.mark.parametrize(("day", "is_unsure"), [("2011-03-01", True), ("2012-03-01", False)])
def test_a_survey_in_the_year_of_a_round_gets_a_caveat(day, is_unsure):
    survey, history = pd.DataFrame({"date": [day], "examined": 9, "positive": 1}), pd.DataFrame({"year": [2011]})
    problem = inputs.of_model(SIS, survey, {}, Options(assume={"timing": "before"}), history=history).problem()
    assert any("to have come before it" in str(each) for each in caveats.caveats_of_fit(problem)) == is_unsure


@pytest.mark.slow
def test_each_site_of_a_batch_has_its_own_origin(cli):
    first = cli("batch", *files("two-origins"), "--start", "initial", "--out", "a", "--workers", 0, "--json").json[0]
    assert first["R0_median"] == pytest.approx(2.85, abs=0.02)


def test_a_fit_of_sites_with_different_origins_asks_for_one(cli):
    refused = cli("fit", *files("two-origins"), "--start", "initial", "--out", "run")
    assert refused.status == 2 and "--origin 2000-01-01" in refused.err


@pytest.mark.slow
def test_a_stated_origin_holds_for_every_site_of_a_batch(cli):
    options = ["--start", "initial", "--origin", "2000-01-01", "--workers", 0, "--json"]
    assert cli("batch", *files("two-origins"), *options, "--out", "b").json[0]["R0_median"] == pytest.approx(
        1.58, abs=0.02
    )


def test_scenarios_start_from_the_last_survey_of_any_site():
    problem = problem_of(SIS, pd.DataFrame({"site": ["a", "b"], "time": [5, 90], "examined": 9, "positive": 1}))
    assert [each.now for each in sites_of_fit(problem, {"spread": np.ones((2, 2))}, 2)] == [90, 90]


def test_a_site_that_would_start_otherwise_alone_is_named():
    rows = {"site": ["a", "b"], "time": [None, 9], "date": ["2011-03-01", None], "examined": 9, "positive": 1}
    assert "Fitted alone, a would be assumed to be at equilibrium" in str(
        problem_of(SIS, pd.DataFrame(rows)).findings[0]
    )


def test_ages_count_the_young_that_an_event_adds():
    """Against the calves of the last year, followed beside the herd by SciPy."""
    from scipy.integrate import solve_ivp

    def change(t, y):
        force, young = 1.13 * y[1] / (y[0] + y[1]), 10.0 * (t > 4.3)
        return np.array([10 - force * y[0], force * y[0], young - force * y[2], force * y[2]]) - 0.3 * y

    state, now = np.array([300.0, 600, 0, 0]), 0.0
    for time in (0.25, 1.25, 2.25, 3.25, 4.25, 4.3, 5.25, 5.3):
        state, now = solve_ivp(change, (now + 1e-12, time), state, rtol=1e-10, atol=1e-10).y[:, -1], time
        state = state + 290 * (time % 1 == 0.25) * np.array([1, 0, time > 4.3, 0])
    plan = accuracy.first_plan(
        problem_of(case("rounds/calving.toml"), case("rounds/calves.csv")), np.random.default_rng(0)
    )
    draws, expected = {"spread": np.array([[1.13]])}, state[3] / state[2:].sum()
    assert expected == pytest.approx(0.044, abs=0.0065)  # at an R0 of 3.77, within a standard error of what was seen
    assert plan.predict(draws)[0, 0] == pytest.approx(expected, rel=1e-4)
    assert accuracy.exact_expectations(plan, draws)[0, 0] == pytest.approx(expected, rel=1e-6)
