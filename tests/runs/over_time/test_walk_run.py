"""One run with a random walk, against its reference, and each question that is then asked of it."""

import numpy as np
import pytest

import wormfit
from drifting import SIS, prevalence_at, with_first_period
from examples import case
from wormfit.api.targets import posterior_of_run
from wormfit.dynamics import evaluate
from wormfit.dynamics.solvers import step_functions

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning", "ignore::wormfit.WormfitNote")
REFERENCE = {"0": (1.83, 1.99, 2.19), "3": (0.976, 1.375, 1.75), "6": (0.413, 0.677, 0.933), "9": (0.842, 1.47, 2.27)}
DRAWS = 64


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("walk") / "run"
    wormfit.fit(SIS, case("time/falling.csv"), effects={"R0": "rw(year)"}, start="settled", out=path)
    return path


@pytest.fixture(scope="module")
def run(folder):
    return wormfit.load(folder)


def future_of(run, count, years=15):
    """Return some draws' beta in each year, with future steps, and their prevalence at t = 0."""
    (function,) = step_functions.among(posterior_of_run(run, count).only_site().points_over_time).values()
    beta = function[:, 1, :years]
    fitted = evaluate.subset(run.results.draws, evaluate.evenly(4000, count))
    assert beta[:, :10] == pytest.approx(fitted["R0"] * np.exp(with_first_period(fitted["R0: rw"])))
    return beta, 1 - 1 / beta[:, 0]


def assert_matches(low, median, high, reference):
    assert median == pytest.approx(reference[1], rel=0.04)
    assert (low, high) == pytest.approx(reference[::2], rel=0.1)


def test_the_reference(run, folder):
    by_period, spread = run.summary["R0_by_period"]["all"], run.summary["effects"]["R0"]["sd(rw)"]
    assert run.summary["converged"] and list(by_period) == [str(year) for year in range(10)]
    for period, reference in REFERENCE.items():
        assert_matches(*(by_period[period][end] for end in ("low", "median", "high")), reference)
    assert_matches(spread["low"], spread["median"], spread["high"], (0.21, 0.38, 0.75))
    assert by_period["6"]["probability_below_1"] > 0.97 and by_period["0"]["probability_below_1"] == 0
    assert run.posterior["by_period"]["R0"].sel(period="9").values == pytest.approx(
        run.posterior["posterior"]["R0_final"].values
    )
    assert (folder / "figures" / "r0-by-period.svg").exists()


def test_forecasts_carry_the_walk_forward(run):
    beta, first = future_of(run, 4000)
    low, median, high = np.quantile(prevalence_at([11.5], first, beta), [0.025, 0.5, 0.975])
    assert median == pytest.approx(0.215, rel=0.06) and (low, high) == pytest.approx((0.057, 0.77), rel=0.12)
    (curve,) = run.summary["curves"]
    beta, first = future_of(run, 256)
    expected = np.quantile(prevalence_at(curve["t"][-1:], first, beta), [0.025, 0.5, 0.975])
    assert [curve[end][-1] for end in ("low", "median", "high")] == pytest.approx(expected, rel=1e-3)


def test_scenarios_act_on_every_later_period(run):
    scenarios = {"halved": {"set": {"beta": "beta / 2"}}, "fixed": {"set": {"beta": 0.5}}}
    rows = wormfit.scenarios(run, scenarios, as_of=10.0, until=14.0, samples=DRAWS).set_index("scenario")
    beta, first = future_of(run, DRAWS)
    at_10, later = prevalence_at([10], first, beta)[:, 0], beta[:, 10:14]
    for name, rates in {"doing nothing": later, "halved": later / 2, "fixed": np.full_like(later, 0.5)}.items():
        prevalence = np.column_stack([at_10, prevalence_at([1, 2, 3, 4], at_10, rates)])
        recoveries = (rates - 1 - np.diff(np.log(prevalence))) / rates  # the integral of the prevalence over each year
        cases = 100_000 * (recoveries + np.diff(prevalence)).sum(axis=1)
        assert rows.loc[name, ["cases_median", "cases_high"]].tolist() == pytest.approx(
            np.quantile(cases, [0.5, 0.975]), rel=1e-4
        )
    assert rows["R0_final_median"]["halved"] == pytest.approx(np.median(beta[:, 13]) / 2)


def test_a_later_scenario_has_the_r0_of_the_period_that_it_starts(run):
    scenarios = {"treat": {"start": 12.0, "rounds": [{"every": 1}]}}
    rows = wormfit.scenarios(run, scenarios, as_of=10.0, until=14.0, samples=DRAWS).set_index("scenario")
    beta = np.median(future_of(run, DRAWS)[0][:, 12])
    assert rows["R0_median"]["treat"] == pytest.approx(beta)
    assert rows["R0_controlled_median"]["treat"] == pytest.approx(beta / (1 + np.log(2)), rel=1e-3)


def test_a_scenario_must_be_possible_in_every_period(run):
    beta, _ = future_of(run, DRAWS)
    assert beta[:, 10:14].min() < beta[:, 9].min()
    scenarios = {"less": {"set": {"beta": f"beta - {0.999 * beta[:, 9].min()}"}}}
    with pytest.raises(wormfit.InputError, match="change over time, a rate becomes negative"):
        wormfit.scenarios(run, scenarios, as_of=10.0, until=14.0, samples=DRAWS)


def test_further_rounds_follow_the_walk(run):
    rows = wormfit.rounds(run, every=1, goal=0.02, first=10.25, samples=DRAWS)
    beta, first = future_of(run, DRAWS, 62)
    times = 10.25 + np.arange(51)
    is_reached = prevalence_at(times, first, beta, cured=dict.fromkeys(times, 0.5)) <= 0.02
    assert rows["probability"][0][:8] == pytest.approx(is_reached.mean(axis=0)[:8])


def test_thresholds_and_prcc_are_of_the_present(run):
    needed = wormfit.threshold(run, "recovery", samples=DRAWS)
    assert needed["all"]["median"] == pytest.approx(np.median(future_of(run, DRAWS)[0][:, 9]), rel=1e-4)
    rows = run.results.prcc
    assert set(rows["parameter"]) == {"beta"} and set(rows["output"]) == {"R0", "R0_final"}
    assert rows["prcc"].min() > 0.99


def test_stochastic_runs_follow_the_walk(run):
    rows = wormfit.simulate_stochastic(run, until=4, every=4, runs=DRAWS)
    beta, first = future_of(run, DRAWS)
    infected = rows[rows["t"] == rows["t"].max()]["I"].to_numpy()
    assert infected / 100_000 == pytest.approx(prevalence_at([13.5], first, beta)[:, 0], abs=0.03)


def test_an_export_keeps_the_fitted_changes(run, tmp_path):
    roadrunner = pytest.importorskip("roadrunner")
    wormfit.export_sbml(run, tmp_path / "run.xml", draw=1)
    simulator = roadrunner.RoadRunner(str(tmp_path / "run.xml"))
    simulator.integrator.maximum_time_step = 0.05
    beta, first = future_of(run, 1)
    assert simulator.simulate(0, 9.5, 2, ["I"])[-1, 0] == pytest.approx(
        prevalence_at([9.5], first, beta)[0, 0], rel=1e-3
    )
