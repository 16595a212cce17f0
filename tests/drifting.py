"""An SIS model whose rates change in steps, with its closed form, for the tests of change over time."""

import numpy as np
import pandas as pd

from wormfit.bayes.model.draws import complete_draws, draw_from_prior
from wormfit.runs import inputs
from wormfit.surveys.options import Options

SIS = {
    "time_unit": "year",
    "flows": [
        {"from": "S", "to": "I", "rate": "beta * S * I", "name": "infection"},
        {"from": "I", "to": "S", "rate": "recovery * I"},
    ],
    "populations": {
        "people": {
            "role": "host",
            "compartments": ["S", "I"],
            "infected": ["I"],
            "size": 100_000,
            "reported": ["infection"],
        }
    },
    "parameters": {"beta": 2.0, "recovery": 1.0, "coverage": {"value": 0.5, "unit": "share"}},
    "events": {"treatment": {"moves": [{"from": "I", "to": "S", "share": "coverage"}]}},
    "initial": {"S": 0.7, "I": 0.3},
    "fit": {"scale": "beta"},
}
MODEST_R0 = {"R0": {"dist": "lognormal", "low": 1.5, "high": 3}}


def advance(prevalence, beta, recovery, duration):
    """Return the prevalence after a time at constant rates, by the logistic equation's solution."""
    growth = beta - recovery
    return prevalence / (np.exp(-growth * duration) - prevalence * beta * np.expm1(-growth * duration) / growth)


def prevalence_at(times, first, beta, recovery=1.0, cured=None):
    """Return the prevalence at sorted times, by draw and time.

    `beta` and `recovery` have a column for each year from t = 0. `cured` maps the time of a round to its share.
    """
    beta, recovery = np.broadcast_arrays(beta, recovery)
    cured, now, prevalence, values = cured or {}, 0.0, first, {}
    for stop in sorted({*times, *cured, *range(1, int(max(times)) + 1)}):
        prevalence = values[stop] = advance(prevalence, beta[:, int(now)], recovery[:, int(now)], stop - now)
        prevalence, now = prevalence * (1 - cured.get(stop, 0.0)), stop
    return np.column_stack([values[time] for time in times])


def yearly_surveys(years=5, **columns):
    return pd.DataFrame({"time": np.arange(years) + 0.5, "examined": 100, "positive": 40, **columns})


def problem_of(survey, model=SIS, history=None, **study):
    """Pose a problem, with `study` as the further keys of its study."""
    return inputs.of_model(model, survey, {}, Options(), study, history=history).problem()


def prior_draws(problem, count=6):
    return complete_draws(problem, draw_from_prior(problem, count, np.random.default_rng(1), central=0.8))


def with_first_period(walk):
    """Return a walk's draws with the first period's 0 before them."""
    return np.pad(walk, [(0, 0), (1, 0)])


def simulate_drift(random, sites, years, step_sd, examined, per_year=1):
    """Return surveys of sites that start settled at an R0 of 2.5, which then follows a yearly walk at each."""
    beta = 2.5 * np.exp(with_first_period(random.normal(0, step_sd, (sites, years - 1)).cumsum(axis=1)))
    times = (np.arange(years * per_year) + 0.5) / per_year
    positive = random.binomial(examined, prevalence_at(times, np.full(sites, 0.6), beta))
    names = np.repeat([f"site {index}" for index in range(sites)], len(times))
    return pd.DataFrame(
        {"site": names, "time": np.tile(times, sites), "examined": examined, "positive": positive.ravel()}
    )
