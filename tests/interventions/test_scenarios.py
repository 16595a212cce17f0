"""Scenarios of an SIS model, at its listed values and under a posterior."""

import re

import numpy as np
import pytest

import wormfit
from examples import ROOT, SIS

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")


def test_scenarios_follow_the_closed_form(write, cli):
    write("m.toml", SIS.replace("S = 990\nI = 10", 'S = "1000/3"\nI = "2000/3"'))
    flags = [
        "--scenario",
        "stop: lambda=0 @ 5",
        "--scenario",
        "same: gamma=min(gamma, 1) @ 7.3",
        "--until",
        45,
        "--every",
        0.1,
    ]
    nothing, stop, same = cli("scenarios", "m.toml", *flags, "--goal", 0.01, "--json").json
    assert nothing["cases_median"] == pytest.approx(45 * 0.2 * 2000 / 3) and nothing["time_to_target_median"] is None
    assert stop["cases_averted_median"] == pytest.approx(40 * 0.2 * 2000 / 3)
    assert (stop["R0_median"], stop["probability_below_1"]) == (0, 1)
    assert stop["time_to_target_median"] == pytest.approx(np.log(200 / 3) / 0.2, abs=0.15)
    assert same["cases_averted_median"] == 0


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("x: gama=1", "'gamma'"),
        ("x: gamma=-1", "negative"),
        ("x: gamma=1 @ 2030-01-01", "run with dates"),
        ("x", "NAME=VALUE"),
    ],
)
def test_a_bad_scenario_is_refused(write, cli, flag, words):
    outcome = cli("scenarios", write("m.toml", SIS), "--scenario", flag)
    assert outcome.status == 2 and words in outcome.err


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("posterior")

    def write(name, text):
        (folder / name).write_text(text)
        return folder / name

    write(
        "m.toml",
        SIS.replace('"gamma * I"', '"(gamma + dip) * I"').replace("[derived]", "dip = 0\n[derived]")
        + '[control]\ncost = "I + 5000 * dip**2"\nbounds = { dip = [0, 1] }\n',
    )
    write("s.csv", "year,n,positive\n2020,100,50\n")
    scenarios = (
        '[scenarios.halved]\nset = { lambda = "lambda / 2" }\nstart = 2022-01-01\n[scenarios.same]\nset = { dip = 0 }'
    )
    return wormfit.run(write("study.toml", f'model = "m.toml"\nsurveys = ["s.csv"]\n{scenarios}'))


@pytest.fixture
def draws(run):
    return {name: array.values.ravel() for name, array in run.posterior["posterior"].items()}


@pytest.mark.slow
def test_scenarios_of_a_run_are_paired_draw_by_draw(run, draws):
    _, halved, same = run.summary["scenarios"]
    assert same["cases_averted_low"] == same["cases_averted_high"] == 0 < halved["cases_averted_low"]
    assert halved["probability_below_1"] == pytest.approx((draws["R0"] < 2).mean(), abs=0.1)


@pytest.mark.slow
def test_the_report_of_a_run_shows_its_scenarios(run):
    assert "Scenarios" in run._repr_html_()


@pytest.mark.slow
def test_the_threshold_of_a_run_is_that_of_each_draw(run, draws):
    threshold = wormfit.threshold(run, "dip", samples=6000)["all"]
    exact = np.quantile(draws["lambda"] - draws["gamma"], [0.025, 0.5, 0.975])
    assert [threshold[end] for end in ("low", "median", "high")] == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_extinction_in_a_run_is_the_mean_over_its_draws(run, draws):
    assert wormfit.extinction(run, {"I": 2}, samples=6000)["probability"] == pytest.approx(np.mean(draws["R0"] ** -2))


@pytest.mark.slow
def test_the_elasticity_of_r0_to_recovery_in_a_run_is_minus_1(run):
    assert wormfit.elasticities(run)["gamma"]["median"] == pytest.approx(-1)


@pytest.mark.slow
def test_optimal_control_of_a_run_meets_pontryagins_principle(run):
    best = wormfit.optimize(run, 20, knots=20, samples=8)
    assert best["converged"] and best["cost"] < 0.8 * best["cost_without_control"] and best["draws"] == 8
    assert best["pontryagin"]["mean_residual"] < 0.005


@pytest.mark.slow
def test_sites_with_different_goals_each_give_their_own(cli):
    run = ROOT / "tests" / "runs" / "format-1" / "run"
    arguments = ("scenarios", run, "--scenario", "stop: lambda=0", "--until", 100, "--samples", 32)
    lines = [line for line in cli(*arguments).out.splitlines() if "stop: " in line]
    # With no transmission, prevalence falls to a tenth in log(10) / gamma, and gamma is near 0.2.
    goals, times = zip(
        *(re.search(r"of (\S+) typically reached in (\S+) weeks", line).groups() for line in lines), strict=True
    )
    assert list(map(float, times)) == pytest.approx([np.log(10) / 0.2] * 2, rel=0.25) and len(set(goals)) == 2
