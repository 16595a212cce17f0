"""Each survey design recovers known values from simulated data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad, solve_ivp

import wormfit
from examples import SCHOOL, SIS, assert_interval, validation_file
from wormfit.bayes.checks.freedom import probability_free
from wormfit.bayes.fit import fit
from wormfit.runs import inputs
from wormfit.surveys.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")


def fit_survey(model, table, settings=None, quick=True, **study):
    options = Options(assume={"blank-settings": "default"})
    result = fit(inputs.of_model(model, pd.DataFrame(table), settings or {}, options, study).problem(), 1, quick)
    assert not result.failures
    return result


def assert_recovers(result, **truth):
    """Assert that each true value is inside its 99.8% interval, and that the median is near it."""
    for name, (value, nearness) in truth.items():
        low, median, high = np.quantile(result.draws[name], [0.001, 0.5, 0.999])
        assert low < value < high and median == pytest.approx(value, rel=nearness), name


@pytest.mark.slow
def test_the_reference_posterior_with_an_imperfect_test():
    table = {"examined": [566], "positive": [237], "sensitivity": [0.8], "specificity": [0.98]}
    low, median, high = np.quantile(fit_survey("thelaziasis", table, quick=False).draws["R0"], [0.025, 0.5, 0.975])
    assert_interval({"low": low, "median": median, "high": high}, 2.234, 2.922, 6.216)


@pytest.mark.slow
def test_a_tests_sensitivity_is_learnt_beside_a_perfect_test(write):
    positive = np.random.default_rng(0).binomial(4000, [0.6, 0.7 * 0.6 + 0.05 * 0.4])
    table = {"examined": 4000, "positive": positive, "sensitivity": [1, None], "specificity": [1, None]}
    result = fit_survey(
        write("m.toml", SIS),
        table,
        {"specificity": 0.95},
        priors={"sensitivity": {"dist": "beta", "alpha": 2, "beta": 1}},
    )
    assert_recovers(result, R0=(2.5, 0.05), sensitivity=(0.7, 0.05))


@pytest.mark.slow
def test_hosts_and_pools_of_vectors_together():
    random, sizes = np.random.default_rng(1), np.array([5, 10, 25])
    flies = 0.027912787 * (1 + 14 / 45)
    positive = [random.binomial(3000, 0.844154791), *random.binomial(400, 1 - (1 - flies) ** sizes)]
    table = {
        "host": ["cattle", *["fly"] * 3],
        "examined": [3000, *[400] * 3],
        "positive": positive,
        "pool_size": [None, *sizes],
    }
    known = {"k_f": "1/14", "k_c": "1/35", "mu_f": "1/45", "mu_c": "1/1080", "omega": 0}
    assert_recovers(fit_survey("thelaziasis", table, known), R0=(8.078, 0.12), beta_f=(0.001, 0.1))


@pytest.mark.slow
def test_prevalence_by_age(write):
    flows = [('to = "S"', "50"), ('from = "S"', "0.05 * S"), ('from = "I"', "0.05 * I")]
    text = SIS.replace('"week"', '"year"') + "".join(f'[[flows]]\n{end}\nrate = "{rate}"\n' for end, rate in flows)
    gamma, force = 0.15, 0.2  # R0 = 2

    def share(a, b):
        def infected(age):
            return force / (force + gamma) * -np.expm1(-(force + gamma) * age) * np.exp(-0.05 * age)

        return quad(infected, a, b)[0] / quad(lambda age: np.exp(-0.05 * age), a, b)[0]

    shares = [share(0, 1), share(1, 3), share(3, 10), share(10, np.inf)]
    table = {"age_min": [0, 1, 3, 10], "age_max": [0, 2, 9, None], "examined": 20_000}
    result = fit_survey(write("m.toml", text), table | {"positive": np.random.default_rng(2).binomial(20_000, shares)})
    assert_recovers(result, R0=(2, 0.03), gamma=(gamma, 0.05))


@pytest.mark.slow
def test_clustered_samples(write):
    random = np.random.default_rng(3)
    table = {"herd": range(150), "examined": 40, "positive": random.binomial(40, random.beta(0.4 * 4, 0.6 * 4, 150))}
    result = fit_survey(write("m.toml", SIS), table, priors={"clustering": {"dist": "beta", "alpha": 1, "beta": 3}})
    assert_recovers(result, R0=(1 / 0.6, 0.1), clustering=(0.2, 0.25))


@pytest.mark.slow
def test_a_reporting_fraction_for_each_period(write):
    def field(t, y):
        return -1.7 * y[0] * y[1] / 763, 1.7 * y[0] * y[1] / 763 - 0.5 * y[1]

    cases = -np.diff(solve_ivp(field, (0, 10), [762, 1], t_eval=range(11), rtol=1e-9).y[0])
    reported = np.random.default_rng(4).poisson(cases * np.repeat([0.4, 0.9], 5))
    table = {"time": range(1, 11), "cases": reported, "reporting": np.repeat(["early", "late"], 5)}
    prior = {"value": 0.5, "prior": {"dist": "uniform", "lower": 0, "upper": 1}}
    result = fit_survey(
        write("m.toml", SCHOOL), table, {"dispersion": 0.01}, parameters={"early": prior, "late": prior}
    )
    assert_recovers(result, beta=(1.7, 0.06), early=(0.4, 0.3), late=(0.9, 0.15))


@pytest.mark.validate
def test_partial_pooling_and_a_new_site(write):
    random = np.random.default_rng(5)
    r0 = 1 + 0.8 * np.exp(0.6 * stats.norm.ppf((np.arange(40) + 0.5) / 40))
    table = pd.DataFrame({"site": [f"v{n}" for n in range(40)], "n": 60, "positive": random.binomial(60, 1 - 1 / r0)})
    run = wormfit.fit(write("m.toml", SIS), table, pooling="partial")
    assert run.summary["converged"]
    for name, value in (("R0_typical", 1.8), ("R0_spread", 0.6)):
        assert run.summary["parameters"][name]["low"] < value < run.summary["parameters"][name]["high"]
    assert_interval(
        run.summary["R0_new_site"], *(1 + 0.8 * np.exp(0.6 * np.array([-1.96, 0, 1.96]))), middle=0.1, ends=0.3
    )
    assert "R0, a new site" in str(run) and "srcdoc" in run._repr_html_()


@pytest.mark.slow
def test_the_chance_of_being_free_matches_quadrature(write):
    table = {
        "site": list("abcd"),
        "examined": [30, 3000, 100, 100],
        "positive": [0, 0, 3, 3],
        "specificity": [1, 1, 0.97, 1],
    }
    result = fit_survey(write("m.toml", SIS), table, prior_free=0.4)
    share = 1 - 1 / (1 + stats.lognorm(2).ppf(np.linspace(1e-8, 1 - 1e-8, 2_000_000)))
    exact = {}
    for site, n, k, specificity in list(zip(*table.values(), strict=True))[:3]:
        free, infected = (
            stats.binom.pmf(k, n, 1 - specificity),
            stats.binom.pmf(k, n, share + (1 - specificity) * (1 - share)).mean(),
        )
        exact[site] = 0.4 * free / (0.4 * free + 0.6 * infected)
    chances = probability_free(result.plan, result.draws)
    assert {site: chance.probability for site, chance in chances.items()} == pytest.approx(exact, abs=0.002)


@pytest.mark.validate
@pytest.mark.parametrize(
    ("name", "pooling"), [("sierra-leone-by-age.csv", "none"), ("liberia-villages.csv", "partial")]
)
def test_public_surveys_converge(name, pooling, tmp_path):
    run = wormfit.fit("onchocerciasis", validation_file(name), pooling=pooling, out=tmp_path / "run")
    print(run, *run.summary["warnings"], run.summary["seconds"], run.fitted.head(5), sep="\n")
    assert run.summary["converged"]
