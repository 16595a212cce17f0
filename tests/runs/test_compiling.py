"""How many programs a run compiles, which of them later surveys share, and resuming from the raw chains."""

from unittest.mock import Mock

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wormfit
from examples import SIS
from wormfit.bayes.sampling import accuracy, nuts
from wormfit.dynamics.xla import engine
from wormfit.runs import inputs
from wormfit.surveys.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
TREATED = SIS.replace("Mange", "Treated mange") + '\n[events.dose]\nmoves = [{ from = "I", to = "S", share = 0.5 }]\n'
MOST_PROGRAMS = 16


def is_single_operation(name):
    """Return whether a compiled function is one of JAX's own, which it compiles in a moment when it is used eagerly."""
    operation = name.removeprefix("jit").strip("(_)")
    return operation == "stage" or hasattr(jax.numpy, operation) or hasattr(jax.lax, operation)


@pytest.fixture(scope="module")
def programs():
    """The names of the programs that are compiled, or read from JAX's cache, while these tests run."""
    names = []

    def record(event, seconds, fun_name="", **_):
        if event == "/jax/core/compile/backend_compile_duration" and not is_single_operation(fun_name):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(record)
    yield names
    jax.monitoring.unregister_event_duration_listener(record)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "m.toml"
    path.write_text(TREATED)
    return path


def fit(model, positive, **keywords):
    survey = pd.DataFrame({"time": [1, 4, 8], "examined": 200, "positive": positive})
    return wormfit.fit(model, survey, history=pd.DataFrame({"time": [2.0, 3.0]}), draws=500, tune=150, **keywords)


@pytest.fixture(scope="module")
def first_run(programs, model):
    """A run through rounds, with the names of the programs that it compiled."""
    programs.clear()
    return fit(model, [100, 45, 65]), list(programs)


def test_a_run_compiles_few_programs(first_run):
    run, compiled = first_run
    assert run.summary["converged"] and {"curves", "further_rounds", "checks"} <= run.summary.keys()
    assert 0 < len(compiled) <= MOST_PROGRAMS


def test_a_second_run_with_other_counts_compiles_nothing(first_run, programs, model):
    programs.clear()
    run = fit(model, [110, 50, 75])
    assert run.summary["R0"] != first_run[0].summary["R0"] and programs == []


def test_a_run_that_is_stopped_before_its_checks_does_not_sample_again(first_run, model, tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("wormfit.bayes.fit._Fitter._assess", stop)
        fit(model, [100, 45, 65], out=tmp_path / "run")
    sample, lengths = nuts.sample, []
    monkeypatch.setattr(nuts, "sample", lambda *arguments: lengths.append(arguments[2].draws) or sample(*arguments))
    monkeypatch.setattr("wormfit.report.pages.page.Page.write", Mock())  # drawing the report takes seconds
    resumed = fit(model, [100, 45, 65], out=tmp_path / "run")
    assert lengths and 500 not in lengths  # only the pilot is repeated
    assert resumed.posterior["posterior"].equals(first_run[0].posterior["posterior"])
    assert not list((tmp_path / "run").glob("*.npz"))


def prevalence(r0, recovery, time, rounds):
    """Return the closed form of the SIS model's prevalence, from its equilibrium and through rounds that halve it."""
    endemic = level = 1 - 1 / r0
    now = 0.0
    for until, factor in [*((each, 0.5) for each in rounds if each < time), (time, 1.0)]:
        level = factor * endemic / (1 + (endemic / level - 1) * np.exp(-(r0 - 1) * recovery * (until - now)))
        now = until
    return level


def plan_of(model, times, rounds):
    survey = pd.DataFrame({"time": times, "examined": 200, "positive": 60})
    problem = inputs.of_model(model, survey, {}, Options(), history=pd.DataFrame({"time": rounds})).problem()
    return accuracy.first_plan(problem, np.random.default_rng(0))


@pytest.mark.parametrize(("times", "rounds"), [([6.5], [1.0]), ([0, 2, 2.5, 7, 11], [0.0, 2.0, 3.0, 5.0, 11.0])])
def test_other_dates_rounds_and_numbers_of_rows_share_the_solvers(first_run, programs, model, times, rounds):
    plan, draws = plan_of(model, times, rounds), {"lambda": np.full((2, 1), 0.6), "gamma": np.array([0.2, 0.3])}
    expected = np.array([[prevalence(0.6 / rate, rate, time, rounds) for time in times] for rate in draws["gamma"]])
    programs.clear()
    assert plan.predict(draws) == pytest.approx(expected, rel=1e-6)
    assert accuracy.exact_expectations(plan, draws) == pytest.approx(expected, rel=1e-6)
    assert programs == []


def test_other_dates_and_rounds_share_the_density(first_run, programs, model):
    times, rounds = [0.5, 5, 9], [1.0, 4.0, 5.0, 6.0]
    plan = plan_of(model, times, rounds)
    with engine():
        programs.clear()
        log_density, other = plan.log_density(), plan_of(model, [1, 4, 8], [2.0, 3.0]).log_density()
        points = np.array([0.2, -1.5]) + 1e-4 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
        values = np.array([log_density(point)[0] for point in points])
        assert log_density(points[0])[1] == pytest.approx((values[1::2] - values[2::2]) / 2e-4, rel=1e-5)
        difference = values[0] - other(points[0])[0]
        assert programs == []
        draw = plan.density.to_draws(points[:1])

    def log_likelihood(times, rounds):
        shares = [prevalence(draw["R0"].item(), draw["gamma"].item(), time, rounds) for time in times]
        return stats.binom.logpmf(60, 200, shares).sum()

    assert difference == pytest.approx(log_likelihood(times, rounds) - log_likelihood([1, 4, 8], [2, 3]), abs=1e-4)
