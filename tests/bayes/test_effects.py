"""Fits with effects and site values, against independent answers."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import wormfit
from examples import case, validation_file
from wormfit import InputError

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
SIS = case("missed.toml")
CBPP = {
    "Intercept": (-1.995, -1.465, -0.983),
    "visit[b]": (-1.449, -0.858, -0.299),
    "visit[c]": (-1.607, -0.980, -0.397),
    "visit[d]": (-2.113, -1.327, -0.631),
    "sd(herd)": (0.403, 0.719, 1.217),
}


@pytest.mark.slow
def test_a_logistic_mixed_model_from_the_fit_to_its_predictions(cli, tmp_path):
    outcome = cli(
        "fit", SIS, validation_file("cbpp.csv"), "--effect", "R0 ~ visit + (1 | herd)", "--out", "run", "--json"
    )
    assert (outcome.status, " failed" in outcome.err) == (0, False), outcome.err
    print(outcome.json["effects"], outcome.json["seconds"], outcome.err)
    for term, (low, median, high) in CBPP.items():
        estimate = outcome.json["effects"]["R0"][term]
        assert estimate["median"] == pytest.approx(median, abs=0.03)
        assert (estimate["low"], estimate["high"]) == pytest.approx((low, high), abs=0.1)
    assert (tmp_path / "run" / "figures" / "effects.svg").exists()

    run = wormfit.load(tmp_path / "run")
    drawn = {name: x.values.reshape(-1, *x.shape[2:]) for name, x in run.posterior["posterior"].items()}
    odds, visit = drawn["R0_typical"] - 1, np.exp(drawn["R0: visit[b]"])
    assert outcome.json["ratios"]["R0"]["visit[b]"]["median"] == pytest.approx(
        np.median((1 + odds * visit) / (1 + odds))
    )
    rows = wormfit.predict(run, pd.DataFrame({"herd": ["H01", "H01", "other"], "visit": ["a", "b", "b"]}))
    assert rows["R0_median"][1] == pytest.approx(outcome.json["R0"]["H01, b"]["median"], rel=1e-6)
    assert list(rows["prevalence_median"]) == pytest.approx(list(1 - 1 / rows["R0_median"]), rel=1e-4)
    new = odds * visit * np.exp(drawn["R0: sd(herd)"] * np.random.default_rng(5).normal(size=(50, len(odds))))
    assert rows["R0_high"][2] - 1 == pytest.approx(np.quantile(new, 0.975), rel=0.1)
    with pytest.raises(InputError, match="row 1: visit is 'e', a level that the fit never saw"):
        wormfit.predict(run, pd.DataFrame({"visit": ["e"]}))

    plain = wormfit.fit(SIS, validation_file("cbpp.csv"), effects={"R0": "(1 | herd)"}, ignore=["visit"])
    for unit in ("row", "herd"):
        ranked = wormfit.compare([plain, run], leave_out=unit)
        assert list(ranked["run"]) == ["run 2", "run 1"]


@pytest.mark.slow
def test_site_values_in_a_run_its_repeat_and_a_batch(cli, write):
    """Prevalence gives R0 whatever the rate of clearing, so beta follows each site's own."""
    write("s.csv", "site,examined,positive\na,2000,1000\nb,2000,1000\nc,2000,600\nd,2000,500\n")
    write("v.csv", "site,gamma,rain,sensitivity\na,1,10,1\nb,2,30,1\nc,4,5,1\nd,1,12,0.5\n")
    first = cli(
        "fit", SIS, "s.csv", "--site-values", "v.csv", "--effect", "R0 ~ rain + (1 | site)", "--out", "run", "--json"
    )
    assert " failed" not in first.err
    betas = [first.json["parameters"][f"beta[{site}]"]["median"] for site in "abcd"]
    assert betas == pytest.approx([2, 4, 4 / 0.7, 2], rel=0.02)
    assert cli("run", "run", "--out", "again", "--json").json["effects"] == first.json["effects"]
    assert cli("threshold", "run", "gamma", "--json").json["b"]["median"] == pytest.approx(4, rel=0.02)
    assert cli("predict", "run", "v.csv", "--json").json[2]["R0_median"] == pytest.approx(1 / 0.7, rel=0.02)
    rows = cli("batch", SIS, "s.csv", "--site-values", "v.csv", "--out", "batch", "--workers", 0, "--json").json
    assert [row["R0_median"] for row in rows] == pytest.approx([2, 2, 1 / 0.7, 2], rel=0.02)


@pytest.mark.slow
def test_effects_with_a_history_an_input_by_site_and_rows_held_out(write):
    """The rows are what the model gives, with R0 of 3 and 2 before the rounds, and transmission halving at one site."""

    def change(t, y, r0, fall):
        return 0.5 * y * (r0 * (1 - fall * t) * (1 - y) - 1)

    lines = ["site,sex,time,examined,positive"]
    for site, sex, r0 in (("a", "f", 3), ("a", "m", 2), ("b", "f", 3), ("b", "m", 2)):
        share, fall = 1 - 1 / r0, 0.125 * (site == "b")
        for time in range(5):
            lines.append(f"{site},{sex},{time},5000,{round(5000 * share)}")
            start = share * (0.5 if site == "a" and time == 1 else 1)
            share = solve_ivp(change, (time, time + 1), [start], args=(r0, fall), rtol=1e-8).y[0, -1]
    write("w.csv", "site,time,wet\na,0,1\na,8,1\nb,0,1\nb,8,0\n")
    model = write("m.toml", SIS.read_text().replace("beta * S", "beta * wet * S") + "inputs.wet = { file = 'w.csv' }")
    history = write("h.csv", "site,time,coverage\na,1,0.5\n")
    run = wormfit.fit(model, write("s.csv", "\n".join(lines)), effects=["R0 ~ sex"], history=history, hold_out=3.5)
    print(run.summary["warnings"], run.summary["seconds"])
    assert run.summary["ratios"]["R0"]["sex[m]"]["median"] == pytest.approx(2 / 3, rel=0.01)
    assert (run.summary["converged"], run.summary["held_out"]["covered"]) == (True, 4)
    assert run.summary["R0_final"]["b, f"]["median"] == pytest.approx(3 * 0.625, rel=0.02)
    assert not [text for text in run.summary["warnings"] if "failed" in text and "its table" not in text]


@pytest.mark.validate
def test_calibration_with_a_covariate_and_a_group(write):
    write("s.csv", "herd,wet,examined,positive\n" + "".join(f"h{n // 2},{n % 5},30,9\n" for n in range(12)))
    lines = f"model = '{SIS}'\nsurveys = ['s.csv']\neffects.R0 = 'wet + (1 | herd)'"
    verdict = wormfit.calibrate(write("study.toml", lines), 100)
    print(verdict)
    assert verdict["passed"]
