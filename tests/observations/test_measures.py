"""Measures in fits and in analyses, with an R0 and without one."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import wormfit
from examples import SIS, assert_interval, case, validation_file

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
WEEKS = np.arange(7, 141, 7)


def outbreak(times, beta=0.4, k=0.01, fatality=0.4):
    """Solve the outbreak model with SciPy. Return the onsets and deaths so far, and the share with antibodies."""

    def change(t, y):
        onset = beta * np.exp(-k * t) * y[0] * y[1] / y[:3].sum()
        return [-onset, onset - 0.2 * y[1], (1 - fatality) * 0.2 * y[1], onset, fatality * 0.2 * y[1]]

    path = solve_ivp(change, (0, times[-1]), [99990, 10, 0, 0, 0], t_eval=times, rtol=1e-10, atol=1e-10).y
    return path[3], path[4], path[2] / path[:3].sum(axis=0)


@pytest.fixture(scope="module")
def outbreak_survey(tmp_path_factory):
    random, (onsets, deaths, share) = np.random.default_rng(4), outbreak(WEEKS)
    tables = [
        pd.DataFrame(
            {"time": WEEKS, "measure": name, "cumulative": random.poisson(np.diff(totals, prepend=0)).cumsum()}
        )
        for name, totals in (("", onsets), ("deaths", deaths))
    ]
    tables.append(
        pd.DataFrame(
            [[140, "antibodies", 2000, random.binomial(2000, share[-1])]],
            columns=["time", "measure", "examined", "positive"],
        )
    )
    path = tmp_path_factory.mktemp("outbreak") / "survey.csv"
    pd.concat(tables).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def outbreak_run(outbreak_survey):
    return wormfit.fit(case("outbreak.toml"), outbreak_survey, out=outbreak_survey.with_name("run"))


@pytest.mark.slow
def test_a_fading_outbreak_is_recovered_from_running_totals(outbreak_run):
    summary = outbreak_run.summary
    assert summary["converged"] and not [text for text in summary["warnings"] if "failed" in text]
    estimates = {
        "R0": summary["R0"]["all"],
        "R0_final": summary["R0_final"]["all"],
        **summary["parameters"],
        **summary["derived"],
    }
    for name, truth in {"R0": 2, "R0_final": 2 * np.exp(-1.4), "k": 0.01, "fatality": 0.4, "half_life": 69.3}.items():
        assert estimates[name]["low"] < truth < estimates[name]["high"] < 1.25 * truth, name


@pytest.mark.slow
def test_fitted_running_totals_survive_being_stored(outbreak_run, outbreak_survey):
    pd.testing.assert_frame_equal(wormfit.load(outbreak_survey.with_name("run")).fitted, outbreak_run.fitted)


@pytest.mark.slow
def test_a_run_with_no_scenario_is_a_forecast(outbreak_run):
    (row,) = wormfit.scenarios(outbreak_run, until=170, measure="deaths").to_dict("records")
    assert row["deaths_low"] < np.diff(outbreak([140, 170])[1])[0] < row["deaths_high"]
    assert row["t"][0] == 140 and {"antibodies", "deaths", "prevalence", "cases"} == set(row["curves"])


@pytest.mark.slow
def test_a_simulation_has_a_column_for_each_measure():
    _, deaths, share = outbreak(WEEKS)
    path = wormfit.simulate(case("outbreak.toml"), 140, every=7)
    assert np.allclose(path["deaths"][1:], deaths, 1e-6) and np.allclose(path["antibodies"][1:], share, 1e-6)


@pytest.mark.slow
def test_a_measure_can_be_the_output_of_prcc():
    rows = wormfit.prcc(case("outbreak.toml"), output="deaths", until=140, every=140, samples=200)
    prcc = rows.set_index("parameter")["prcc"]
    assert prcc["k"] < 0 < prcc["fatality"] < prcc["beta"]


@pytest.mark.slow
def test_a_measure_can_be_the_output_of_sobol_indices():
    rows = wormfit.sobol(case("outbreak.toml"), output="deaths", until=1, vary=["k", "fatality"], samples=256)
    assert rows.set_index("parameter")["total"]["fatality"] == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_measure_can_be_the_goal_of_a_scenario():
    care = {"care": {"set": {"fatality": 0.1}}}
    rows = wormfit.scenarios(case("outbreak.toml"), care, until=140, measure="deaths", goal=1)
    times = np.linspace(0, 140, 14_001)
    deaths, with_care = outbreak(WEEKS)[1], outbreak(times, fatality=0.1)[1]
    assert rows["deaths_averted_median"][1] == pytest.approx(deaths[-1] - with_care[-1], rel=1e-5)
    assert rows["time_to_target_median"][1] == pytest.approx(times[np.gradient(with_care, times) > 1][-1], abs=0.02)


SQUARED_PREVALENCE = SIS.replace('positive = ["I"]', 'prevalence = "(I / N)^2"')


@pytest.mark.slow
def test_simulations_and_sweeps_use_a_populations_own_prevalence(write):
    model = write("m.toml", SQUARED_PREVALENCE)
    assert wormfit.simulate(model, 200)["prevalence[sheep]"].iloc[-1] == pytest.approx(4 / 9)
    assert wormfit.sweep(model, {"lambda": (0.4, 0.8)}, points=2)["prevalence[sheep]"].tolist() == pytest.approx(
        [1 / 4, 9 / 16]
    )


@pytest.mark.slow
def test_a_fit_uses_a_populations_own_prevalence(write):
    model = write("m.toml", SQUARED_PREVALENCE)
    summary = wormfit.fit(model, pd.DataFrame({"examined": [40_000], "positive": [10_000]})).summary
    assert summary["R0"]["all"]["median"] == pytest.approx(2, rel=0.005)
    assert summary["derived"]["N"]["median"] == pytest.approx(1000)


@pytest.mark.slow
def test_a_model_without_r0_is_fitted_and_refuses_only_questions_about_r0(cli):
    columns = ["--column", "examined=n_sample", "--column", "positive=n_seropositive"]
    done = cli("fit", case("catalytic.toml"), validation_file("chagas-by-age.csv"), *columns, "--out", "run", "--json")
    assert done.status == 0 and "failed" not in done.err
    assert_interval(done.json["parameters"]["foi"], 0.00284, 0.00375, 0.00483, ends=0.03)
    assert "examined from 'n_sample'" in done.json["reading"][0]
    assert done.json["R0"] == {} and "even when nothing is infected" in done.json["no_R0"]
    assert cli("prcc", "run", "--json").json[0]["output"] == "prevalence[people]"
    assert cli("scenarios", "run", "--json").json[0]["scenario"] == "doing nothing"
    halved = cli("scenarios", "run", "--scenario", "half: foi=foi/2", "--json").json[1]
    assert halved["cases_averted_median"] > 0 and "no_R0" in halved
    for command in (
        ["threshold", "run", "foi"],
        ["elasticities", "run"],
        ["prcc", "run", "--output", "R0"],
        ["extinction", "run", "--introduce", "P=1"],
    ):
        refused = cli(*command)
        assert refused.status == 2 and "R0 is not defined" in refused.err, command


@pytest.mark.slow
def test_stopping_imports_gives_an_r0():
    rows = wormfit.scenarios(case("immigrants.toml"), {"screen": {"set": {"p": 0}}})
    assert "R0 is not defined" in rows["no_R0"][0] and rows["R0_median"][1] == pytest.approx(0.8)


def test_a_model_without_infection_has_an_equilibrium(write):
    model = write("m.toml", case("lynx-hare.toml").read_text().replace("alpha * H", "alpha * H * (1 - H / 100)"))
    equilibria = wormfit.equilibrium(model)
    assert equilibria["endemic"]["state"] == pytest.approx({"H": 40, "L": 12}) and equilibria["endemic"]["stable"]


@pytest.mark.slow
def test_the_lynx_and_hare_fit_matches_its_reference_means():
    run = wormfit.fit(case("lynx-hare.toml"), validation_file("lynx-hare.csv"))
    means = {"alpha": 0.5469, "beta": 0.02775, "gamma": 0.8001, "delta": 0.02409, "H_0": 34.04, "L_0": 5.936}
    means |= {"noise_hares": 0.2481, "noise_lynx": 0.2510}
    assert run.summary["converged"] and not [text for text in run.summary["warnings"] if "failed" in text]
    assert {name: float(run.posterior["posterior"][name].mean()) for name in means} == pytest.approx(means, rel=0.02)


@pytest.mark.validate
def test_a_fit_to_two_measures_is_calibrated(write):
    measures = '[measures.sick]\nshare = "I / N"\n[measures.onsets]\nflows = ["infection"]\n'
    write("m.toml", SIS + measures)
    rows = [f"{week},onsets,1,," for week in range(1, 7)] + [f"{week},sick,,100,1" for week in (2, 5)]
    write("s.csv", "\n".join(["time,measure,cases,examined,positive", *rows]))
    study = write("study.toml", "model = 'm.toml'\nsurveys = ['s.csv']\nregime = 'equilibrium'")
    calibration = wormfit.calibrate(study, 100, draws=600, tune=200)
    print(calibration)
    assert calibration["passed"]
