"""The checks that say whether a fit can be trusted: cross-validation, predictive checks and calibration."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wormfit
from examples import SCHOOL, SIS, problem_of
from wormfit.bayes import fit
from wormfit.bayes.checks import calibration
from wormfit.bayes.model import likelihood
from wormfit.bayes.sampling.diagnostics import most_pareto_k
from wormfit.cli.flags import with_flags
from wormfit.runs import comparison, inputs
from wormfit.runs.left_out.estimators import importance_estimate
from wormfit.runs.results.held_out import missed_totals
from wormfit.surveys.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
HERDS = pd.DataFrame({"herd": range(12), "n": 40, "positive": [18, 22, 19, 25, 17, 20, 21, 16, 23, 20, 19, 24]})


@pytest.mark.slow
def test_compare_matches_exact_leave_one_out(write, cli):
    model = write("m.toml", SIS)
    wormfit.fit(model, HERDS, out="free")
    wormfit.fit(model, HERDS[::-1], out="wrong", priors={"R0": {"dist": "uniform", "lower": 4, "upper": 5}})
    outcome = cli("compare", "wrong", "free", "--json")
    share = 1 - 1 / (1 + stats.lognorm(2).ppf(np.linspace(0.01, 0.99, 20_000)))
    each = stats.binom.pmf(HERDS["positive"].to_numpy()[:, None], 40, share)
    exact = np.log(each.prod(axis=0).sum() / (each.prod(axis=0) / each).sum(axis=1))
    best, worst = outcome.json
    assert (best["run"], worst["run"]) == ("free", "wrong") and best["elpd"] == pytest.approx(exact.sum(), abs=0.1)
    assert best["se"] == pytest.approx(len(exact) * stats.sem(exact), rel=0.025)
    assert best["weight"] > 0.99 and "12 rows are few" in outcome.err
    assert any(
        "before it was fitted" in text or "cannot explain" in text or "vary more" in text
        for text in wormfit.load("wrong").summary["warnings"]
    )


@pytest.mark.parametrize("draws", [25, 1000])
def test_pareto_k_and_the_weights_are_arvizs(draws):
    """Three normal models of the same rows, of which the best mixture takes two."""
    import arviz

    random, seen = np.random.default_rng(4), np.append(np.random.default_rng(5).normal(size=30), [3.5, -4])
    trees, ours = {}, {}
    for spread in (0.8, 2.5, 6):
        scores = stats.norm.logpdf(seen, random.normal(seen.mean(), spread / 32**0.5, (4, draws, 1)), spread)
        groups = {"posterior": {"mean": random.normal(size=(4, draws))}, "log_likelihood": {"y": scores}}
        trees[str(spread)] = arviz.from_dict(groups) if arviz.__version__ >= "1" else arviz.from_dict(**groups)
        estimates = [importance_estimate(row) for row in np.moveaxis(scores, -1, 0)]
        ours[str(spread)], shapes = np.array([(estimate.elpd, estimate.pareto_k) for estimate in estimates]).T
        theirs = arviz.loo(trees[str(spread)], pointwise=True)
        assert most_pareto_k(4 * draws) == pytest.approx(theirs.good_k) == (0.5 if draws == 25 else 0.7)
        assert np.median(np.abs(shapes - theirs.pareto_k.values)) < 0.03
    weights = arviz.compare(trees)["weight"][list(ours)]
    assert comparison._stacking_weights(np.array(list(ours.values()))) == pytest.approx(weights.to_numpy(), abs=0.005)
    assert 0.1 < weights.iloc[0] < 0.9


@pytest.mark.slow
def test_a_row_that_the_model_cannot_explain_is_named(write):
    run = wormfit.fit(write("m.toml", SIS), HERDS.assign(positive=[*HERDS["positive"][:-1], 1]))
    assert run.summary["checks"]["posterior_predictive"]["unexplained_rows"] == [12]
    assert any("cannot explain the DataFrame, row 12" in text for text in run.summary["warnings"])
    assert run.summary["converged"]


@pytest.mark.slow
def test_a_run_of_priors_ignores_the_data_and_says_so(write, cli, tmp_path):
    outcome = cli(
        "fit", write("m.toml", SIS), write("s.csv", "n,positive\n500,450\n"), "--out", "run", "--prior-only", "--json"
    )
    assert outcome.status == 0 and outcome.json["R0"]["all"]["median"] == pytest.approx(2, rel=0.01)
    assert outcome.json["R0"]["all"]["high"] == pytest.approx(1 + np.exp(2 * 1.96), rel=0.05)
    assert "posterior" not in wormfit.load("run").posterior.children
    assert "Prior only" in (tmp_path / "run" / "report.html").read_text().split("</header>")[0]


@pytest.mark.slow
def test_a_fit_that_falls_short_tries_again_within_a_bound(write, monkeypatch):
    monkeypatch.setattr("wormfit.bayes.sampling.diagnostics.MIN_ESS", 10**6)
    monkeypatch.setattr(fit, "MIN_ESS", 10**6)
    result = fit.fit(inputs.of_model(write("m.toml", SIS), HERDS, {}, Options()).problem(), 1, quick=True)
    assert len(result.findings) == fit.TRIES - 1 and result.settings.draws == 8100
    assert "--draws" in with_flags(str(result.failures[0]))


@pytest.mark.parametrize(("shape", "passed"), [((1, 1), True), ((2, 2), False), ((0.5, 0.5), False), ((1, 1.6), False)])
def test_the_judge_sees_bias_and_the_wrong_width(shape, passed):
    random = np.random.default_rng(0)
    ranks = {"a": random.beta(*shape, 300), calibration.LIKELIHOOD: random.uniform(size=300)}
    assert calibration.judge(ranks, 0, 0).passed == passed
    assert not calibration.judge(ranks, 30, 0).passed


@pytest.mark.slow
def test_a_wrong_likelihood_fails_calibration(write, cli, monkeypatch, tmp_path):
    right = likelihood.simulate
    monkeypatch.setattr(likelihood, "simulate", lambda problem, expected, *rest: right(problem, 0.6 * expected, *rest))
    write("m.toml", SIS)
    write("s.csv", "n,positive\n400,1\n")
    write("study.toml", 'model = "m.toml"\nsurveys = ["s.csv"]')
    outcome = cli("calibrate", "study.toml", "--replicates", 12, "--workers", 0, "--out", "out", "--json")
    assert outcome.status == 3 and not outcome.json["passed"] and outcome.json["parameters"]["R0"]["p_value"] < 0.001
    assert (
        outcome.json["parameters"]["gamma"]["p_value"] > 0.01 and (tmp_path / "out" / "figures" / "ranks.png").exists()
    )
    page = (tmp_path / "out" / "report.html").read_text()
    assert 'class="verdict untrusted"' in page and "<li>12 replicates can show only gross faults" in page


@pytest.mark.validate
def test_an_equilibrium_study_is_calibrated(tmp_path):
    outcome = wormfit.calibrate("surrey", 200, out=tmp_path / "out")
    print(outcome)
    assert outcome["passed"]


@pytest.mark.validate
def test_a_trajectory_study_is_calibrated(write, tmp_path):
    write("m.toml", SCHOOL)
    write("s.csv", "time,count\n" + "".join(f"{day},1\n" for day in range(1, 15)))
    priors = {"beta": "low = 1.2, high = 2.5", "gamma": "low = 0.3, high = 0.7", "dispersion": "low = 0.1, high = 0.6"}
    lines = [f'{name} = {{ dist = "lognormal", {ends} }}' for name, ends in priors.items()]
    study = write("study.toml", "\n".join(['model = "m.toml"', 'surveys = ["s.csv"]', "[priors]", *lines]))
    outcome = wormfit.calibrate(study, 200, out=tmp_path / "out")
    print(outcome)
    assert outcome["passed"]


def test_held_rows_that_each_fit_can_miss_in_total(write):
    """Each of twelve herds may well have no positive host, at 5% of 40. All twelve may not."""
    rows = problem_of(write("m.toml", SIS), HERDS).observations.rows
    simulated = np.random.default_rng(0).binomial(40, 0.05, (20_000, 12)).astype(float)
    low, high = stats.binom.interval(0.95, 480, 0.05)
    (note,) = missed_totals(rows, np.zeros(12), simulated)
    assert f"come to 0, and it predicts {low:g} to {high:g}." in str(note)
    assert sum(bool(missed_totals(rows, seen, simulated)) for seen in simulated[:300]) <= 6
