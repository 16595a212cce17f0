"""Egg counts under the model of a slide, against hosts that are simulated worm by worm and against the whole sum."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import wormfit
from examples import problem_of
from wormfit.bayes.fit import prepare
from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model import likelihood
from wormfit.bayes.sampling import accuracy
from wormfit.dynamics.xla import engine
from wormfit.runs.left_out import units
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.expression import parse

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
Z, EGGS, SPREAD = np.exp(-0.07), 320, 0.3
WORMS = f"""
time_unit = "year"
flows = [{{ to = "M", rate = "force * exposure" }}, {{ from = "M", rate = "M" }}]
populations.people = {{ role = "host", compartments = ["M"] }}
initial = {{ M = 1 }}
measures.eggs.slide = {{ females = "M", aggregation = "k", z = {Z}, eggs = {EGGS}, spread = "spread" }}
[parameters]
force = {{ value = 5, prior = {{ dist = "lognormal", mu = 1, sigma = 2 }} }}
k = {{ value = 0.3, prior = {{ dist = "lognormal", mu = -1, sigma = 1.5 }} }}
spread = {SPREAD}
exposure = 1
"""
IN_TWO_PLACES = (
    WORMS.replace('compartments = ["M"]', 'compartments = ["M"], strata = ["place"], means = true')
    .replace("exposure = 1", 'exposure = { by = "place", value = { dry = 0.1, wet = 3 } }')
    .replace("initial", 'strata.place = { levels = ["dry", "wet"], shares = [0.7, 0.3] }\ninitial')
)


def simulated_slides(means, k, random):
    """Simulate two slides for each host, whose females and males are Poisson about the same exposure."""
    females, males = random.poisson(random.gamma(k, means / k), (2, len(means)))
    laid = EGGS * females * Z ** (females - 1.0) * (males > 0)
    counts = random.poisson(random.gamma(SPREAD, laid[:, None] / SPREAD, (len(means), 2)))
    return pd.DataFrame(counts, columns=["eggs_1", "eggs_2"])


def whole_sum(counts, mean, k, spread=SPREAD):
    """Return the probability of one host's slides, summed directly over up to 3,000 females."""
    females = np.arange(1, 3000)
    no_male = stats.nbinom.pmf(0, k + females, (k + mean) / (k + 2 * mean))
    mated, laid = stats.nbinom.pmf(females, k, k / (k + mean)) * (1 - no_male), EGGS * females * Z ** (females - 1.0)
    chances = np.prod([stats.nbinom.pmf(count, spread, spread / (spread + laid)) for count in counts], axis=0)
    return mated @ chances + (1 - mated.sum()) * (not any(counts))


def log_likelihood(problem, mean, k):
    """Return the log likelihood under a model without strata, whose probes are its burden and its aggregation."""
    return likelihood.log_likelihood(problem, np.array([[1.0, mean, k]]), {"k": np.array([k])}).sum()


@pytest.mark.parametrize(("mean", "hosts"), [(1, 16_000), (8, 2500), (40, 2500)])
def test_simulated_slides_give_back_the_aggregation(write, mean, hosts):
    """The profile likelihood's 99.9% interval must hold 0.8, and lie within a factor of 2 of it."""
    problem = problem_of(write("m.toml", WORMS), simulated_slides(np.full(hosts, mean), 0.8, np.random.default_rng(0)))

    def deviance(k):
        return optimize.minimize_scalar(lambda m: -2 * log_likelihood(problem, m, k), bounds=(mean / 3, mean * 3)).fun

    limit = optimize.minimize_scalar(deviance, bounds=(0.1, 5), options={"xatol": 0.01}).fun + stats.chi2.ppf(0.999, 1)
    assert deviance(0.8) < limit < min(deviance(0.4), deviance(1.6))


@pytest.mark.parametrize("slides", [1, 2])
def test_empty_slides_have_the_chance_that_prevalence_leaves(write, slides):
    problem = problem_of(write("m.toml", WORMS), pd.DataFrame({"id": "a", "slide": range(slides), "burden": 0}))
    detected = parse(f"nb_detected(m, 0.8, {Z}, {slides * EGGS}, {slides * SPREAD})", "")
    for mean in (0.01, 1.0, 30.0):
        assert np.exp(log_likelihood(problem, mean, 0.8)) == pytest.approx(1 - algebra.evaluate(detected, {"m": mean}))


@engine()
def test_levels_are_mixed_and_multipliers_divided_out(write):
    """The sampler and NumPy must agree with the direct sum, with a fitted spread and a negative binomial row too."""
    fitted_spread = 'spread = { value = 0.3, prior = { dist = "lognormal", mu = -1, sigma = 1 } }'
    model = IN_TWO_PLACES.replace(f"spread = {SPREAD}", fitted_spread) + '[measures.worms]\nmean = "M"\naggregation = 2'
    hosts = [[0, 0], [3, 700], [90], [0], [1500, 12, 40]]
    cells = [("eggs", host, n, 24 * count, 24) for host, counts in enumerate(hosts) for n, count in enumerate(counts)]
    survey = pd.DataFrame([*cells, ("worms", 9, 0, 7, 1)], columns=["measure", "id", "slide", "burden", "multiplier"])
    problem = problem_of(write("m.toml", model), survey)

    def exact(force, k, spread):
        chances = [
            0.7 * whole_sum(counts, 0.1 * force, k, spread) + 0.3 * whole_sum(counts, 3 * force, k, spread)
            for counts in hosts
        ]
        return np.log(chances).sum() + stats.nbinom.logpmf(7, 2, 2 / (2 + 0.97 * force))

    points, random = np.array([[2, 0.3, 0.2], [9, 1.1, 0.6]]), np.random.default_rng(0)
    plan = prepare(problem, random)
    draws = drawing.complete_draws(problem, dict(zip(("force", "k", "spread"), points.T, strict=True)))
    location, expected = accuracy.exact_expectations(plan, draws), np.array([exact(*point) for point in points])
    assert likelihood.log_likelihood(problem, location, draws).sum(axis=1) == pytest.approx(expected, abs=5e-3)
    priors, density = stats.norm.logpdf(np.log(points), [1, -1, -1], [2, 1.5, 1]).sum(axis=1), plan.log_density()
    assert [density(point)[0] for point in np.log(points)] == pytest.approx(expected + priors, abs=5e-3)

    many = {name: values[:1].repeat(20_000) for name, values in draws.items()}
    simulated = likelihood.simulate(problem, location[:1].repeat(20_000, axis=0), many, random)
    assert simulated.mean(axis=0) == pytest.approx(problem.observation_model.means(location, draws)[0], rel=0.05)


def test_a_simulated_survey_has_the_models_frequencies(write):
    random = np.random.default_rng(2)
    problem = problem_of(write("m.toml", WORMS), simulated_slides(np.full(4000, 3), 0.8, random))
    location, draw = np.array([[1.0, 3.0, 0.8]]), {"k": np.array([0.8])}
    for survey in (problem, likelihood.simulate_survey(problem, location, draw, random)):
        (kind,) = survey.design.rows_by_kind
        ((_, observed, chances),) = kind.frequency_classes(survey.sample(kind, draw, np, location), location[:, :1])
        assert special.kl_div(observed, 4000 * chances[0]).sum() * 2 < stats.chi2.ppf(0.999, len(observed) - 1)


@pytest.fixture(scope="module")
def stored_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slides")
    (folder / "m.toml").write_text(WORMS)
    survey = simulated_slides(np.full(600, 3), 0.8, np.random.default_rng(3))
    wormfit.fit(folder / "m.toml", survey, out=folder / "run", draws=300, tune=200, chains=2, seed=1)
    return wormfit.load(folder / "run")


def test_a_fit_gives_back_the_aggregation(stored_run):
    k = stored_run.summary["parameters"]["k"]
    assert 0.2 < k["low"] < 0.8 < k["high"] < 2  # a longer run puts the lower end near 0.32


def test_the_hosts_that_compare_leaves_out_add_up_to_the_stored_likelihood(stored_run):
    hosts = units.split(stored_run.results, units.BY_ROW).observations
    stored = stored_run.posterior["log_likelihood"]["observed"].values.ravel()
    assert hosts.log_likelihood @ hosts.repeats == pytest.approx(stored)


@pytest.mark.slow
def test_the_model_of_a_slide_fits_and_ranks_above_one_negative_binomial(write):
    survey, sampler = simulated_slides(np.full(150, 3), 0.8, np.random.default_rng(3)), {"chains": 2, "draws": 2000}
    lines = (
        line if "slide" not in line else 'measures.eggs = { mean = "M", aggregation = "k" }'
        for line in WORMS.split("\n")
    )
    runs = [wormfit.fit(write("m.toml", model), survey, seed=1, **sampler) for model in ("\n".join(lines), WORMS)]
    assert not runs[1].summary["checks"]["problems"]["fit"]
    assert list(wormfit.compare(runs)["run"]) == ["run 2", "run 1"]


@pytest.mark.slow
@engine()
def test_slides_agree_with_prevalence_by_age_after_rounds_that_miss_some(write):
    rounds = "rounds = [{ first = 0, every = 1, count = 3, who = { age = '5-14' } }]"
    model = write("m.toml", f"extends = 'hookworm'\n{rounds}\nattendance = {{ never_treated = 0.2, adherence = 0 }}")
    survey = pd.DataFrame(
        {"measure": ["eggs", "eggs", "kato_katz_two_slides"], "time": 2.5, "age_min": 3, "age_max": 12}
    )
    survey = survey.assign(burden=[0, 0, None], individual=["a", "a", None], slide=[1, 2, None])
    problem = problem_of(model, survey.assign(examined=[None, None, 1], positive=[None, None, 0]))
    random = np.random.default_rng(0)
    draws = drawing.complete_draws(problem, drawing.draw_from_prior(problem, 4, random, 0.8))
    scores = likelihood.log_likelihood(problem, accuracy.exact_expectations(prepare(problem, random), draws), draws)
    assert scores[:, 0] == pytest.approx(scores[:, 1], rel=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('spread = "spread"', "spread = 0", "slide.spread: the aggregation is 0"),
        (f"eggs = {EGGS}", 'eggs = "M"', "slide.eggs: .* change with time"),
        (f"z = {Z}", "z = 1.5", "expected 0 to 1"),
        ("[parameters]", 'measures.eggs.mean = "M"\n[parameters]', "a measure with `slide` has no `mean`"),
    ],
)
def test_an_invalid_model_of_a_slide_is_refused(write, old, new, message):
    with pytest.raises(wormfit.InputError, match=message):
        wormfit.load_model(write("m.toml", WORMS.replace(old, new)))
