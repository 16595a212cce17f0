"""The solver for many draws against closed forms and SciPy, its fallbacks, and the caching of compiled programs."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import nbinom

import wormfit
from wormfit.dynamics.engine.engine import Engine
from wormfit.dynamics.engine.runtime_checks import failing_as_nan, intercept_equinox
from wormfit.dynamics.engine.status import Status
from wormfit.dynamics.evaluate import checked_paths
from wormfit.spec.events.rounds import Round

DECAY = """
format = 1
title = "Worms that die"
time_unit = "year"
flows = [{ from = "W", rate = "RATE" }]
populations.hosts = { role = "host", compartments = ["W"], infected = ["W"], means = true }
parameters = { death = 1.5, k = 0.4, efficacy = 0.9 }
initial = { W = 20 }
measures.burden.amount = "W"
measures.heavy = { mean = "W", aggregation = "k", above = 3 }
events.dose.moves = [{ from = "W", share = "efficacy" }]
"""
DEATHS = np.array([0.1, 1.5, 9.0])
DOSES = np.array([0.0, 2.0, 2.7, 10.0])


def decay(write, rate="death * W"):
    return wormfit.load_model(write("m.toml", DECAY.replace("RATE", rate)))


def burden(death, time):
    """Return the exact burden, just before any dose at that time."""
    return 20 * np.exp(-death * time) * 0.1 ** np.searchsorted(DOSES, time)


def follow(model, times, deaths=DEATHS, **options):
    rounds, start = [Round("dose", float(time)) for time in DOSES], np.full((len(deaths), 1), 20.0)
    tallies = tuple(model.measures.values())
    return checked_paths(model, {"death": deaths}, times, start, tallies=tallies, rounds=rounds, **options)


@pytest.fixture
def without_fallback(monkeypatch):
    """Fail if Diffrax gives an answer, which it would do with the measures tallied."""
    by_diffrax = Engine.by_diffrax

    def only_checking(engine, tallies, *arguments):
        assert not tallies
        return by_diffrax(engine, tallies, *arguments)

    monkeypatch.setattr(Engine, "by_diffrax", only_checking)


def test_draws_stay_accurate_through_rounds_however_scarce_infection_is(write, without_fallback):
    times = np.sort([*np.linspace(0, 10, 101), 2.0, 10.0])
    path = follow(decay(write), times, keep=[41, 42])
    exact = burden(DEATHS[:, None], times)
    assert exact.min() < 1e-40
    assert path.values[0] == pytest.approx(exact, rel=1e-6, abs=0)
    assert {0, 41, 42, 102} <= set(path.kept)
    assert path.states[:, :, 0] == pytest.approx(exact[:, path.kept], rel=1e-6, abs=0)


def test_totals_match_quadrature_even_between_distant_times(write, without_fallback):
    def heavy(time, death):
        return nbinom.sf(3, 0.4, 0.4 / (0.4 + burden(death, time)))

    path = follow(decay(write), np.array([0.0, 10.0]))
    for draw, death in enumerate(DEATHS):
        expected = [
            quad(function, 0, 10, (death,), points=DOSES, epsabs=1e-12)[0]
            for function in (lambda time, death: burden(death, time), heavy)
        ]
        assert path.totals[:, draw, -1] == pytest.approx(expected, rel=1e-6)


def test_each_draw_may_have_its_own_times(write, without_fallback):
    times = np.array([[0.0, 1.0, 2.0], [2.0, 2.5, 4.0], [3.0, 3.0, 3.0]])
    expected = 20 * burden(DEATHS[:, None], times) / burden(DEATHS[:, None], times[:, :1])
    assert follow(decay(write), times).values[0] == pytest.approx(expected, rel=1e-6)


def test_diffrax_gives_the_answer_if_its_check_disagrees(write, monkeypatch):
    by_dormand_prince = Engine.by_dormand_prince

    def slightly_wrong(*arguments):
        solution = by_dormand_prince(*arguments)
        return solution._replace(states=1.001 * solution.states, values=1.001 * solution.values)

    monkeypatch.setattr(Engine, "by_dormand_prince", slightly_wrong)
    times = np.array([0.0, 1.0, 3.0])
    assert follow(decay(write), times).values[0] == pytest.approx(burden(DEATHS[:, None], times), rel=1e-6)


@pytest.mark.slow
def test_a_stiff_draw_is_solved_and_an_undefined_one_has_its_status(write):
    model = decay(write, "death * (W - 5 - t)")
    path = follow(model, np.array([0.0, 1.0]), np.array([1.0, 1e7, np.nan]))
    assert list(path.status) == [Status.SOLVED, Status.SOLVED, Status.NOT_FINITE]
    slow = 5 - 2 * np.exp(-1)
    assert path.end[:, 0] == pytest.approx([slow, 6, np.nan], rel=1e-6, nan_ok=True)


def test_the_users_equinox_checks_still_raise():
    import equinox

    intercept_equinox()

    @equinox.filter_jit
    def checked(value):
        return equinox.error_if(value, value < 0, "negative")

    with failing_as_nan(), ThreadPoolExecutor(1) as pool:
        assert np.isnan(checked(jnp.array(-1.0)))
        assert "negative" in str(pool.submit(checked, jnp.array(-1.0)).exception())
    with pytest.raises(equinox.EquinoxRuntimeError, match="negative"):
        checked(jnp.array(-1.0))


IN_A_NEW_PROCESS = """
import json, sys
import jax, numpy as np, wormfit
from wormfit.dynamics.evaluate import checked_paths
from wormfit.spec.events.rounds import Round

jax.config.update("jax_compilation_cache_dir", sys.argv[2])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
model, count = wormfit.load_model(sys.argv[1]), int(sys.argv[3])
rounds = [Round("dose", float(time)) for time in np.arange(count) / count]
end = checked_paths(model, {}, np.linspace(0, 1, 9 * count), np.ones((1, 1)), rounds=rounds).end.item()
print(json.dumps([events.count("compile_requests_use_cache"), events.count("cache_hits"), end]))
"""


def test_a_second_process_with_other_numbers_and_rounds_compiles_nothing(write, tmp_path):
    def run(death, efficacy, count):
        text = DECAY.replace("RATE", "death * W").replace("1.5", str(death)).replace("0.9", str(efficacy))
        arguments = [sys.executable, "-c", IN_A_NEW_PROCESS, write("m.toml", text), tmp_path / "cache", str(count)]
        output = subprocess.run(arguments, capture_output=True, check=True, env=os.environ | {"WORMFIT_PLAIN": "0"})
        programs, hits, end = json.loads(output.stdout)
        assert end == pytest.approx(np.exp(-death) * (1 - efficacy) ** count, rel=1e-6)
        return programs - hits

    assert run(1.5, 0.9, 2) >= 2
    assert run(2.5, 0.6, 7) == 0


def test_values_and_totals_are_accurate_between_steps(write, without_fallback):
    times, death = np.linspace(0, 1.9, 401), DEATHS[0]  # the steps are far longer than these intervals
    path = follow(decay(write), times, DEATHS[:1])

    def heavy(time):
        return nbinom.sf(3, 0.4, 0.4 / (0.4 + 2 * np.exp(-death * time)))

    assert path.values[0, 0, 1:] == pytest.approx(burden(death, times[1:]), rel=1e-7)
    assert path.values[1, 0, 1:] == pytest.approx(heavy(times[1:]), rel=1e-7)
    assert path.totals[1, 0, 1:] == pytest.approx([quad(heavy, 0, time)[0] for time in times[1:]], rel=1e-6)
