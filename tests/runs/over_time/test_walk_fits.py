"""Whole fits with random walks: rich and sparse data, batches, other features, calibration and forecasts."""

import numpy as np
import pandas as pd
import pytest

import wormfit
from drifting import MODEST_R0, SIS, problem_of, simulate_drift
from examples import case
from wormfit.bayes.fit import fit
from wormfit.findings import about_change

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning", "ignore::wormfit.WormfitNote")


def study_of(survey, write, **keys):
    path = write("survey.csv", survey.to_csv(index=False))
    return {"model": SIS, "surveys": [str(path)], "start": "settled", **keys}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("examined", "per_year", "period"), [(100_000, 4, "year"), (10, 1, "year"), (2000, 4, "month")]
)
def test_a_walk_samples_at_the_first_try_with_rich_or_sparse_data(examined, per_year, period):
    survey = simulate_drift(np.random.default_rng(1), 1, 8, 0.25, examined, per_year)
    fitted = fit(problem_of(survey, effects={"R0": f"rw({period})"}, start="settled"), seed=1)
    print(fitted.statistics["n_steps"].mean(), fitted.diagnostics.min_ess_bulk, fitted.seconds)
    assert not (fitted.failures or fitted.findings)
    assert fitted.statistics["n_steps"].mean() < 64


@pytest.mark.slow
def test_a_batch_gives_each_site_its_walk(write, tmp_path):
    falling = pd.read_csv(case("time/falling.csv"))
    survey = pd.concat([falling.assign(site="long"), falling[:2].assign(site="short")])
    scenarios = {"halved": {"set": {"beta": "beta / 2"}}}
    study = study_of(survey, write, effects={"R0": "rw(year)"}, scenarios=scenarios, outlook={"until": 14.0})
    sites = wormfit.batch(study, out=tmp_path / "batch").set_index("site")
    assert "at least 3" in sites["error"]["short"]
    assert sites.loc["long", ["R0_median", "R0_final_median"]].tolist() == pytest.approx([1.99, 1.47], rel=0.04)
    rows = wormfit.scenarios(tmp_path / "batch", site="long").set_index("scenario")
    assert rows["R0_median"].tolist() == pytest.approx([1.47, 1.47 / 2], rel=0.05)
    assert rows["R0_final_high"]["doing nothing"] > 2 * rows["R0_high"]["doing nothing"]


@pytest.mark.slow
def test_a_batch_has_a_walk_at_each_site_and_an_effect_between_them(write, tmp_path):
    survey = pd.DataFrame({"site": list("aabb"), "time": [1, 4] * 2, "x": [1, 1, 2, 2], "examined": 9, "positive": 4})
    sites = wormfit.batch(study_of(survey, write, effects={"R0": "x + rw(year)"}), out=tmp_path / "batch")
    effect = sites.attrs["effects"]["R0"]["x"]
    assert effect["low"] < 0 < effect["high"] and sites["R0_final_median"].notna().all()  # the sites' counts are equal


@pytest.mark.slow
def test_a_walk_with_strata_rounds_groups_and_a_hold_out(write, tmp_path):
    years = range(2010, 2017)
    survey = pd.DataFrame(
        [
            (site, f"{year}-03-01", 5, 14, 200, 110 - 9 * (year - 2010) - 20 * index)
            for index, site in enumerate("abc")
            for year in years
        ],
        columns=["site", "date", "age_min", "age_max", "examined", "positive"],
    )
    history = write("rounds.csv", "date\n2013-01-01\n2014-01-01\n2015-01-01\n2016-01-01\n")
    study = study_of(survey, write, history=str(history), hold_out="2016", model=str(case("strata/ages.toml")))
    walking = wormfit.run(study | {"effects": {"R0": "(1 | site) + rw(year)"}}, out=tmp_path / "run")
    summary = wormfit.load(tmp_path / "run").summary
    assert summary["converged"] and not summary["untrusted"] and summary["held_out"]["covered"] == 3
    assert list(summary["R0_by_period"]["b"]) == [str(year) for year in years[:-1]]
    r0 = walking.posterior["by_period"]["R0"]
    assert (r0 / r0.sel(period="2010")).std("site").max() < 1e-9
    assert wormfit.predict(walking, pd.DataFrame({"site": ["new"]}))["R0_median"][0] > 1
    chance = wormfit.extinction(walking, {"I[5-14]": 1})["sites"]
    assert 0 < chance["a"]["median"] < chance["c"]["median"] < 1
    curve = wormfit.prcc(walking, output="I", until=6, every=3, samples=50)
    assert curve["prcc"].min() > 0.99


@pytest.mark.slow
def test_a_walk_is_preferred_where_transmission_changed_and_a_constant_fit_offers_it():
    constant = wormfit.fit(SIS, case("time/falling.csv"), start="settled")
    assert any("R0 ~ rw(year)" in warning for warning in constant.summary["warnings"])
    walking = wormfit.fit(SIS, case("time/falling.csv"), start="settled", effects={"R0": "rw(year)"})
    assert list(wormfit.compare([constant, walking])["run"]) == ["run 2", "run 1"]


@pytest.mark.slow
def test_reporting_is_recovered_under_constant_transmission_and_confounded_under_a_walk():
    """With an R0 of 2, half of the 100,000 people are infected, and each year as many are infected anew."""
    villages = np.array([100, 130, 200, 320, 400, 640, 700, 900])
    scores = (np.log(villages) - np.log(villages).mean()) / np.log(villages).std(ddof=1)
    cases = np.random.default_rng(0).poisson(50_000 / (1 + np.exp(4 - 0.7 * scores)))
    survey = pd.DataFrame({"year": range(2012, 2020), "cases": cases, "villages": villages})
    keywords = {"start": "settled", "priors": MODEST_R0 | {"reporting": {"dist": "beta", "alpha": 2, "beta": 100}}}
    constant = wormfit.fit(SIS, survey, effects={"reporting": "log(villages)"}, **keywords)
    assert constant.summary["effects"]["reporting"]["log(villages)"]["median"] == pytest.approx(0.7, abs=0.04)
    assert constant.results.has(about_change.only_observation_changes)
    both = wormfit.fit(SIS, survey, effects={"reporting": "log(villages)", "R0": "rw(year)"}, **keywords)
    assert both.summary["converged"] and both.results.has(about_change.changes_confounded)


@pytest.mark.validate
def test_calibration_with_a_walk(write):
    verdict = wormfit.calibrate(
        study_of(pd.read_csv(case("time/falling.csv"))[:6], write, effects={"R0": "rw(year)"}), 100
    )
    print(verdict)
    assert verdict["passed"]


@pytest.mark.validate
def test_under_drift_only_the_walks_forecasts_cover(write, tmp_path):
    """Forty sites drift independently. The number within their intervals is judged as a binomial count."""
    survey, coverage = simulate_drift(np.random.default_rng(2), 40, 8, 0.25, 1000), {}
    for name, effects in {"walk": {"R0": "rw(year | site)"}, "constant": {}}.items():
        result = wormfit.backtest(study_of(survey, write, effects=effects), 6.0, 2, out=tmp_path / name)
        assert result["converged"] and len(result["rows"]) == 80
        coverage[name] = result["scores"]["model"]["coverage_95"]
        print(name, result["scores"])
    assert 0.88 <= coverage["walk"] < 1 and coverage["constant"] < 0.6
