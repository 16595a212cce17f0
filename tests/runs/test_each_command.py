"""One small whole run of each kind of fit and command, against a closed form. The long checks have the precise ones."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit

import wormfit
from examples import SIS

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
SHORT = {"draws": 300, "tune": 200, "chains": 2}
KNOWN_RECOVERY = {"gamma": 0.2}
EXAMINED = 100_000


def survey(prevalences, **columns):
    return pd.DataFrame({**columns, "examined": EXAMINED, "positive": np.round(EXAMINED * np.array(prevalences))})


@pytest.fixture
def model(write):
    return write("m.toml", SIS)


def test_a_fit_with_an_effect_predicts_a_new_site(model):
    """Once settled, the logit of the prevalence is log(R0 - 1)."""
    rain = np.array([1.0, 2.0, 3.0, 4.0])
    rows = survey(expit(0.5 * rain - 1), site=["Ash", "Elm", "Fir", "Oak"], rain=rain)
    run = wormfit.fit(model, rows, effects={"R0": "rain"}, set=KNOWN_RECOVERY, **SHORT)
    predicted = wormfit.predict(run, pd.DataFrame({"site": ["Yew"], "rain": [2.5]}))
    assert predicted["R0_median"][0] == pytest.approx(1 + np.exp(0.25), rel=0.01)


def test_a_trajectory_predicts_the_rows_held_out(model):
    times = np.array([4.0, 8.0, 12.0, 16.0, 20.0])
    logistic = 2 / 3 / (1 + (200 / 3 - 1) * np.exp(-0.4 * times))
    run = wormfit.fit(model, survey(logistic, time=times), set=KNOWN_RECOVERY, hold_out=14.0, **SHORT)
    assert run.summary["R0"]["all"]["median"] == pytest.approx(3, rel=0.01)
    assert (run.summary["held_out"]["rows"], run.summary["held_out"]["covered"]) == (2, 2)
    held_out = run.summary["held_out"]
    assert held_out["scores"]["model"]["log_score"] == pytest.approx(held_out["log_score"] / 2)
    assert (held_out["compared"], held_out["beats_baselines"]) == (0, None)  # 20 weeks have no year before them


def test_pooled_sites_under_a_season(write):
    """Recovery is constant, so the seasonal R0 is the mean rate of transmission over that of recovery."""
    seasonal = SIS.replace("lambda * S", "lambda * (1 + 0.5 * sin(2 * pi * t / 52)) * S")
    model = write("m.toml", seasonal.replace('time_unit = "week"', 'time_unit = "week"\nperiod = 52'))

    def prevalence(r0):
        def change(t, share):
            return 0.2 * r0 * (1 + 0.5 * np.sin(2 * np.pi * t / 52)) * share * (1 - share) - 0.2 * share

        return solve_ivp(change, (0, 10 * 52 + 13), [0.5], rtol=1e-9).y[0, -1]

    true = {"Ash": 2.0, "Elm": 2.5, "Fir": 3.0}
    rows = survey([prevalence(r0) for r0 in true.values()], site=list(true), time=13.0)
    summary = wormfit.fit(model, rows, regime="periodic", pooling="partial", set=KNOWN_RECOVERY, **SHORT).summary
    assert {site: r0["median"] for site, r0 in summary["R0"].items()} == pytest.approx(true, rel=0.01)
    assert summary["R0_new_site"]["low"] < 2 and summary["R0_new_site"]["high"] > 3


def test_calibration_with_few_replicates_says_what_it_cannot_show(model, write, cli, tmp_path):
    write("s.csv", "examined,positive\n400,200\n")
    write("study.toml", 'model = "m.toml"\nsurveys = ["s.csv"]\nset.gamma = 0.2')
    done = cli("calibrate", "study.toml", "--replicates", 4, "--workers", 0, "--out", "out", "--json")
    assert done.json["replicates"] == 4 and done.json["parameters"]["R0"]["p_value"] > 0.01
    assert "only gross faults" in done.err and (tmp_path / "out" / "report.html").exists()


def test_a_papers_claims_are_judged(model, write, tmp_path):
    paper = """
format = 1
title = "A test"
model = "m.toml"
[[exhibits]]
title = "Spread"
kind = "trajectories"
until = 20
show = ["I"]
runs = { usual = {} }
claims = [
    { text = "R0 is 3.", measure = { of = "R0" }, published = 3, tolerance = 0.001 },
    { text = "Halving contact ends it.", measure = { of = "R0", set = { lambda = 0.3 } }, below = 1 },
]
"""
    claims = wormfit.reproduce(write("paper.toml", paper), tmp_path / "out")["claims"]
    assert [claim["holds"] for claim in claims] == [True, False]
