"""Fits over time: what rows are expected to show, the choice of solver, and the published case study."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import wormfit
from examples import SCHOOL, SIS, problem_of, validation_file
from wormfit.bayes.fit import fit
from wormfit.bayes.model import draws
from wormfit.bayes.model.likelihood import log_likelihood
from wormfit.bayes.sampling import accuracy
from wormfit.dynamics.xla import engine
from wormfit.runs import inputs

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
REPORTING = SIS.replace('positive = ["I"]', 'positive = ["I"]\nreported = ["infection"]')


@engine()
def expected(problem, **unknowns):
    """Return the exact location of each row at one value of the unknowns."""
    plan = accuracy.first_plan(problem, np.random.default_rng(0))
    draw = draws.complete_draws(problem, {name: np.array([value], float) for name, value in unknowns.items()})
    return accuracy.exact_expectations(plan, draw)[0]


def test_each_kind_of_row_against_the_logistic_curve(write):
    def infected(t):
        return 2000 / 3 / (1 + (200 / 3 - 1) * np.exp(-0.4 * t))

    def cases(a, b):
        return quad(lambda t: 0.6 * infected(t) * (1 - infected(t) / 1000), a, b)[0]

    survey = (
        "time,start,end,cases,count,n,positive\n9,,,1,,,\n4,,,1,,,\n0,,,,1,,\n7,,,,1,,\n,2020-01-08,2020-02-04,,,9,1\n"
    )
    locations = expected(
        problem_of(write("m.toml", REPORTING), write("s.csv", survey)), R0=[3], gamma=0.2, dispersion=1
    )
    assert locations == pytest.approx(
        [cases(4, 9), cases(0, 4), 10, infected(7), quad(infected, 1, 5)[0] / 4000], rel=1e-6
    )


@pytest.mark.slow
def test_a_periodic_fit_averages_over_each_rows_months(write):
    settings = {"omega": 0.004, "beta_f": 0.003}
    path = wormfit.simulate("thelaziasis-seasonal", 365 * 40, every=1, set=settings)["I_c"].to_numpy()[-731:] / 1000
    means = [np.trapezoid(path[a : b + 1]) / (b - a) for a, b in ((90, 304), (334, 424), (0, 365))]
    survey = "start,end,n,positive\n1978-04,1978-10,9,1\n1981-12,1982-02,9,1\n1978,1985,9,1\n"
    values = wormfit.load_model("thelaziasis-seasonal", settings).values
    unknowns = {name: values[name] for name in ("beta_f", "k_f", "k_c", "mu_f", "mu_c", "omega")}
    r0 = wormfit.r0("thelaziasis-seasonal", set=settings)["R0"]
    locations = expected(problem_of("thelaziasis-seasonal", write("s.csv", survey)), R0=[r0], **unknowns)
    assert locations == pytest.approx(means, rel=1e-5)


@engine()
@pytest.mark.slow
def test_pymc_and_scipy_agree_on_chad():
    problem, random = inputs.of_study("chad", {}).problem(), np.random.default_rng(0)
    assert problem.design.spans[[0, 2, -1]].tolist() == [[36, 48], [51, 52], [132, 144]]
    plan, drawn = accuracy.first_plan(problem, random), draws.draw_from_prior(problem, 4, random, central=0.5)
    scores = log_likelihood(problem, plan.predict(draws.complete_draws(problem, drawn)), drawn)
    for name, prior in problem.space.priors.items():
        x = drawn[name].ravel()
        jacobian = {"beta": x * (1 - x), "normal": 1.0}.get(prior.dist, x)
        scores[:, 0] += prior.log_density(x) + np.log(jacobian)
    heights = [plan.log_density()(point)[0] for point in plan.density.to_points(drawn)]
    assert heights == pytest.approx(scores.sum(axis=1), rel=1e-7)


@pytest.mark.slow
def test_the_boarding_school_matches_the_stan_case_study(write):
    table = pd.read_csv(validation_file("boarding-school.csv")).rename(columns={"day": "time", "in_bed": "count"})
    write("school.csv", table.to_csv(index=False))
    write("school.toml", SCHOOL)
    priors = 'gamma = { dist = "normal", mu = 0.4, sigma = 0.5, lower = 0 }'
    run = wormfit.run(write("study.toml", f'model = "school.toml"\nsurveys = ["school.csv"]\n[priors]\n{priors}'))
    assert run.summary["converged"] and run.summary["solver"]["checked_draws"] == 4000
    for name, published in {"beta": (1.73, 1.63, 1.84), "gamma": (0.54, 0.46, 0.63), "R0": (3.22, 2.76, 3.80)}.items():
        values = run.posterior["posterior"][name].values
        assert values.mean() == pytest.approx(published[0], rel=0.015)
        assert np.quantile(values, [0.025, 0.975]) == pytest.approx(published[1:], rel=0.03)


OUTBREAK = pd.DataFrame({"time": [2, 4, 6, 9, 14], "count": [11, 90, 250, 120, 13]})


@pytest.mark.slow
def test_a_step_that_is_too_long_is_caught_and_refined(write, monkeypatch):
    first_plan = accuracy.first_plan
    monkeypatch.setattr(accuracy, "first_plan", lambda *arguments: first_plan(*arguments).with_step(1.0))
    monkeypatch.setattr(accuracy, "tune_step", lambda plan, *_: plan)
    fitted = fit(problem_of(write("m.toml", SCHOOL), OUTBREAK), 1, quick=True)
    assert any("solver's error" in str(each) for each in fitted.findings)
    assert fitted.solver.max_log_likelihood_error < accuracy.ERROR_THAT_MATTERS


@pytest.mark.slow
def test_stiff_parameters_get_the_stiff_solver(write):
    text = (
        SCHOOL.replace('"I", "R"]', '"E", "I", "R"]')
        .replace('["I"]\npos', '["E", "I"]\npos')
        .replace('to = "I"', 'to = "E"')
    )
    stiff = write("stiff.toml", text + '[[flows]]\nfrom = "E"\nto = "I"\nrate = "1e6 * E"')
    fitted, plain = (fit(problem_of(model, OUTBREAK), 1, quick=True) for model in (stiff, write("m.toml", SCHOOL)))
    assert "RODAS4" in fitted.solver.method and not fitted.failures
    assert fitted.solver.stiff and not fitted.solver.failed_draws and fitted.solver.excessive_error is None
    assert np.median(fitted.draws["beta"]) == pytest.approx(np.median(plain.draws["beta"]), rel=0.01)
