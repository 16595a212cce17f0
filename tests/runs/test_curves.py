"""The fitted curves and the count of further rounds that a run stores, against closed forms."""

import numpy as np
import pandas as pd
import pytest

from examples import SIS, case, problem_of
from wormfit.bayes.model import draws
from wormfit.bayes.sampling import accuracy
from wormfit.runs import inputs
from wormfit.runs.results import curves, programme
from wormfit.surveys.options import Options

TREATED = SIS + '\n[events.dose]\nmoves = [{ from = "I", to = "S", share = 0.5 }]\n'


def at_r0(problem, *values):
    """Return four equal draws, with these values of R0 by site and every other unknown at its prior median."""
    known = {name: np.full(4, prior.quantile(0.5)) for name, prior in problem.space.priors.items()}
    return draws.complete_draws(problem, known | {"R0": np.tile(values, (4, 1))})


def logistic(start, r0, time):
    """Return an SIS model's prevalence, where recovery is 1/5."""
    level = 1 - 1 / r0
    return level / (1 + (level / start - 1) * np.exp(-(r0 - 1) * time / 5))


def test_each_sites_curve_passes_through_its_own_rounds_as_its_test_sees_it(write):
    survey = pd.DataFrame({"site": list("aabb"), "time": [1, 8] * 2, "examined": 50, "positive": 9, "sensitivity": 0.8})
    history = pd.DataFrame({"site": ["b", "b"], "time": [2.0, 9.0]})
    problem = inputs.of_model(write("m.toml", TREATED), survey, {}, Options(), history=history).problem()
    known = at_r0(problem, 4.0, 2.0)
    first, second = curves.fitted_curves(accuracy.first_plan(problem, np.random.default_rng(0)), known)
    assert first.median == pytest.approx(0.8 * 0.75)
    assert second.t[-1] == 10 and list(second.rows) == [3, 4]
    t, last = second.t, logistic(0.25, 2, 7) / 2
    exact = np.select([t <= 2, t <= 9], [0.5, logistic(0.25, 2, t - 2)], logistic(last, 2, t - 9))
    assert second.median == pytest.approx(0.8 * exact, rel=1e-5)


@pytest.mark.slow
def test_the_further_rounds_go_on_as_before(write):
    survey = pd.DataFrame({"time": [1, 4], "examined": 50, "positive": 9})
    history = pd.DataFrame({"time": [2.0, 3.0, 4.0]})
    problem = inputs.of_model(write("m.toml", TREATED), survey, {}, Options(), history=history).problem()
    (row,) = programme.further_rounds(problem, at_r0(problem, 2.0)).further_rounds
    level, rounds = 0.5, 0
    while level > 0.01:
        level, rounds = logistic(level / 2, 2, 1), rounds + 1
    assert (row.every, row.to_goal.median) == (1, rounds - 3)


def test_the_curve_along_age_is_that_of_a_constant_force_of_infection(write):
    lifelong = SIS.replace('from = "I"\nto = "S"', 'from = "I"') + '[[flows]]\nfrom = "S"\nrate = "gamma * S"\n'
    model = write("m.toml", lifelong.replace('"week"', '"year"') + '[[flows]]\nto = "S"\nrate = "gamma * (S + I)"\n')
    problem = problem_of(model, pd.DataFrame({"age_min": [0, 3], "age_max": [2, 5], "examined": 50, "positive": 9}))
    (curve,) = curves.fitted_curves(accuracy.first_plan(problem, np.random.default_rng(0)), at_r0(problem, 3.0))
    assert curve.median == pytest.approx(1 - np.exp(-2 / 5 * curve.age), abs=2e-3)


def test_the_curve_along_age_follows_a_model_that_has_ages():
    survey = pd.DataFrame({"age_min": [0, 20], "age_max": [4, 59], "examined": 50, "positive": 9})
    problem = problem_of(case("strata/ages.toml"), survey)
    plan, known = accuracy.first_plan(problem, np.random.default_rng(0)), at_r0(problem, 3.0)
    (curve,) = curves.fitted_curves(plan, known)
    youngest, oldest = plan.predict(known)[0]
    assert curve.median[0] <= youngest * (1 + 1e-9) and abs(curve.median[-1] - oldest) < abs(youngest - oldest) / 2
