"""Rows of burden: how they are read, their likelihood against SciPy, and fits against independent answers."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import wormfit
from examples import ROOT, SIS, assert_interval, problem_of, validation_file
from wormfit.bayes.fit import fit, prepare
from wormfit.bayes.intervals import interval
from wormfit.bayes.model import likelihood
from wormfit.dynamics.xla import engine
from wormfit.observations import negative_binomial
from wormfit.runs.results import resistance

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.errors.WormfitWarning")

EGGS = """
time_unit = "year"
flows = [{ to = "M", rate = "force" }, { from = "M", rate = "M" }]
[populations.children]
role = "host"
compartments = ["M"]
prevalence = "nb_prevalence(M, k)"
[parameters]
force = { value = 5, prior = { dist = "lognormal", mu = 1, sigma = 2 } }
k = { value = 0.3, prior = { dist = "lognormal", mu = -1, sigma = 1.5 } }
[initial]
M = 1
[measures.eggs]
mean = "M"
aggregation = "k"
[measures.heavy]
mean = "M"
aggregation = "k"
above = 33
"""
REDUCTION = re.search(
    r"`reduction.toml`:\n\n```toml\n(.*?)```", (ROOT / "docs" / "recipes" / "egg-counts.md").read_text(), re.S
)[1]


def nbinom(mean, k):
    return stats.nbinom(k, k / (k + mean))


@pytest.mark.parametrize(
    ("table", "flags", "samples"),
    [
        ("dog,worms\n1,35\n2,0\n3,12\n4,0", [], [(11.75, 4)]),
        ("worms\n0\n0\n0\n7\n2", [], [(1.8, 5)]),
        ("worms,frequency\n0,30\n1,6\n2,0\n5,4", [], [(0.65, 40)]),
        ('id,EPG\na,"1,200"\nb,0\nc,NA\nd,24\nMean,408', ["--multiplier", 24], [(17, 3)]),
        ("id;hpg;multiplicador\na;33,3;33,3\nb;100;33,3\nc;0;33,3\nd;0;33,3", [], [(1, 4)]),
        ("animal,FEC before,FEC after\n1,500,50\n2,250,0", ["--multiplier", 50], [(7.5, 2), (0.5, 2)]),
        ("farm,sex,worms\nA,m,3\nA,f,4\nB,m,0\nB,m,0", [], [(3.5, 2), (0, 2)]),
        ("examined,positive,worms,id\n50,7,,x\n,,3,y\n,,2,z", [], [(None, None), (2.5, 2)]),
    ],
)
def test_hosts_counts_are_gathered_into_samples(table, flags, samples, cli, write):
    outcome = cli("check", write("s.csv", table), *flags, "--out", "tidy.csv", "--json")
    assert [(row["burden"], row["hosts"]) for row in outcome.json] == samples
    assert cli("check", "tidy.csv", "--json").json == outcome.json


@pytest.mark.parametrize(
    ("table", "flags", "words"),
    [
        ("worms\n3\n-2", [], ["row 3", "-2", "0 or more", "blank"]),
        ("worms\n3\n2.5", [], ["row 3", "2.5", "whole number", "--multiplier"]),
        ("epg\n0\n48\n120", [], ["multiple of 24", "--multiplier 24", "--multiplier 1"]),
        ("epg\n0\n48\n130", ["--multiplier", 24], ["row 4", "130", "24"]),
        ("epg\n0\n48", ["--multiplier", 0], ["--multiplier", "above 0"]),
        ("epg,multiplier\n50,50\n100,", [], ["row 3", "blank"]),
        ("site,epg\na,1\n" + "".join(f"b,{24 * n}\n" for n in range(1, 9)), [], ["row 3", "of this sample", "24"]),
        ("id,epg\n1,3\n1,4", [], ["row 3", "counted twice", "--ignore"]),
        ("worms,n\n0,30\n1,6", [], ["--column hosts=n"]),
        ("examined,positive\n9,3", ["--multiplier", 24], ["--multiplier", "--column"]),
    ],
)
def test_doubtful_counts_are_refused_with_a_remedy(table, flags, words, cli, write):
    outcome = cli("check", write("s.csv", table), *flags)
    assert outcome.status == 2 and all(word in outcome.err for word in words), outcome.err


@pytest.mark.parametrize("spare", ["worms", "burden", "hosts", "multiplier", "individual", "eggs examined"])
def test_a_spare_column_named_like_a_burden_does_not_change_a_prevalence_survey(spare, write):
    rows = wormfit.check(write("s.csv", f"site,examined,dogs positive,{spare}\na,50,7,31\nb,40,0,31"))
    assert rows.to_dict("list") == {"site": ["a", "b"], "examined": [50, 40], "positive": [7, 0]}


TWO_MULTIPLIERS = "measure,epg,multiplier\neggs,100,50\neggs,30,10"


def test_multipliers_that_differ_need_a_mean_in_the_surveys_units(cli, write):
    survey = write("s.csv", TWO_MULTIPLIERS)
    outcome = cli("fit", write("m.toml", EGGS), survey, "--out", "run")
    assert outcome.status == 2 and "row 3" in outcome.err and "multiplied = true" in outcome.err


def test_a_multiplied_mean_is_divided_by_each_rows_multiplier(write):
    survey = write("s.csv", TWO_MULTIPLIERS)
    problem = problem_of(
        write("m.toml", EGGS.replace("[measures.heavy]", "multiplied = true\n[measures.heavy]")), survey
    )
    scores = likelihood.log_likelihood(problem, np.full((1, 2), 80.0), {"k": np.array([0.7])})
    assert scores[0] == pytest.approx([nbinom(1.6, 0.7).logpmf(2), nbinom(8, 0.7).logpmf(3)])


@engine()
def test_the_samplers_density_is_scipys(write):
    """The survey has hosts' counts, whose aggregation grows with the burden, beside prevalence and heavy infection."""
    counts = nbinom(6, 0.4).rvs(10_000, random_state=1)
    survey = pd.concat(
        [
            pd.DataFrame({"measure": "eggs", "burden": counts}),
            pd.DataFrame({"measure": ["prevalence", "heavy"], "examined": 200, "positive": [130, 9]}),
        ]
    )
    model = write("m.toml", EGGS.replace('aggregation = "k"', 'aggregation = "k + M / 50"'))
    problem = problem_of(model, survey)
    assert len(problem.observations.rows) == 3
    assert max(len(column) for tables in problem.observations.tables.values() for column in tables.values()) <= 128
    plan = prepare(problem, np.random.default_rng(0))

    def exact(point):
        mean, k = np.exp(point)
        return (
            stats.norm.logpdf(point, [1, -1], [2, 1.5]).sum()
            + nbinom(mean, k + mean / 50).logpmf(counts).sum()
            + stats.binom.logpmf([130, 9], 200, [nbinom(mean, k).sf(0), nbinom(mean, k + mean / 50).sf(33)]).sum()
        )

    for point in np.log([[6, 0.3], [0.5, 0.2], [40, 0.05]]):
        value, gradient = plan.log_density()(point)
        assert value == pytest.approx(exact(point), rel=1e-8)
        assert gradient == pytest.approx([(exact(point + h) - exact(point - h)) / 2e-5 for h in 1e-5 * np.eye(2)], 1e-5)


@pytest.mark.parametrize(("k", "last_k", "correlation"), [(0.8, 0.8, 0.6), (0.3, 1.2, 1.0), (2.0, 0.5, 0.9)])
def test_a_second_count_keeps_its_samples_mean_and_variance(k, last_k, correlation):
    first = np.arange(3000)
    mean, shape = negative_binomial.condition_on_previous(np, 2.5, k, (first, 14.0, last_k), correlation)
    weights = nbinom(14.0, last_k).pmf(first)
    assert weights @ mean == pytest.approx(2.5)
    assert weights @ (mean + mean**2 / shape + mean**2) - 2.5**2 == pytest.approx(2.5 + 2.5**2 / k)


def test_pairs_run_from_independent_to_one_factor_for_each_host(write):
    survey = write("s.csv", "id,measure,epg\na,before,9\nb,before,2\nb,after,0\na,after,4\nc,after,1")
    problem = problem_of(write("m.toml", REDUCTION), survey)
    draws = {"k_before": np.full(2, 0.7), "k_after": np.full(2, 0.7), "host_correlation": np.array([0.0, 1.0])}
    apart, joined = likelihood.log_likelihood(problem, np.tile([6.0, 1.5], (2, 1)), draws).sum(axis=1)
    assert apart == pytest.approx(nbinom(6, 0.7).logpmf([9, 2]).sum() + nbinom(1.5, 0.7).logpmf([4, 0, 1]).sum())
    totals = nbinom(7.5, 0.7).logpmf([13, 2]) + stats.binom.logpmf([4, 0], [13, 2], 0.2)
    assert joined == pytest.approx(totals.sum() + nbinom(1.5, 0.7).logpmf(1))


@pytest.fixture(scope="module")
def zero_inflated(tmp_path_factory):
    """Fit counts in which too many hosts have none, and compute the exact posterior on a grid."""
    folder = tmp_path_factory.mktemp("burden")
    (folder / "m.toml").write_text(EGGS)
    counts = np.append(np.zeros(150, int), stats.poisson.rvs(9, size=100, random_state=2))
    run = wormfit.fit(folder / "m.toml", pd.DataFrame({"worms": counts}), out=folder / "a", draws=500, tune=200)
    mean, k = np.meshgrid(np.geomspace(1.5, 9, 300), np.geomspace(0.06, 0.4, 300), indexing="ij")
    values, hosts = np.unique(counts, return_counts=True)
    scores = nbinom(mean[..., None], k[..., None]).logpmf(values)
    weights = special.softmax(
        scores @ hosts + stats.norm.logpdf(np.log(mean), 1, 2) + stats.norm.logpdf(np.log(k), -1, 1.5)
    )
    marginals = {"force": (mean[:, 0], weights.sum(1)), "k": (k[0], weights.sum(0))}
    elpd = -np.log((weights[..., None] / np.exp(scores)).sum(axis=(0, 1))) @ hosts
    return SimpleNamespace(run=run, folder=folder / "a", counts=counts, marginals=marginals, elpd=elpd)


@pytest.mark.slow
def test_a_fit_to_counts_matches_the_posterior_on_a_grid(zero_inflated):
    for name, (grid, weights) in zero_inflated.marginals.items():
        exact = np.interp([0.025, 0.5, 0.975], weights.cumsum(), grid)
        assert_interval(zero_inflated.run.summary["parameters"][name], *exact)


@pytest.mark.slow
def test_too_many_empty_hosts_are_reported_and_drawn(zero_inflated):
    assert any("not spread among hosts" in text for text in zero_inflated.run.summary["warnings"])
    assert (zero_inflated.folder / "figures" / "distribution.svg").exists()


@pytest.mark.slow
def test_a_sample_is_stored_as_its_mean_and_its_hosts(zero_inflated):
    fitted = wormfit.load(zero_inflated.folder).fitted
    assert fitted[["burden", "hosts"]].to_numpy().tolist() == [[zero_inflated.counts.mean(), 250]]


@pytest.mark.slow
def test_compare_leaves_out_one_host_at_a_time(zero_inflated, tmp_path):
    zero_inflated.run.save(tmp_path / "b")
    elpd = wormfit.compare([zero_inflated.folder, tmp_path / "b"])["elpd"][0]
    assert elpd == pytest.approx(zero_inflated.elpd, abs=0.5)


@pytest.mark.slow
def test_the_mbita_egg_counts_give_their_reference_mean_and_aggregation(write):
    reading = {"columns": {"burden": "sm_epg"}, "where": {"year": 2012}, "ignore": "arm", "multiplier": 12}
    run = wormfit.fit(write("m.toml", EGGS), validation_file("mbita-egg-counts.csv"), **reading)
    mean, k = (run.summary["parameters"][name]["median"] for name in ("force", "k"))
    assert run.summary["converged"] and (mean, k) == pytest.approx((5.548, 0.0742), rel=0.02)
    equilibrium = wormfit.simulate(write("m.toml", EGGS), 50, set={"force": 5.548, "k": 0.0742}).iloc[-1]
    assert (equilibrium["prevalence[children]"], equilibrium["heavy"]) == pytest.approx((0.275, 0.048), abs=5e-4)


def test_a_model_with_no_mean_says_so(cli, write):
    outcome = cli("fit", write("m.toml", SIS), write("s.csv", "worms\n3\n4"), "--out", "run")
    assert outcome.status == 2 and "`mean` and `aggregation`" in outcome.err


@pytest.mark.validate
def test_a_burden_model_is_calibrated(write):
    write("s.csv", "examined,positive,worms\n80,1,\n" + "".join(f",,{n}\n" for n in range(60)))
    priors = 'k = { dist = "lognormal", low = 0.2, high = 1.5 }\n'
    priors += 'R0_relative = { dist = "lognormal", mu = -1, sigma = 1, shift = 1 }'
    study = write("study.toml", f"model = 'ascaris'\nsurveys = ['s.csv']\n[priors]\n{priors}")
    calibration = wormfit.calibrate(study, 100, draws=600, tune=200)
    print(calibration)
    assert calibration["passed"]


@pytest.mark.validate
@pytest.mark.parametrize("paired", [True, False])
def test_the_reduction_test_covers_a_known_efficacy(paired, write):
    """The herds break the fit's assumptions: the drug's effect and the day's egg output vary by animal."""
    random, model, herds = np.random.default_rng(5), write("m.toml", REDUCTION), 120
    covered, widths = 0, []
    for herd in range(herds):
        efficacy = (0.7, 0.85, 0.95)[herd % 3]
        outputs = random.gamma(1.2, 900 / 1.2, (2, 15))
        left = outputs[0 if paired else 1] * (1 - random.beta(30 * efficacy, 30 * (1 - efficacy), 15))
        counts = random.poisson(np.array([outputs[0], left]) * random.gamma(12, 1 / 12, (2, 15)) / 25)
        names = np.arange(30) % (15 if paired else 30)
        survey = pd.DataFrame({"id": names, "measure": np.repeat(["before", "after"], 15), "epg": 25 * counts.ravel()})
        estimate = interval(fit(problem_of(model, survey, multiplier=25), herd, quick=True).draws["efficacy"])
        covered += estimate["low"] <= efficacy <= estimate["high"]
        widths.append((estimate["high"] - estimate["low"]) / (1 - efficacy))
    print(f"\npaired: {paired}; {covered} of {herds} covered; median width {np.median(widths):.2f} of what is left")
    assert covered >= stats.binom.ppf(0.01, herds, 0.95)
    assert np.median(widths) < (1.2 if paired else 2.5)


@engine()
def test_slides_are_repeats_of_one_host(write):
    """The density must match slides that are Poisson about each host's level, which is integrated out."""
    slides = [[0, 0, 0], [13, 9, 11], [41, 52, None], [0, 1, 0], [7, None, None]]
    problem = problem_of(
        write("m.toml", EGGS), pd.DataFrame(slides, columns=["eggs_1", "eggs_2", "eggs_3"]).assign(measure="eggs")
    )
    density, levels = prepare(problem, np.random.default_rng(0)).log_density(), (np.arange(200_000) + 0.5) / 200_000

    def exact(point):
        mean, k = np.exp(point)
        level = stats.gamma(k, scale=mean / k).ppf(levels)
        by_host = ([stats.poisson.pmf(count, level) for count in host if count is not None] for host in slides)
        return stats.norm.logpdf(point, [1, -1], [2, 1.5]).sum() + sum(
            np.log(np.prod(chances, 0).mean()) for chances in by_host
        )

    first, second = np.log([[6, 0.3], [20, 0.9]])
    assert density(first)[0] - density(second)[0] == pytest.approx(exact(first) - exact(second), abs=1e-3)
    assert (problem.observations.rows[0].hosts, problem.observations.rows[0].burden) == (
        5,
        pytest.approx((11 + 46.5 + 1 / 3 + 7) / 5),
    )


def test_counts_across_a_row_are_paired_unless_they_are_groups(write):
    def paired(*headings):
        survey = pd.DataFrame([[7, 1], [2, 0], [9, 3]], columns=headings)
        path = write("tidy.csv", "")
        wormfit.check(survey, out=path, force=True)
        return "individual" in pd.read_csv(path)

    assert paired("epg before", "epg after") and paired("epg 2021-05-14", "epg 2021-05-28")
    assert not paired("epg control", "epg drenched") and not paired("epg day 0 control", "epg day 0 drenched")


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [
        (0.8, 0.989, "resistant"),
        (0.96, 0.98, "low resistance"),
        (0.95, 0.999, "susceptible"),
        (0.94, 0.99, "inconclusive"),
    ],
)
def test_a_reduction_tests_verdict_follows_its_interval(write, low, high, expected):
    assert resistance.verdict(low, high, wormfit.load_model(write("m.toml", REDUCTION)).resistance) == expected


@pytest.mark.parametrize(
    ("before", "ends", "expected", "too_few"),
    [
        ([40, 31, 55, 72], (0.96, 1.0), "inconclusive", "too few animals: 4 in a group, and a verdict needs 5"),
        (
            [4, 3, 5, 7, 11],
            (0.96, 1.0),
            "inconclusive",
            "too few eggs: 30 eggs counted, and a verdict needs 60 before dosing",
        ),
        ([4, 3, 5, 7, 11], (0.2, 0.8), "resistant", None),
        ([40, 31, 55, 72, 9], (0.96, 1.0), "susceptible", None),
    ],
)
def test_too_few_animals_or_eggs_for_a_verdict(write, before, ends, expected, too_few):
    survey = pd.DataFrame({"epg before": 50 * np.array(before), "epg after": 0})
    problem = problem_of(write("m.toml", REDUCTION), survey, multiplier=50)
    test = resistance.judge_site(*ends, problem.model.resistance, problem.observations.rows)
    assert test == {"verdict": expected, "too_few": too_few}


def test_ages_are_checked_apart_and_fitted_together(cli, write):
    survey = write("s.csv", "age,epg\n5,3\n6,4")
    assert [row["age_min"] for row in cli("check", survey, "--json").json] == [5, 6]
    fitted = cli("check", survey, "--model", "ascaris", "--json")
    assert [row["hosts"] for row in fitted.json] == [2]
    assert "all ages together" in " ".join(cli("check", survey, "--model", "ascaris").out.split())
