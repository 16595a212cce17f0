"""Fits of models and surveys unlike the bundled ones."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import wormfit
from examples import case, validation_file
from wormfit.bayes.checks import calibration
from wormfit.bayes.sampling import accuracy
from wormfit.dynamics.xla import engine
from wormfit.observations import pools
from wormfit.observations.kinds.positive import KIND
from wormfit.observations.row import Row
from wormfit.runs import inputs
from wormfit.surveys.ages import exact_bands
from wormfit.surveys.options import Options

SHORT = {"draws": 600, "tune": 300}


def fitted(model, survey, **more):
    """Return a fit's summary, and the text of its warnings other than the routine ones."""
    summary = wormfit.fit(model, survey, **more).summary
    doubts = [text for text in summary["warnings"] if text not in summary["findings"]]
    rough = [entry["message"] for entry in summary["codes"] if entry["code"] == "rough_tail"]
    return summary, "\n".join(text for text in doubts if text not in rough)


@pytest.mark.slow
def test_r0_final_follows_a_change_to_another_parameter():
    summary, warnings = fitted(case("two-rates.toml"), case("two-rates.csv"))
    assert summary["R0_final"]["all"]["median"] == pytest.approx(0.6, abs=0.01) and not warnings
    assert summary["R0_to_persist"]["all"]["median"] == 1


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.validate) for seed in range(2, 11))])
@pytest.mark.slow
def test_a_second_peak_is_found(cli, seed):
    outcome = cli("fit", case("two-peaks.toml"), case("two-peaks.csv"), "--out", "run", "--seed", seed)
    assert outcome.status == 3 and "2 separate peaks, at R0 = 1.7" in outcome.err and "and R0 = 3." in outcome.err


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.validate) for seed in (2, 3))])
def test_the_chance_of_being_free_with_an_uncertain_test(seed):
    with pytest.warns(wormfit.WormfitWarning):
        r0 = wormfit.run(case("false-positives.toml"), seed=seed, draws=200, tune=150).summary["R0"]["all"]
    assert r0["probability_free"] == pytest.approx(0.756, abs=0.002) and r0["probability_free_error"] < 0.005


@pytest.mark.slow
def test_ages_in_parts_of_a_year_are_fitted():
    summary, warnings = fitted(case("herd.toml"), case("calves.csv"), **SHORT)
    assert summary["R0"]["all"]["median"] == pytest.approx(2, rel=0.02) and not warnings


@pytest.mark.parametrize(
    ("ages", "ends"),
    [
        ([(0, 4), (5, 9), (10, None)], [5, 10, np.inf]),
        ([(1, 1), (2, 2)], [2, 3]),
        ([(0.5, 4), (5, 9)], [5, 10]),
        ([(0, 4.9), (5, 9.9)], [5, 9.9]),
        ([(0, 0.5), (0.5, 1), (1, 2), (2, 5)], [0.5, 1, 2, 5]),
        ([(0, 5), (5, 10)], [5, 10]),
        ([(0.5, 1)], [1]),
        ([(0.5, 0.5), (1, 1)], [0.501, 1.001]),
    ],
)
def test_where_an_age_band_ends(ages, ends):
    rows = [Row(KIND, (("age_min", low), ("age_max", high))) for low, high in ages]
    assert [end for _, end in exact_bands(rows)] == pytest.approx(ends)


@pytest.mark.slow
def test_the_posterior_of_clustered_pools_matches_quadrature():
    run = wormfit.run(case("clustered-pools.toml"), draws=300, tune=150)
    rows, r0, nodes = run.fitted, 1 + np.geomspace(0.02, 0.15, 60), (np.arange(400) + 0.5) / 400
    density = np.zeros(len(r0))  # by quadrature over the clustering, and over each herd's own prevalence
    for clustering in stats.beta.ppf(nodes[2::5], 1, 3):
        mean, weight = (1 - 1 / r0)[:, None], 1 / clustering - 1
        pooled = 1 - (1 - stats.beta.ppf(nodes, mean * weight, (1 - mean) * weight)) ** rows["pool_size"][0]
        seen = zip(rows["positive"], rows["examined"], strict=True)
        density += np.prod([stats.binom.pmf(k, n, pooled).mean(axis=1) for k, n in seen], axis=0)
    density *= stats.norm.pdf(np.log(r0 - 1), 0, 2)
    estimate = run.summary["R0"]["all"]
    assert estimate["median"] == pytest.approx(
        np.interp(0.5, (np.cumsum(density) - density / 2) / density.sum(), r0), abs=0.002
    )
    assert estimate["low"] < 1.054 < estimate["high"]
    assert run.fitted["expected"][0] == pytest.approx(run.fitted["positive"].mean(), rel=0.06)


@pytest.mark.parametrize("seed", range(40))
def test_the_likelihood_of_clustered_pools_matches_quadrature(seed):
    random = np.random.default_rng(seed)
    examined, pool = random.choice([1, 20, 400]), random.choice([1, 5, 100])
    test = random.choice([1, 0.8]), random.choice([1, 0.97])
    shapes = pools.beta_shapes(10 ** random.uniform(-3.5, -0.2), 10 ** random.uniform(-3, -0.2))
    positive = pools.draw_pools(random, examined, pool, test, shapes)
    prevalence = stats.beta.ppf(shares := special.expit(np.linspace(-25, 25, 20001)), *shapes)
    spared = (1 - prevalence) ** pool
    exact = integrate.trapezoid(
        stats.binom.pmf(positive, examined, test[0] * (1 - spared) + (1 - test[1]) * spared), shares
    )
    counts = (np.array([x], float) for x in (positive, examined, pool))
    log_likelihood = pools.clustered_log_likelihood(
        np, special, *counts, np.array(test)[:, None], np.array(shapes)[:, None]
    )
    assert log_likelihood[0] == pytest.approx(np.log(exact), abs=0.01)


@pytest.mark.slow
def test_a_change_between_surveys_is_named_with_its_remedy(cli):
    settled = cli("fit", case("herd.toml"), case("two-years.csv"), "--out", "a", "--draws", 600)
    assert "Prevalence changed" in settled.err and "--regime trajectory" in settled.err


@pytest.mark.slow
def test_the_regime_can_be_chosen(cli):
    followed = cli(
        "fit", case("herd.toml"), case("two-years.csv"), "--out", "b", "--regime", "trajectory", "--prior-only"
    )
    assert followed.status == 0 and wormfit.load("b").summary["regime"] == "trajectory"


@pytest.mark.slow
def test_a_batch_names_a_change_between_surveys(cli):
    outcome = cli("batch", case("herd.toml"), case("two-years.csv"), "--out", "c", "--workers", 0)
    assert "Prevalence changed" in outcome.err


def test_an_unknown_regime_is_refused(cli):
    assert cli("batch", case("herd.toml"), case("two-years.csv"), "--out", "d", "--regime", "steady").status == 2


@pytest.mark.slow
def test_a_run_of_misses_along_age_is_reported():
    columns = {"examined": "n_sample", "positive": "n_seropositive"}
    _, warnings = fitted(case("one-force.toml"), validation_file("chagas-by-age.csv"), columns=columns, **SHORT)
    assert "consecutive rows along age" in warnings


@pytest.mark.slow
def test_a_run_of_misses_along_time_is_reported():
    times = np.arange(1, 25)
    cases = np.round(30 * np.exp(0.05 * times + 0.8 * np.sin(times / 4)))
    _, warnings = fitted(case("two-rates.toml"), pd.DataFrame({"time": times, "cases": cases}), **SHORT)
    assert "consecutive rows along time" in warnings and "~ rw(" in warnings


@pytest.mark.slow
def test_only_a_prior_in_conflict_with_the_data_is_reported():
    survey = pd.DataFrame({"examined": [60], "positive": [45]})
    prior = {"R0": {"dist": "lognormal", "low": 1.4, "high": 1.9}}
    assert "conflict with the prior of R0" in fitted(case("herd.toml"), survey, priors=prior, **SHORT)[1]
    assert not fitted(case("herd.toml"), survey, **SHORT)[1]


@pytest.mark.slow
def test_a_host_that_nobody_examined_is_reported():
    assert "dogs, which were not surveyed" in fitted("thelaziasis-dogs-foxes", case("foxes-alone.csv"))[1]


@pytest.mark.slow
def test_a_campaign_of_unknown_date_is_followed_in_a_fit(write):
    text = case("campaigns.toml").read_text().replace("(t - 180)", "(t - day)")
    text = text.replace(
        "days = 7", 'days = 2\nday = { value = 30, prior = { dist = "uniform", lower = 20, upper = 300 } }'
    )
    survey = pd.DataFrame({"time": [365, 730], "examined": 100, "positive": 30})
    problem = inputs.of_model(write("m.toml", text), survey, {}, Options()).problem()
    truth = wormfit.simulate(problem.model, 730, every=365, set={"day": 222.2})["I"][1:].to_numpy()
    with engine():
        plan, point = accuracy.first_plan(problem, np.random.default_rng(0)), {"day": np.array([222.2])}
        assert accuracy.exact_expectations(plan, point)[0] == pytest.approx(truth, rel=1e-6)
        assert replace(plan, longest_step=plan.longest_step / 8).predict(point)[0] == pytest.approx(truth, rel=0.02)


@pytest.mark.slow
def test_calibration_ranks_derived_quantities():
    problem = inputs.of_model(case("two-rates.toml"), case("two-rates.csv"), {}, Options())
    ranks = calibration.replicate(problem.with_sampler(draws=100, tune=100).problem(), 1, 0).ranks
    assert {"R0", "R0_final", "beta", "beta2"} <= ranks.keys()


@pytest.fixture
def study(write):
    write("s.csv", "time,examined,positive\n0.5,200,130\n4,200,90\n8,200,50\n")
    write("m.toml", case("settled-start.toml").read_text())
    return write(
        "s.toml", 'model = "m.toml"\nsurveys = ["s.csv"]\nscenarios.stop.set = { coverage = 0 }\nsampler.draws = 500'
    )


@pytest.mark.slow
def test_a_crash_after_sampling_keeps_the_run_and_exits_3(cli, study, monkeypatch, crashes):
    with monkeypatch.context() as patch:
        patch.setattr("wormfit.runs.analysis.analyse_sensitivity", lambda *_: 1 / 0)
        patch.setattr("wormfit.report.pages.page.Page.write", lambda *_: 1 / 0)
        outcome = cli("run", study, "--out", "run")
    assert (
        outcome.status == 3 and "The sensitivity analysis failed" in outcome.err and "The report failed" in outcome.err
    )
    assert [record.exc_info[0] for record in crashes] == [ZeroDivisionError] * 2
    crashes.clear()
    summary = wormfit.load("run").summary
    assert sum("ZeroDivisionError" in text for text in summary["untrusted"]) == 2
    assert summary["scenarios"][1]["cases_averted_high"] < 0
    assert cli("report", "run").status == 0


@pytest.mark.slow
def test_the_draws_are_saved_before_anything_else(cli, study, monkeypatch, tmp_path):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("wormfit.runs.results.cross_checks.check_draws", stop)
    assert cli("run", study, "--out", "run").status == 130
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["codes"][0]["code"] == "run_unfinished"
    assert wormfit.load("run").posterior["posterior"]["R0"].size == 2000 and cli("report", "run").status == 0
