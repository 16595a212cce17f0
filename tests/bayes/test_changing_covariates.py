"""Covariates that change over time: when a column is read so, and the values that the model then has."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

from drifting import MODEST_R0, SIS, prevalence_at, prior_draws, problem_of, yearly_surveys
from wormfit import InputError
from wormfit.bayes.checks.separation import unseparated_changes
from wormfit.bayes.fit import prepare
from wormfit.bayes.model.draws import draw_from_prior
from wormfit.bayes.model.posing import pose
from wormfit.dynamics.xla import engine
from wormfit.findings import about_change
from wormfit.runs.results.over_time import assumptions_of_changes
from wormfit.store.upgrades import upgrade_formulas

VILLAGES = np.array([100.0, 100, 200, 400, 800])
CASES = pd.DataFrame({"year": range(2015, 2020), "cases": 50, "villages": VILLAGES})
REPORTED = {"effects": {"reporting": "log(villages)"}, "priors": {"reporting": {"dist": "beta", "alpha": 2, "beta": 2}}}
AS_INPUT = {
    "dates": ["2015-01-01", "2017-01-01", "2018-01-01", "2019-01-01"],
    "values": VILLAGES[1:],
    "between": "step",
}


def shares_reported(problem, draws):
    """Return the share of the cases that each row reports, including any that are held out."""
    model = problem.with_held_rows.observation_model
    return model.locations(np.ones((len(draws["R0"]), model.design.row_count)), draws)


def expected_shares(draws, villages, fitted):
    scores = (np.log(villages) - np.log(fitted).mean()) / np.log(fitted).std(ddof=1)
    return expit(logit(draws["reporting_typical"])[:, None] + draws["reporting: log(villages)"][:, None] * scores)


@pytest.mark.parametrize(
    ("survey", "study"), [(CASES, {}), (CASES.drop(columns="villages"), {"inputs": {"villages": AS_INPUT}})]
)
def test_reporting_follows_a_column_or_an_input_and_a_backtest_holds_it(survey, study):
    problem = problem_of(survey, **REPORTED, **study)
    draws = draw_from_prior(problem, 3, np.random.default_rng(0))
    assert problem.design.sites == ("all",)
    assert shares_reported(problem, draws) == pytest.approx(expected_shares(draws, VILLAGES, VILLAGES))

    held_out, rows = replace(problem.study, hold_out="2018"), problem.observations.rows_as_given
    assert shares_reported(pose(held_out, rows), draws) == pytest.approx(expected_shares(draws, VILLAGES, VILLAGES[:3]))
    backtest = pose(replace(held_out, covariates_until="2018"), rows)
    held_values = np.minimum(VILLAGES, 200)
    assert shares_reported(backtest, draws) == pytest.approx(expected_shares(draws, held_values, VILLAGES[:3]))


YEARLY = {"dates": ["2015-01-01", "2016-01-01", "2018-01-01"], "ends": ["2015-12-31", "2017-12-31", "2019-12-31"]}
FIRST_AND_LAST = ["2015-01-01", "2019-12-31"]
OTHER_SITE = {"dates": ["2015-01-01", "2017-01-01", "2019-12-31"], "values": [50, 70, 90]}


@pytest.mark.parametrize(
    "villages",
    [
        lambda later: YEARLY | {"values": [50, 100, later], "between": "step"},
        lambda later: {"sites": {"a": {"dates": FIRST_AND_LAST, "values": [100, later]}, "b": OTHER_SITE}},
    ],
)
def test_a_backtest_uses_no_input_whose_period_ends_after_its_origin(villages):
    survey, shares = pd.concat([CASES.drop(columns="villages").assign(site=site) for site in "ab"]), []
    for later in (200, 900):
        problem = problem_of(survey, **REPORTED, inputs={"villages": villages(later)})
        study = replace(problem.study, hold_out="2019", covariates_until="2019")
        timeline = pose(study, problem.observations.rows_as_given).space.timeline
        shares.append(list(timeline.series[0]["villages"].over(np.array([[2.0, 3.0], [4.0, 5.0]]))))
    assert shares[0] == shares[1] == pytest.approx([100, 100])


def test_a_covariate_multiplies_transmission_from_its_first_value():
    rain = np.array([3.0, 1, 1, 4, 2])
    problem = problem_of(yearly_surveys(rain=rain), effects={"R0": "rain"}, start="settled", priors=MODEST_R0)
    with engine():
        draws = prior_draws(problem)
        predicted = prepare(problem, np.random.default_rng(0)).predict(draws)
    beta = draws["R0"] * np.exp(draws["R0: rain"][:, None] * (rain - 3) / rain.std(ddof=1))
    assert predicted == pytest.approx(prevalence_at(np.arange(5) + 0.5, 1 - 1 / draws["R0"][:, 0], beta), rel=1e-3)


def test_running_totals_with_a_changing_column_are_one_series():
    totals = pd.DataFrame({"time": [1, 2, 3], "cumulative": [10, 25, 45], "villages": [1, 2, 3]})
    assert list(problem_of(totals, **REPORTED).observations.values) == [10, 15, 20]


@pytest.mark.parametrize(
    ("columns", "formula", "study", "sites"),
    [
        ({"time": [1, 1, 2, 2], "x": [1, 2, 1, 2]}, "x", {}, 2),  # two values at once
        ({"time": [1, 2, 3, 4], "x": list("abab")}, "x", {}, 2),  # surveys of two kinds of host
        ({"date": ["2020-03-01", "2020-03-04", "2020-03-09"], "x": [1, 2, 3]}, "x", {"start": "settled"}, 3),
        ({"year": [2018, 2019, 2020], "x": [1, 2, 3]}, "x", {}, 3),  # at equilibrium
        ({"time": [1, 2, 3], "x": [1, 2, 3]}, "x", {"split_by": ["x"]}, 3),
        ({"time": [1, 2, 3], "x": [1, 2, 3]}, "x", {}, 1),
        ({"time": [1, 1, 2, 2], "x": [1, 2, 3, 5], "breed": list("abab")}, "breed + x", {}, 2),
    ],
)
def test_which_columns_tell_populations_apart(columns, formula, study, sites):
    survey = pd.DataFrame({**columns, "examined": 100}).assign(positive=lambda rows: 40 + rows.index)
    problem = problem_of(survey, effects={"R0": formula}, **study)
    assert len(problem.design.sites) == sites
    is_told = any(finding.is_a(about_change.columns_read_as_changing) for finding in assumptions_of_changes(problem))
    assert is_told == bool(problem.space.changes)


def test_an_earlier_releases_run_keeps_its_populations():
    problem = problem_of(yearly_surveys(3, x=[1, 2, 3]), effects={"R0": "x"})
    stored = upgrade_formulas(replace(problem.study, site_values={}), revision=2)
    assert len(pose(stored, problem.observations.rows_as_given).design.sites) == 3


def test_inputs_that_cannot_serve_as_covariates():
    survey = CASES.drop(columns="villages")
    late = AS_INPUT | {"dates": ["2016-01-01", *AS_INPUT["dates"][1:]]}
    with pytest.raises(InputError, match="runs from 2016-01-01"):
        problem_of(survey, **REPORTED, inputs={"villages": late}, origin="2015-01-01")
    with pytest.raises(InputError, match="is a season"):
        problem_of(survey, SIS | {"inputs": {"rain": {"values": [1, 2, 3], "repeat": True}}}, effects={"R0": "rain"})
    with pytest.raises(InputError, match=r"reporting has no prior"):
        problem_of(CASES, effects=REPORTED["effects"])
    short = {"dates": ["2015-01-01", "2016-01-01"], "values": [1, 2], "between": "step"}
    findings = assumptions_of_changes(problem_of(survey, **REPORTED, inputs={"villages": short}))
    assert any(finding.is_a(about_change.covariate_ends_early) for finding in findings)


def test_a_change_in_reporting_is_told_from_transmission_only_if_the_data_pin_it():
    problem = problem_of(CASES, effects={"R0": "rw(year)", "reporting": "log(villages)"}, priors=REPORTED["priors"])
    prior, name = draw_from_prior(problem, 500, np.random.default_rng(0)), "reporting: log(villages)"
    assert unseparated_changes(problem, prior, prior)
    assert not unseparated_changes(problem, prior | {name: prior[name] / 5}, prior)
    assert unseparated_changes(problem, prior | {name: prior[name] / 20 - prior["R0: rw"][:, 2] / 4}, prior)
