"""Trajectories by the adaptive solver, against closed forms and reference values."""

import numpy as np
import pytest

import wormfit
from examples import SIS
from wormfit.dynamics.evaluate import paths
from wormfit.sensitivity import designs
from wormfit.spec.events.rounds import Round


def test_an_sis_model_follows_the_logistic_curve(write):
    frame = wormfit.simulate(write("m.toml", SIS), 20.5, every=2)
    limit = 2000 / 3
    assert list(frame["t"]) == [*range(0, 21, 2), 20.5]
    assert frame["I"].to_numpy() == pytest.approx(limit / (1 + (limit / 10 - 1) * np.exp(-0.4 * frame["t"])), rel=1e-7)


def test_rounds_act_exactly_among_many_times_some_of_them_equal(write):
    dose = '\n[events.dose]\nmoves = [{ from = "I", to = "S", share = 0.7 }]\n'
    model, limit = wormfit.load_model(write("m.toml", SIS + dose)), 2000 / 3

    def grown(infected, time):
        return limit / (1 + (limit / infected - 1) * np.exp(-0.4 * time))

    def exact(time, rounds):
        infected, now = 10.0, 0.0
        for due in rounds[rounds < time]:
            infected, now = 0.3 * grown(infected, due - now), due
        return grown(infected, time - now)

    for seed in range(20):
        random = np.random.default_rng(seed)
        distinct = np.append(0.0, random.uniform(0, 40, random.integers(1, 200)))
        times = np.sort(np.append(0.0, random.choice(distinct, 200)))
        rounds = np.unique([*random.uniform(0, 45, 4), *random.choice(times, 4)])
        infected = paths(model, {}, times, rounds=[Round("dose", float(due)) for due in rounds]).amounts["I"][0]
        assert infected == pytest.approx([exact(time, rounds) for time in times], rel=1e-7), seed


@pytest.mark.parametrize(
    ("rate", "words"), [("100", "is negative"), pytest.param("-I**2", "grows without bound", marks=pytest.mark.slow)]
)
def test_a_failed_solve_raises_with_its_cause(write, rate, words):
    with pytest.raises(wormfit.SolveError, match=words):
        wormfit.simulate(write("m.toml", SIS.replace("gamma * I", rate).replace("lambda * S * I / N", "0 * S")), 10)


@pytest.mark.parametrize(
    ("theta", "chronic", "flies"),
    [(0, 0.12394733, 0.15863474), (0.2, 0.11549850, 0.03133308), (0.4, 0.11447036, 0.01732375)],
)
@pytest.mark.slow
def test_trapping_flies_gives_the_reference_trajectories(theta, chronic, flies):
    last = wormfit.simulate("onchocerciasis", 400, set={"theta": theta}).iloc[-1]
    assert (last["i_c"], last["i_v"]) == pytest.approx((chronic, flies), rel=1e-6)


@pytest.mark.validate
def test_guinea_worm_solves_over_the_papers_ranges_and_at_their_corners():
    model, random = wormfit.load_model("guinea-worm"), np.random.default_rng(0)
    units = np.vstack([random.uniform(size=(60, 14)), random.integers(2, size=(60, 14)), np.zeros(14), np.ones(14)])
    points = {
        name: quantile(unit)
        for (name, quantile), unit in zip(designs.range_marginals(model).items(), units.T, strict=True)
    }
    amounts = paths(model, points, np.array([0.0, 200.0]), tolerance=1e-7).amounts
    assert amounts["S_C"] + amounts["E_C"] + amounts["I_C"] == pytest.approx(8e6, rel=1e-6)
    assert min(path.min() for path in amounts.values()) > -1e-3
