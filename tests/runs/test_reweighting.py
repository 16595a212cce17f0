"""Sites that share their simulations, against quadrature and against NUTS."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import wormfit
from examples import SIS, case, problem_of, validation_file
from wormfit.bayes.checks import calibration
from wormfit.bayes.model import draws, likelihood
from wormfit.bayes.model.site_solver import Solver
from wormfit.bayes.sampling import reweighting
from wormfit.bayes.sampling.accuracy import exact_expectations
from wormfit.bayes.sampling.plan import SolverPlan

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
ENDS = ["R0_low", "R0_median", "R0_high"]


def by_quadrature(examined, positive, sensitivity=1.0):
    """Return R0's exact 95% interval and median in an SIS model, whose prevalence is 1 - 1 / R0."""
    scores = np.linspace(-8, 8, 400_001)
    r0 = 1 + np.exp(2 * scores)
    weights = special.softmax(stats.binom.logpmf(positive, examined, sensitivity * (1 - 1 / r0)) - scores**2 / 2)
    return np.interp([0.025, 0.5, 0.975], weights.cumsum(), r0)


def test_sites_match_quadrature_whatever_is_beside_them(write, tmp_path):
    counts = [(30, 0, 1.0), (30, 30, 1.0), (12, 5, 0.7), (400, 100, 0.9), (1, 1, 1.0)]
    survey = pd.DataFrame(counts, columns=["examined", "positive", "sensitivity"]).assign(site=list("abcde"))
    model = write("m.toml", SIS)
    table = wormfit.batch(model, survey, tmp_path / "all", workers=0)
    assert set(table["method"]) == {"reweighting"} and table["ess"].min() >= 1000 and table["pareto_k"].max() <= 0.7
    assert table[ENDS].to_numpy() == pytest.approx(np.array([by_quadrature(*x) for x in counts]), rel=0.01)
    reweighting._recent_simulators.clear()
    alone = wormfit.batch(model, survey[3:4], tmp_path / "one", workers=0)
    assert alone[ENDS].to_numpy().tolist() == table[ENDS][3:4].to_numpy().tolist()


@pytest.mark.slow
def test_a_site_that_the_priors_cannot_reach_is_marked(write, cli, tmp_path):
    """4,999 of 5,000 needs R0 in the thousands, over three and a half standard deviations into its prior's tail."""
    model, survey = write("m.toml", SIS), write("s.csv", "site,examined,positive\nusual,100,50\nodd,5000,4999\n")
    for _ in ("begun", "resumed"):
        outcome = cli("batch", model, survey, "--out", "out", "--workers", 0)
        assert outcome.status == 0 and "At 1 of 2 sites (odd), the data conflict with the prior of R0" in outcome.err
        assert pd.read_csv(tmp_path / "out" / "sites.csv")["conflicts"].fillna("").tolist() == ["", "R0"]
    assert "the data conflict with a prior" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.slow
def test_a_site_that_says_too_much_goes_to_nuts(write, tmp_path):
    survey = pd.DataFrame({"site": ["a", "b"], "examined": [10**7, 20], "positive": [6 * 10**6, 4]})
    table = wormfit.batch(write("m.toml", SIS), survey, tmp_path / "a", workers=0)
    assert list(table["method"]) == ["nuts", "reweighting"] and table["converged"].all()
    assert table[ENDS].to_numpy()[0] == pytest.approx(by_quadrature(10**7, 6 * 10**6), rel=2e-4)
    for number, asked in enumerate([{"method": "nuts"}, {"draws": 500}]):
        assert list(
            wormfit.batch(tmp_path / "m.toml", survey[1:], tmp_path / str(number), workers=0, **asked)["method"]
        ) == ["nuts"]


def test_failed_simulations_that_might_matter_give_no_result(write):
    problem = problem_of(write("m.toml", SIS), pd.DataFrame({"examined": [20], "positive": [10]}))
    simulations = reweighting._simulator_for(problem, 1).shared_set(4096)
    for failed, is_usable in ((2, True), (400, False)):
        true = np.where(np.arange(4096)[:, None] < failed, np.nan, simulations.true)
        weights = reweighting._importance_weights(problem, replace(simulations, true=true))
        assert (weights is not None) == is_usable


def test_failed_simulations_far_from_the_data_do_not_stop_reweighting(write):
    problem = problem_of(write("m.toml", SIS), pd.DataFrame({"examined": [200], "positive": [100]}))
    simulations = reweighting._simulator_for(problem, 1).shared_set(4096)
    true = np.where(simulations.draws["R0"] > 30, np.nan, simulations.true)
    weights = reweighting._importance_weights(problem, replace(simulations, true=true))
    assert np.isnan(true).mean() > 0.1 and weights == pytest.approx(
        reweighting._importance_weights(problem, simulations), abs=1e-12
    )


@pytest.mark.parametrize(("examined", "positive"), [(30, 12), (10**7, 6 * 10**6)])
def test_an_adapted_proposal_matches_quadrature(write, examined, positive):
    """With millions examined, all but a few of the first simulations have a weight of exactly 0."""
    problem = problem_of(write("m.toml", SIS), pd.DataFrame({"examined": [examined], "positive": [positive]}))
    simulations, weights = reweighting._adapt_proposal(problem, reweighting._simulator_for(problem, 1), 1)
    ends = np.quantile(simulations.draws["R0"][:, 0], [0.025, 0.5, 0.975], weights=weights, method="inverted_cdf")
    exact = by_quadrature(examined, positive)
    assert ends == pytest.approx(exact, abs=0.04 * np.ptp(exact)) and 1024 < len(weights) < 5000


def test_pareto_k_tells_a_heavy_tail():
    shares = np.random.default_rng(0).uniform(size=50_000)
    assert [reweighting._pareto_k(shares**-k) for k in (0.3, 0.9)] == pytest.approx([0.3, 0.9], abs=0.12)


@pytest.mark.slow
def test_sites_with_their_own_histories_match_nuts(tmp_path):
    survey = pd.DataFrame(
        {"site": list("aabbcc"), "date": ["2000-03-01", "2006-03-01"] * 3, "examined": 40, "positive": [25, 15] * 3}
    )
    history = pd.DataFrame({"site": list("aaab"), "date": [f"200{n}-06-01" for n in (3, 4, 5, 1)], "coverage": 0.9})
    both = [
        wormfit.batch("onchocerciasis", survey, tmp_path / method, history=history, workers=0, method=method)
        for method in ("auto", "nuts")
    ]
    assert set(both[0]["method"]) == {"reweighting"} and both[0]["R0_median"].nunique() == 3
    assert list(both[0]["R0_median"]) == pytest.approx(list(both[1]["R0_median"]), rel=0.1)


@pytest.mark.validate
def test_the_shared_simulations_are_calibrated():
    problem = problem_of("onchocerciasis", pd.DataFrame({"host": ["humans"], "examined": 50, "positive": 1}))
    random, ranks, declined = np.random.default_rng(3), {}, 0
    truths = draws.complete_draws(problem, draws.draw_from_prior(problem, 1000, random))
    for index, expected in enumerate(exact_expectations(SolverPlan(problem, Solver(), 1.0), truths)):
        truth = {name: values[[index]] for name, values in truths.items()}
        site = likelihood.simulate_survey(problem, expected[None, :], truth, random)
        posterior = reweighting.importance_sample(site, 1)
        if posterior is None:
            declined += 1
            continue
        pairs = {name: (posterior.draws[name], truth[name]) for name in problem.space.priors}
        pairs[calibration.LIKELIHOOD] = [
            likelihood.log_likelihood(site, *x)
            for x in ((posterior.expected, posterior.draws), (expected[None, :], truth))
        ]
        for name, (drawn, true) in pairs.items():
            ranks.setdefault(name, []).append(np.mean(drawn < true))
    verdict = calibration.judge({name: np.array(x) for name, x in ranks.items()}, 0, declined)
    print(verdict)
    assert verdict.passed


@pytest.mark.validate
def test_ethiopian_sites_match_nuts(tmp_path):
    survey = pd.read_csv(validation_file("ethiopia-sites.csv")).drop(columns="method")
    survey = survey.sort_values("positive").drop_duplicates("positive")[::2]
    ours = wormfit.batch("onchocerciasis", survey, tmp_path / "a", workers=0)
    theirs = wormfit.batch("onchocerciasis", survey, tmp_path / "b", workers=0, draws=4000)
    print(f"\n{len(survey)} sites: {(ours[ENDS] / theirs[ENDS] - 1).abs().max().to_dict()}")
    assert list(ours["R0_median"]) == pytest.approx(list(theirs["R0_median"]), rel=0.05)


@pytest.mark.slow
def test_a_stratified_site_with_rounds_adapts_its_own_proposal(tmp_path):
    survey = pd.DataFrame({"year": [2015, 2019], "age": "5-14", "examined": 400, "positive": [200, 90]})
    history = pd.DataFrame({"year": [2016, 2017, 2018], "coverage": 0.6})
    model = case("strata/ages.toml")
    fits = [wormfit.batch(model, survey, tmp_path / x, history=history, workers=0, method=x) for x in ("auto", "nuts")]
    assert [fit["method"][0] for fit in fits] == ["reweighting", "nuts"]
    assert fits[0][ENDS].to_numpy() == pytest.approx(fits[1][ENDS].to_numpy(), rel=0.02)
