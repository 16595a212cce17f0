"""How R0 would move under other priors and fixed values, against quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from examples import problem_of
from wormfit.bayes.checks import assumptions
from wormfit.bayes.fit import prepare
from wormfit.bayes.model import draws
from wormfit.dynamics.xla import engine

MODEL = """
time_unit = "year"
flows = [{ from = "S", to = "I", rate = "beta * S * I" }, { from = "I", to = "S", rate = "gamma * I" }]
populations.cattle = { role = "host", compartments = ["S", "I"], infected = ["I"], prevalence = "seen * I" }
parameters = { beta = 2, gamma = 1, seen = 0.8 }
initial = { S = 0.9, I = 0.1 }
fit = { scale = "beta" }
"""


def posterior(examined, positive, seen=0.8, width=1.0):
    """Return evenly spaced quantiles of R0's exact posterior."""
    scores = np.linspace(-8, 8, 100_001)
    r0 = 1 + np.exp(2 * scores)
    weights = special.softmax(stats.binom.logpmf(positive, examined, seen * (1 - 1 / r0)) - (scores / width) ** 2 / 2)
    return np.interp((np.arange(4000) + 0.5) / 4000, weights.cumsum(), r0)


def one_survey(write, examined, positive):
    return problem_of(write("m.toml", MODEL), pd.DataFrame({"examined": [examined], "positive": [positive]}))


def test_a_fixed_value_matters_only_if_the_fit_cannot_make_up_for_it(write):
    problem = one_survey(write, 500, 200)
    with engine():
        plan = prepare(problem, np.random.default_rng(0))
        influence = assumptions.influence_of_fixed_values(
            plan, draws.complete_draws(problem, {"R0": posterior(500, 200)[:, None]})
        )
    exact = np.log(posterior(500, 200, 0.808) / posterior(500, 200)).mean() / np.log(1.01)
    assert influence.elasticities["all"] == pytest.approx({"gamma": 0.0, "seen": exact}, abs=0.05)


def test_reweighting_gives_the_posterior_under_other_widths_of_a_prior(write):
    intervals = assumptions.r0_under_prior_widths(one_survey(write, 20, 1), {"R0": posterior(20, 1)[:, None]}, "R0", 0)[
        "R0"
    ]
    for change, width in assumptions.WIDTHS.items():
        assert intervals[change]["median"] - 1 == pytest.approx(np.median(posterior(20, 1, width=width)) - 1, rel=0.02)
