"""Models that wormfit does not ship, and helpers that several tests use."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from wormfit.runs import inputs
from wormfit.spec.expressions import algebra
from wormfit.surveys.options import Options

ROOT = Path(__file__).parent.parent

# Prevalence at equilibrium is 1 - 1/R0, so its posterior can be had by quadrature.
SIS = """
format = 1
title = "Mange in a flock"
time_unit = "week"

[populations.sheep]
role = "host"
compartments = ["S", "I"]
infected = ["I"]
positive = ["I"]

[parameters]
lambda = { value = 0.6 }
gamma = { value = "1/5", prior = { dist = "lognormal", low = 0.1, high = 0.4 } }

[derived]
N = "S + I"

[[flows]]
name = "infection"
from = "S"
to = "I"
rate = "lambda * S * I / N"

[[flows]]
from = "I"
to = "S"
rate = "gamma * I"

[initial]
S = 990
I = 10

[fit]
scale = "lambda"
"""

SCHOOL = """
format = 1
title = "Influenza in a school"
time_unit = "day"

[populations.pupils]
role = "host"
compartments = ["S", "I", "R"]
infected = ["I"]
positive = ["I"]
reported = ["infection"]

[parameters]
beta = { value = 1.7, range = [1, 3], prior = { dist = "normal", mu = 2, sigma = 1, lower = 0 } }
gamma = { value = "1/2", range = ["1/5", 1] }

[derived]
N = "S + I + R"

[[flows]]
name = "infection"
from = "S"
to = "I"
rate = "beta * S * I / N"

[[flows]]
from = "I"
to = "R"
rate = "gamma * I"

[initial]
S = 762
I = 1
"""


def case(name):
    """Return the path of a small model or survey in tests/cases."""
    return ROOT / "tests" / "cases" / name


def validation_file(name):
    """Return the path of public data under other licences, which is never copied into the project, or skip the test."""
    path = ROOT.parent / "shared" / "data" / "validation" / name
    if not path.exists():
        pytest.skip(f"{name} is not beside this checkout")
    return path


def assert_interval(interval, low, median, high, middle=0.03, ends=0.10):
    """Check a posterior interval, with the relative tolerances `middle` for its median and `ends` for its ends."""
    assert interval["median"] == pytest.approx(median, rel=middle)
    assert (interval["low"], interval["high"]) == pytest.approx((low, high), rel=ends)


def problem_of(model, survey, **reading):
    """Return the `Problem` that fitting a model to a survey would pose. `reading` has options of the reader."""
    return inputs.of_model(model, survey, {}, Options(**reading)).problem()


def large_model(name):
    """Return the path of a published model that is too long to keep here, or skip the test."""
    path = ROOT.parent / "shared" / "cases" / "large" / f"{name}.toml"
    if not path.exists():
        pytest.skip(f"{name} is not beside this checkout")
    return path


def with_text(name, *changes):
    """Return a case's text with changes. A pair replaces its old text by the new, and a lone string is appended."""
    text = case(name).read_text()
    for change in changes:
        assert isinstance(change, str) or change[0] in text, change
        text = f"{text}\n{change}\n" if isinstance(change, str) else text.replace(*change)
    return text


def in_processes(judge, seeds, *arguments):
    """Call `judge` for each seed in two processes, and return the finished jobs.

    The processes are renewed every 20 seeds, since JAX's caches grow with each model. `max_tasks_per_child` would do
    that, but can hang.
    """
    jobs = []
    for first in range(0, len(seeds), 20):
        with ProcessPoolExecutor(2, get_context("spawn")) as pool:
            jobs += [pool.submit(judge, seed, *arguments) for seed in seeds[first : first + 20]]
    return jobs


def logistic(share, time, beta, gamma):
    """Return the prevalence of an SIS model in closed form, `time` after it was `share`."""
    growth = beta - gamma
    return growth * share / (beta * share + (growth - beta * share) * np.exp(-growth * time))


def treated_sis(until, rounds, beta, gamma, start=None):
    """Return an SIS model's prevalence just before `until`, through rounds that are given as times and shares cured.

    Without a `start`, the model starts at equilibrium.
    """
    share, now = 1 - gamma / beta if start is None else start, 0.0
    for moment, cured in sorted(pair for pair in rounds if pair[0] < until):
        share, now = (1 - cured) * logistic(share, moment - now, beta, gamma), moment
    return logistic(share, until - now, beta, gamma)


def by_scipy(model, times):
    """Return each compartment's path, solved by SciPy from the model's flows."""

    def change(t, y):
        value = algebra.evaluator({**model.values, **dict(zip(model.compartments, y, strict=True)), "t": t})
        net = dict.fromkeys([*model.compartments, None], 0.0)
        for flow in model.flows:
            net[flow.source] -= value(flow.rate)
            net[flow.target] += value(flow.rate)
        return list(net.values())[:-1]

    start = [model.start[name] for name in model.compartments]
    least = 1e-12 * (min(filter(None, np.abs(start)), default=1.0))
    solved = solve_ivp(change, (0, times[-1]), start, "LSODA", times, rtol=1e-9, atol=least, max_step=times[-1] / 50)
    return dict(zip(model.compartments, solved.y, strict=True))


# An SIS model whose prevalence, cases, number infected and `load` can all be observed.
COUNTED_SIS = """
format = 1
time_unit = "year"
flows = [
    { name = "infection", from = "S", to = "I", rate = "beta * S * I / 1000" },
    { from = "I", to = "S", rate = "I" },
    { to = "S", rate = "20" },
    { from = "S", rate = "0.02 * S" },
    { from = "I", rate = "0.02 * I" },
]
populations.people = { role = "host", compartments = ["S", "I"], infected = ["I"], reported = ["infection"] }
measures.load = { amount = "I / 10" }
parameters = { beta = 2.0 }
initial = { S = 500, I = 500 }
fit = { scale = "beta" }
"""
