"""`compare` where Pareto k is too high, against exact leave-one-out by quadrature.

In the SIS model the equilibrium prevalence is 1 - 1/R0, so the log odds of infection is log(R0 - 1). The default prior
makes that normal with a standard deviation of 2.
"""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import wormfit
from examples import SCHOOL, SIS, case, problem_of
from wormfit.bayes.fit import prepare
from wormfit.bayes.model.draws import complete_draws, draw_from_prior
from wormfit.bayes.model.likelihood import log_likelihood
from wormfit.dynamics.xla import engine
from wormfit.runs.left_out import refits, scoring
from wormfit.spec.study import Sampler

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
LOG_ODDS = np.linspace(-10, 10, 4001)
LOG_PRIOR = special.log_softmax(stats.norm.logpdf(LOG_ODDS, 0, 2))
WITH_OUTLIER = pd.DataFrame({"examined": [40, 40, 40, 400], "positive": [18, 22, 19, 320]})


def binomial_scores(survey):
    """Return the log likelihood by row and point of the grid."""
    examined, positive = survey[["examined", "positive"]].to_numpy().T[:, :, None]
    return stats.binom.logpmf(positive, examined, special.expit(LOG_ODDS))


def exact_elpds(scores, log_prior=LOG_PRIOR):
    """Return the leave-one-out log density of each row, from log likelihoods by row and point of a grid."""
    joint = log_prior + scores.sum(axis=0)
    return special.logsumexp(joint) - special.logsumexp(joint - scores, axis=1)


def with_itself(folder, **options):
    """Compare a run with itself, and return its row."""
    return wormfit.compare([folder, wormfit.load(folder)], **options).iloc[0]


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parent / "format-1", tmp_path, dirs_exist_ok=True)


@pytest.fixture(scope="module")
def outlier_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outlier")
    wormfit.fit(case("missed.toml"), WITH_OUTLIER, draws=1000, chains=2).save(folder / "run")
    return folder / "run"


@pytest.mark.parametrize("unit", ["row", "site"])
def test_a_site_with_one_row_has_its_r0_integrated_out(stored, cli, unit):
    shutil.copytree("run", "copy")
    outcome = cli("compare", "run", "copy", "--leave-out", unit, "--json")
    exact = special.logsumexp(LOG_PRIOR + binomial_scores(pd.read_csv("s.csv")), axis=1)
    first, second = outcome.json
    assert outcome.status == 0 and (first["rank"], second["rank"]) == (1, 2)
    assert (first["integrated"], first["refitted"], first["unreliable"]) == (2, 0, [])
    assert first["elpd"] == second["elpd"] == pytest.approx(exact.sum(), abs=0.05)
    assert first["weight"] == pytest.approx(0.5)


def test_a_row_that_dominates_the_fit_is_refitted(outlier_run):
    row = with_itself(outlier_run)
    assert (row["refitted"], row["difference"]) == (1, 0)
    assert row["elpd"] == pytest.approx(exact_elpds(binomial_scores(WITH_OUTLIER)).sum(), abs=0.3)


@pytest.mark.parametrize(
    ("module", "setting", "value", "cause"),
    [
        (scoring, "MAX_REFITS", 0, "the limit for one run is 0"),
        (refits, "MAX_REFITS", 1, "limit of 1 refits of one run was reached"),
        (refits, "Sampler", lambda: Sampler(draws=20, tune=20), "did not converge"),
    ],
)
def test_no_ranks_or_weights_if_a_row_cannot_be_refitted(outlier_run, cli, monkeypatch, module, setting, value, cause):
    monkeypatch.setattr(module, setting, value)
    shutil.copytree(outlier_run, "z")
    shutil.copytree(outlier_run, "a")
    outcome = cli("compare", "z", "a", "--json")
    assert outcome.status == 3 and "row 4 (people)" in outcome.err and cause in outcome.err
    assert [row["run"] for row in outcome.json] == ["z", "a"]
    for row in outcome.json:
        assert [row[key] for key in ("rank", "elpd", "se", "weight", "difference")] == [None] * 5
        assert row["unreliable"] == ["row 4 (people)"]


def test_one_unreliable_run_leaves_the_text_without_ranks(outlier_run, cli, monkeypatch):
    """A prior that all but fixes R0 leaves no row any influence, so only the other run needs a refit."""
    monkeypatch.setattr(scoring, "MAX_REFITS", 0)
    narrow = {"R0": {"dist": "uniform", "lower": 3.6, "upper": 3.62}}
    wormfit.fit(case("missed.toml"), WITH_OUTLIER, priors=narrow, draws=1000, chains=2).save("narrow")
    outcome = cli("compare", outlier_run, "narrow")
    notice, heading, first, second = outcome.out.splitlines()
    assert outcome.status == 3 and "cannot be ranked" in notice
    assert not {"rank", "weight", "difference"} & set(heading.split())
    exact = stats.binom.logpmf(WITH_OUTLIER["positive"], WITH_OUTLIER["examined"], 1 - 1 / 3.61).sum()
    assert first.startswith(str(outlier_run)) and float(second.split()[1]) == pytest.approx(exact, abs=0.02)


def test_a_run_whose_model_is_no_longer_the_fitted_one_is_not_solved_again(stored, cli):
    shutil.copytree("run", "changed")
    model = stored / "changed" / "inputs" / "model.toml"
    model.write_text(model.read_text().replace('positive = [\n    "I"', 'positive = [\n    "S"'))
    outcome = cli("compare", "changed", "run", "--json")
    assert outcome.status == 3 and "does not give the run's stored likelihoods" in outcome.err
    assert [len(row["unreliable"]) for row in outcome.json] == [2, 0]


@pytest.mark.slow
def test_more_sites_than_refits_with_two_rows_at_each(write, tmp_path):
    random = np.random.default_rng(1)
    survey = pd.DataFrame({"site": np.repeat([f"s{n}" for n in range(30)], 2), "examined": [30, 1000] * 30})
    survey["positive"] = random.binomial(survey["examined"], random.uniform(0.1, 0.8, 30).repeat(2))
    folder = tmp_path / "run"
    wormfit.fit(write("m.toml", SIS), survey, out=folder)
    by_site = binomial_scores(survey).reshape(30, 2, -1)
    rows, sites = with_itself(folder), with_itself(folder, leave_out="site")
    assert rows["integrated"] > refits.MAX_REFITS
    assert rows["elpd"] == pytest.approx(sum(exact_elpds(scores).sum() for scores in by_site), abs=0.5)
    assert sites["elpd"] == pytest.approx(special.logsumexp(LOG_PRIOR + by_site.sum(axis=1), axis=1).sum(), abs=0.2)


@pytest.mark.slow
def test_pooled_sites_of_which_one_sets_the_spread(tmp_path):
    survey = pd.DataFrame({"site": list("abcdefgh"), "examined": 200, "positive": [58, 66, 61, 55, 70, 63, 52, 180]})
    wormfit.fit(case("missed.toml"), survey, pooling="partial", out=tmp_path / "run")
    typical, spread = np.linspace(-4, 3, 141), np.arange(0.01, 4, 0.02)
    likelihoods = np.exp(binomial_scores(survey))
    scores = np.stack(
        [
            np.log(likelihoods @ special.softmax(stats.norm.logpdf(LOG_ODDS[:, None], typical, sd), axis=0) + 1e-300)
            for sd in spread
        ],
        axis=-1,
    )
    log_prior = stats.norm.logpdf(typical[:, None], 0, 2) + stats.norm.logpdf(spread)
    exact = exact_elpds(scores.reshape(len(survey), -1), log_prior.ravel())
    for unit in ("row", "site"):
        row = with_itself(tmp_path / "run", leave_out=unit)
        assert (row["integrated"], row["refitted"]) == (7, 1)
        assert row["elpd"] == pytest.approx(exact.sum(), abs=0.4)


def prevalence_after(prevalence, r0, duration):
    """Solve the SIS model, which is logistic, over a duration in units of the mean length of an infection."""
    equilibrium = 1 - 1 / r0
    return equilibrium / (1 + (equilibrium / prevalence - 1) * np.exp(-(r0 - 1) * duration))


def test_a_stored_run_with_a_history(stored):
    """Each site has a survey before its rounds and one after. A round cures half of those whom it reaches."""
    survey, rounds = (pd.read_csv(stored / name, parse_dates=["date"]) for name in ("villages.csv", "rounds.csv"))
    r0, exact = 1 + np.exp(LOG_ODDS), 0.0
    for site, rows in survey.groupby("site"):
        history = rounds[rounds["site"] == site].fillna({"coverage": 0.7})
        days = pd.concat([history["date"], rows["date"].tail(1)]).diff().dt.days.to_numpy()[1:]
        prevalence = 1 - 1 / r0
        for coverage, gap in zip(history["coverage"], days, strict=True):
            prevalence = prevalence_after(prevalence * (1 - coverage / 2), r0, gap / 1500)
        examined, positive = rows[["examined", "positive"]].to_numpy().T[:, :, None]
        exact += exact_elpds(stats.binom.logpmf(positive, examined, [1 - 1 / r0, prevalence])).sum()
    row = with_itself(stored / "run-with-history")
    assert row["integrated"] > 0 and row["elpd"] == pytest.approx(exact, abs=0.2)


@pytest.mark.slow
def test_a_refit_with_an_effect_rounds_and_a_hold_out(write, tmp_path):
    """The only row of males dominates their coefficient. The held rows must stay out of the refit."""
    survey = pd.DataFrame(
        {"sex": list("fffmfm"), "time": [0, 2, 3, 2, 5, 5], "examined": 400, "positive": [270, 228, 250, 120, 40, 390]}
    )
    history = write("h.csv", "time,coverage\n1,0.5\n")
    wormfit.fit(case("missed.toml"), survey, effects=["R0 ~ sex"], history=history, hold_out=4, out=tmp_path / "run")
    problem, fitted = wormfit.load(tmp_path / "run").results.problem, survey[:4]
    typical, coefficient = (grid.ravel() for grid in np.meshgrid(np.linspace(-3, 3, 601), np.linspace(-5, 5, 1001)))
    contrasts = dict(zip("fm", problem.space.effects[0].matrix[:, 0], strict=True))
    scores = []
    for row in fitted.itertuples():
        r0 = 1 + np.exp(typical + coefficient * contrasts[row.sex])
        prevalence = prevalence_after((1 - 1 / r0) / 2, r0, (row.time - 1) / 2) if row.time else 1 - 1 / r0
        scores.append(stats.binom.logpmf(row.positive, row.examined, prevalence))
    exact = exact_elpds(np.array(scores), stats.norm.logpdf(typical, 0, 2) + stats.norm.logpdf(coefficient))
    row = with_itself(tmp_path / "run")
    assert row["refitted"] >= 1 and row["elpd"] == pytest.approx(exact.sum(), abs=0.3)


@pytest.mark.slow
def test_one_host_is_left_out_of_counts_beside_another_kind_of_row(write, tmp_path):
    """One host's count and the large prevalence survey each need a refit."""
    model = """
    time_unit = "year"
    flows = [{ to = "M", rate = "force" }, { from = "M", rate = "M" }]
    populations.children = { role = "host", compartments = ["M"], prevalence = "nb_prevalence(M, 0.05)" }
    parameters.force = { value = 5, prior = { dist = "lognormal", mu = 1, sigma = 2 } }
    initial.M = 1
    measures.eggs = { mean = "M", aggregation = "2" }
    """
    counts = [0, 1, 1, 2, 2, 2, 3, 5, 150]
    survey = write("s.csv", "burden,examined,positive\n" + "".join(f"{count},,\n" for count in counts) + ",3000,400\n")
    wormfit.fit(write("m.toml", model), survey, out=tmp_path / "run")
    mean = np.exp(LOG_ODDS)
    hosts = stats.nbinom.logpmf(np.array(counts)[:, None], 2, 2 / (2 + mean))
    scores = np.vstack([hosts, stats.binom.logpmf(400, 3000, 1 - (1 + mean / 0.05) ** -0.05)])
    row = with_itself(tmp_path / "run")
    assert row["refitted"] >= 2
    assert row["elpd"] == pytest.approx(exact_elpds(scores, stats.norm.logpdf(LOG_ODDS, 1, 2)).sum(), abs=0.5)


@pytest.mark.slow
def test_a_weight_multiplies_the_log_likelihood_of_each_kind_of_row(write):
    model = write("m.toml", SCHOOL + '[measures.ill]\namount = "I"\n')
    survey = """time,measure,examined,positive,pool_size,prevalence,standard_error,cases,value
    2,,50,3,5,,,,
    4,,,,,0.2,0.05,,
    3,,,,,,,20,
    6,,,,,,,300,
    5,ill,,,,,,,150
    """
    problem, random = problem_of(model, write("s.csv", survey.replace(" ", ""))), np.random.default_rng(0)
    weights = np.array([0.0, 0.3, 1.0, 0.0, 0.5])
    weighted = problem.with_weights({kind: weights[rows] for kind, rows in problem.design.rows_by_kind.items()})
    with engine():
        plan, draw = prepare(problem, random), draw_from_prior(problem, 1, random, central=0.3)
        point = plan.density.to_points(draw)[0]
        change = replace(plan, problem=weighted).log_density()(point)[0] - plan.log_density()(point)[0]
        draw = complete_draws(problem, draw)
        scores = log_likelihood(problem, plan.predict(draw), draw)[0]
    assert len(problem.design.rows_by_kind) == 4 and change == pytest.approx((weights - 1) @ scores, rel=1e-6)
