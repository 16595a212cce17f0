"""Fits at equilibrium, against exact posteriors, and the models that a fit refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wormfit
from examples import SCHOOL, SIS, assert_interval

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")


@pytest.mark.parametrize(("examined", "positive"), [(200, 0), (50, 50), (5000, 100)])
@pytest.mark.slow
def test_fits_converge_at_the_edges(examined, positive):
    run = wormfit.fit("thelaziasis", pd.DataFrame({"examined": [examined], "positive": [positive]}))
    assert run.summary["converged"], run.summary["warnings"]
    assert run.fitted["expected"][0] / examined == pytest.approx(
        positive / examined, abs=0.1 if positive == 50 else 0.01
    )


def test_an_unseen_model_matches_its_exact_posterior(write):
    survey = "site,examined,positive,prevalence,standard_error\na,80,20,,\nb,,,0.6,0.04\n"
    run = wormfit.fit(write("m.toml", SIS), write("s.csv", survey), draws=6000)  # the median is then good to 0.1%
    r0 = 1 + stats.lognorm(2).ppf(np.linspace(1e-6, 1 - 1e-6, 200_000))
    for site, size, share in (("a", 80, 0.25), ("b", 150, 0.6)):
        weights = np.exp(size * (share * np.log(1 - 1 / r0) - (1 - share) * np.log(r0)))
        exact = np.interp([0.025, 0.5, 0.975], np.cumsum(weights) / weights.sum(), r0)
        assert_interval(run.summary["R0"][site], *exact, middle=0.005, ends=0.015)
    draws = run.posterior["posterior"]
    assert np.allclose(draws["lambda"] / draws["gamma"], draws["R0"])
    assert set(run.summary["parameters"]) == {"lambda[a]", "lambda[b]", "gamma"}


@pytest.mark.slow
def test_a_model_with_no_scale_is_fitted_on_its_own_priors(write):
    text = SIS.replace('scale = "lambda"', 'by_site = ["gamma"]')
    run = wormfit.fit(write("m.toml", text), write("s.csv", "site,n,positive\na,900,450\nb,900,675\n"))
    assert run.summary["converged"]
    assert [run.summary["R0"][site]["median"] for site in "ab"] == pytest.approx([2, 4], rel=0.02)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (SIS.replace('scale = "lambda"', 'scale = "gamma"'), "not proportional to gamma"),
        (SIS.replace("lambda * S", "lambda**2 * S"), "not proportional to lambda"),
        (SIS.replace('scale = "lambda"', ""), "by_site"),
        (SCHOOL + '[fit]\nscale = "beta"', "dies out"),
    ],
    ids=["inverse", "square", "sites", "outbreak"],
)
def test_a_model_that_cannot_be_fitted_says_why(write, model, words):
    with pytest.raises(wormfit.InputError, match=words):
        wormfit.fit(write("m.toml", model), write("s.csv", "site,n,positive\na,90,45\nb,90,60\n"))


@pytest.mark.slow
def test_a_converged_fit_is_lengthened_for_r0s_tail_without_a_warning(write, monkeypatch):
    monkeypatch.setattr("wormfit.bayes.fit.MIN_TAIL_ESS_OF_R0", 7000)  # more than the first 6,000 draws can give
    run = wormfit.fit(write("m.toml", SIS), write("s.csv", "n,positive\n100,40\n"))
    assert run.summary["sampler"]["draws"] > 1500 and run.summary["diagnostics"]["tail_ess_of_r0"] >= 7000
    assert run.summary["warnings"] == run.summary["findings"]
