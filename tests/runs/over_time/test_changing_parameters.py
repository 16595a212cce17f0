"""A parameter that changes over time has its period's value wherever it is used, and not only in the rates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

from drifting import SIS, prior_draws, problem_of, yearly_surveys
from wormfit import InputError
from wormfit.bayes.fit import prepare
from wormfit.bayes.model.posing import pose
from wormfit.dynamics.xla import engine
from wormfit.interventions.scenarios.costs import cost_rounds
from wormfit.interventions.site.building import sites_of_fit
from wormfit.runs.batches.site import pose_site
from wormfit.spec.events.round_values import SingleRound

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning", "ignore::wormfit.WormfitNote")


def test_a_round_is_costed_at_its_own_coverage():
    events = {"treatment": SIS["events"]["treatment"] | {"cost": "10 * coverage"}}
    model = SIS | {"events": events, "rounds": [{"first": 0.25, "every": 1}]}
    problem = problem_of(yearly_surveys(), model, effects={"coverage": "rw(year)"}, start="settled")
    with engine():
        draws = prior_draws(problem)
        (site,) = sites_of_fit(problem, draws, 6)
    times = np.array([1.0, 3.25])
    amounts = dict.fromkeys("SI", np.full((6, 2), 0.5))
    costs = cost_rounds(site, [SingleRound(time, site.rounds[0]) for time in times], times, amounts)
    assert costs == pytest.approx(10 * expit(draws["coverage: rw"][:, [0, 2]]))


def test_a_later_survey_has_the_last_value_of_a_test_that_rows_name():
    model = SIS | {"parameters": SIS["parameters"] | {"smear": {"value": 0.8, "unit": "share"}}}
    problem = problem_of(yearly_surveys(sensitivity="smear"), model, effects={"smear": "rw(year)"}, start="settled")
    with engine():
        draws = prior_draws(problem)
        (site,) = sites_of_fit(problem, draws, 6)
    assert site.test["sensitivity"] == pytest.approx(expit(logit(0.8) + draws["smear: rw"][:, 3]))


def test_the_likelihood_of_a_slide_follows_a_walk():
    slide = {"females": "I", "aggregation": 0.3, "z": 0.9, "eggs": 3, "spread": "spread"}
    model = SIS | {"parameters": SIS["parameters"] | {"spread": 0.5}, "measures": {"eggs": {"slide": slide}}}
    survey = pd.DataFrame({"time": [0.5, 1.5, 2.5], "measure": "eggs", "burden": [3, 0, 7]})
    problem = problem_of(survey, model, effects={"spread": "rw(year)"}, start="settled")
    with engine():
        draws = prior_draws(problem)
        columns = prepare(problem, np.random.default_rng(0)).predict(draws)
    probed = problem.observation_model.probes.by_row(np.arange(3), columns[:, 3:], np)
    assert probed[:, :, 2] == pytest.approx(0.5 * np.exp(np.pad(draws["spread: rw"][:, :2], [(0, 0), (1, 0)])))


def test_a_held_out_covariate_is_checked_before_the_fit():
    survey = pd.DataFrame({"year": range(2015, 2020), "cases": 50, "villages": [100.0, 100, 200, 400, 800]})
    priors = {"reporting": {"dist": "beta", "alpha": 2, "beta": 2}}
    problem = problem_of(survey, effects={"reporting": "log(villages)"}, priors=priors)
    *rows, last = problem.observations.rows_as_given
    with pytest.raises(InputError, match="villages"):
        pose(replace(problem.study, hold_out="2019"), [*rows, replace(last, covariates=(("villages", 0.0),))])
    with pytest.raises(InputError, match="villages does not change over time at"):
        pose_site(problem.study, rows[:2])
