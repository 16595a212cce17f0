"""Random walks in formulas: their periods, their errors, and what the solvers make of them. Nothing is sampled."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

from drifting import MODEST_R0, SIS, prevalence_at, prior_draws, problem_of, with_first_period, yearly_surveys
from wormfit import InputError
from wormfit.bayes.by_period import r0_by_period, reported_periods
from wormfit.bayes.checks.misfit import formula_with_walk
from wormfit.bayes.fit import prepare
from wormfit.bayes.model.draws import draw_from_prior, step_functions_at_site
from wormfit.bayes.sampling import accuracy
from wormfit.dynamics import evaluate
from wormfit.dynamics.xla import engine

YEARLY = {"R0": "rw(year)"}


def dated(*days):
    return pd.DataFrame({"date": days, "examined": 100, "positive": 40})


@pytest.mark.parametrize(
    ("period", "last_day", "labels", "second_start"),
    [
        ("year", "2022-12-31", ("2020", "2021", "2022"), 366),
        ("quarter", "2020-07-01", ("2020-Q1", "2020-Q2", "2020-Q3"), 91),
        ("month", "2020-03-31", ("2020-01", "2020-02", "2020-03"), 31),
        ("week", "2020-01-19", ("2019-12-30", "2020-01-06", "2020-01-13"), 5),
    ],
)
def test_periods_follow_the_calendar(period, last_day, labels, second_start):
    problem = problem_of(dated("2020-01-03", last_day), SIS | {"time_unit": "day"}, effects={"R0": f"rw({period})"})
    (walk,) = problem.space.walks
    assert (walk.periods.labels, walk.periods.starts[1]) == (labels, second_start)
    assert problem.regime.starts_settled and not problem.regime.is_settled


def test_weeks_begin_when_the_rows_do():
    sundays = pd.date_range("2021-01-03", periods=4, freq="7D")
    cases = pd.DataFrame({"start": sundays, "end": sundays + pd.Timedelta(days=6), "cases": 5})
    assert problem_of(cases, effects={"R0": "rw(week)"}).space.walks[0].periods.labels[1] == "2021-01-03"


def test_the_default_prior_gives_a_year_the_same_change_for_any_period():
    for period, scale in {"year": 0.5, "month": 0.5 / 12**0.5}.items():
        prior = problem_of(yearly_surveys(), effects={"R0": f"rw({period})"}).space.priors["R0: sd(rw)"]
        assert prior.quantile(0.682689492) == pytest.approx(scale)


@pytest.mark.parametrize(
    ("survey", "study", "message"),
    [
        (yearly_surveys(), {"regime": "equilibrium"}, "a fit of the endemic equilibrium does not.*trajectory"),
        (yearly_surveys().drop(columns="time")[:1], {}, "Give every row a date"),
        (yearly_surveys(2), {}, "has 2 periods .* at least 3.*shorter period"),
        (yearly_surveys(30), {"effects": {"R0": "rw(week)"}}, "over the limit of 1,000"),
        (yearly_surveys(), {"effects": {"R0": "rw(decade)"}}, "one of: year, quarter, month, week"),
        (yearly_surveys(), {"effects": {"R0": "site:rw(year)"}}, r"rw\(year \| COLUMN\)"),
        (yearly_surveys(), {"effects": {"R0": "rw(year) + rw(month)"}}, "two walks for the same sites"),
        (yearly_surveys(), {"effects": {"R0": "rw(year)", "beta": "rw(year)"}}, "Keep one"),
        (yearly_surveys(), {"effects": {"recoverry": "rw(year)"}}, "recovery"),
        (yearly_surveys(), {"effects": {"recovery": "rw(year)"}, "set": {"recovery": 0}}, "starts at 0"),
        (yearly_surveys(), {"effects": {"spare": "rw(year)"}, "parameters": {"spare": 1}}, "would have no effect"),
        (yearly_surveys(), {"priors": {"sd(rw)": {"dist": "normal", "mu": 0, "sigma": 1}}}, "expected 0 to inf"),
    ],
)
def test_a_walk_that_cannot_be_fitted_is_refused(survey, study, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        problem_of(survey, **{"effects": YEARLY} | study)


@pytest.fixture(scope="module")
def three_walks():
    """Two treated sites, with walks on R0 by site, on a fixed rate, and on the rounds' coverage."""
    survey = pd.concat([yearly_surveys(site=site) for site in "ab"])
    history = pd.DataFrame({"site": ["a", "a", "b"], "time": [1.25, 3.0, 2.25]})
    effects = {"R0": "rw(year | site)", "recovery": "rw(year)", "coverage": "rw(year)"}
    problem = problem_of(survey, history=history, effects=effects, priors=MODEST_R0)
    with engine():
        yield prepare(problem, np.random.default_rng(0)), prior_draws(problem)


def test_both_solvers_follow_walks_through_rounds(three_walks):
    plan, draws = three_walks
    recovery = np.exp(with_first_period(draws["recovery: rw"]))
    coverage = 1 / (1 + np.exp(-with_first_period(draws["coverage: rw"])))
    rounds, expected = [{1.25: coverage[:, 1], 3.0: coverage[:, 3]}, {2.25: coverage[:, 2]}], []
    for site, walk in enumerate(np.hsplit(draws["R0: rw"], 2)):
        r0 = draws["R0"][:, site]
        beta = r0[:, None] * np.exp(with_first_period(walk))
        expected.append(prevalence_at(np.arange(5) + 0.5, 1 - 1 / r0, beta, recovery, rounds[site]))
        assert r0_by_period(plan.problem.space, draws)[:, site] == pytest.approx(beta / recovery)
        assert draws["R0_final"][:, site] == pytest.approx((beta / recovery)[:, -1])
    assert plan.predict(draws) == pytest.approx(np.hstack(expected), rel=1e-3)
    assert accuracy.exact_expectations(plan, draws) == pytest.approx(np.hstack(expected), rel=1e-6)


def test_the_gradient_through_walks_matches_finite_differences(three_walks):
    plan, draws = three_walks
    log_density, point = plan.log_density(), plan.density.to_points(draws)[0]
    steps = 1e-6 * np.eye(len(point))
    differences = [(log_density(point + step)[0] - log_density(point - step)[0]) / 2e-6 for step in steps]
    assert log_density(point)[1] == pytest.approx(differences, rel=1e-4, abs=1e-4)
    assert plan.density.to_draws(point[None])["R0: rw"][0] == pytest.approx(draws["R0: rw"][0])


def test_each_draw_has_one_future_whose_variance_grows_with_time():
    survey = pd.concat([yearly_surveys(site=site) for site in "ab"])
    problem = problem_of(survey, effects={"R0": "rw(month)", "recovery": "rw(year | site)"}, start="settled")
    draws = draw_from_prior(problem, 2000, np.random.default_rng(0))
    draws |= {"beta": draws["R0"]}

    def future(name, site, chosen=slice(None)):
        starts, values = step_functions_at_site(problem, evaluate.subset(draws, chosen), site)[
            f"#over time {name}"
        ].swapaxes(0, 1)
        last = np.searchsorted(starts[0], 4.5) - 1
        return starts[0, last:] - starts[0, last], np.log(values[:, last:] / values[:, last, None])

    years, change = future("beta", 0)
    scores = change[:, 1:] / (draws["R0: sd(rw)"][:, None] * np.sqrt(12 * years[1:]))
    assert years[-1] > 99 and scores.std(axis=0) == pytest.approx(1, abs=0.07)
    assert future("beta", 1, slice(7, 9))[1] == pytest.approx(change[7:9])
    of_sites = [future("recovery", site)[1][:, 1] for site in (0, 1)]
    assert abs(np.corrcoef(of_sites)[0, 1]) < 0.1


def test_a_periods_r0_allows_for_the_season():
    """With one infected compartment, the seasonal R0 is the mean rate of infection over the mean rate of loss."""
    flows = [
        {"from": "S", "to": "I", "rate": "beta * exp(swing * sin(2 * pi * t)) * S * I", "name": "infection"},
        SIS["flows"][1],
    ]
    model = SIS | {"period": 1, "flows": flows, "parameters": SIS["parameters"] | {"swing": 0.5}}
    problem = problem_of(yearly_surveys(3), model, effects={"swing": "rw(year)"})
    with engine():
        draws = prior_draws(problem, 2)
        r0 = r0_by_period(problem.space, draws)[:, 0]
    swings = 0.5 * np.exp(with_first_period(draws["swing: rw"]))
    means = [quad(lambda t, x=swing: np.exp(x * np.sin(2 * np.pi * t)), 0, 1)[0] for swing in swings.ravel()]
    assert r0 == pytest.approx(draws["beta"] * np.reshape(means, swings.shape), rel=1e-5)
    assert reported_periods(problem.space).labels == ("0", "1", "2")


def test_the_formula_that_is_offered_can_be_fitted():
    survey = pd.concat([yearly_surveys(2, site=site) for site in "ab"])
    offered = formula_with_walk(problem_of(survey, effects={"R0": "(1 | site)"}))
    assert offered == "R0 ~ (1 | site) + rw(month)"
    assert not formula_with_walk(problem_of(survey, effects={"R0": offered.removeprefix("R0 ~ ")}))


def test_draws_that_are_too_stiff_for_a_walks_capacity_get_implicit_steps():
    problem = problem_of(yearly_surveys(), effects={"R0": "rw(year)"}, start="settled")
    with engine():
        roomier = prepare(problem, np.random.default_rng(0)).with_room_for_stiff_draws()
    assert roomier.is_fixed_step and roomier.is_stiff
