"""`never_treated` and `adherence`, against independent answers."""

import numpy as np
import pytest
from scipy import integrate, stats

import wormfit
from examples import case, with_text
from wormfit import InputError
from wormfit.spec.expressions import attendance

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
YEARLY = "rounds = [{ first = 0, every = 1 }]"
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("settings", "infected", "controlled", "tolerance"),
    [
        pytest.param({"never_treated": 0.1}, 0.083850155, 0.874115550, 1e-6, marks=slow),
        pytest.param({"adherence": 0.3}, 0.04913, 0.78326, 0.01, marks=slow),
        pytest.param({"never_treated": 0.05, "adherence": 0.3}, 0.07312, 0.84360, 0.01, marks=slow),
    ],
)
def test_attendance_of_counted_hosts_matches_the_reference(write, settings, infected, controlled, tolerance):
    model = write("m.toml", with_text("missed.toml", YEARLY))
    last = wormfit.simulate(model, 5, set=settings).iloc[-1]
    assert dict(last) == pytest.approx({"t": 5, "S": 3000 * (1 - infected), "I": 3000 * infected}, rel=tolerance)
    numbers = wormfit.r0(model, set=settings)
    assert (numbers["R0"], numbers["R0_controlled"]) == (pytest.approx(3), pytest.approx(controlled, rel=tolerance))


@pytest.mark.parametrize(
    ("settings", "prevalence", "rounds", "tolerance"),
    [
        pytest.param({"never_treated": 0.1}, 0.493642486, 16, 1e-6, marks=slow),
        pytest.param({"adherence": 0.3}, 0.4541, 12, 0.01, marks=slow),
        ({"never_treated": 0.05, "adherence": 0.3}, 0.5078, 15, 0.01),
    ],
)
def test_attendance_of_mean_burdens_matches_the_reference(settings, prevalence, rounds, tolerance):
    row = wormfit.rounds("ascaris", 0.5, 0.01, set=settings).iloc[0]
    assert row["level"]["median"][6] == pytest.approx(prevalence, rel=tolerance)
    assert (row["to_goal"]["median"], row["if_missed"]) == (rounds, [])


@pytest.mark.slow
def test_plausible_values_are_shown_where_none_is_given(cli):
    out = cli("rounds", "ascaris", "--every", 0.5, "--goal", 0.01).out
    assert "goal: 9\n" in out
    assert "16 rounds if 10% are never treated" in out
    assert "12 rounds if the same hosts tend to be missed" in out


@pytest.mark.parametrize(("groups", "tolerance"), [(5, 0.1), (16, 0.02)])
def test_the_groups_keep_the_coverage_and_the_correlation(groups, tolerance):
    random, shares = np.random.default_rng(1), attendance.ranks(groups)[1]
    coverage, rho = random.uniform(0.3, 0.8, (2, 200, 1)) * np.array([1, 0.4])[:, None, None]
    chances = attendance.chance(np, coverage, 0.0, rho, np.arange(groups), groups)
    assert chances @ shares == pytest.approx(coverage[:, 0], abs=1e-9)
    assert (chances - coverage) ** 2 @ shares == pytest.approx((rho * coverage * (1 - coverage))[:, 0], rel=tolerance)
    assert (1 - attendance.chance(np, 0.75, 0.0, 0.3, np.arange(groups), groups)) ** 5 @ shares == pytest.approx(
        0.0344, abs=1e-4
    )


def by_rank(rounds, until):
    """Return the share infected, in 400 equal groups. Each round is its time, coverage, never_treated and adherence."""
    ranks, infected = (np.arange(400) + 0.5) / 400, np.full(400, 2 / 3)
    for (start, coverage, never, rho), end in zip(rounds, [*(x[0] for x in rounds[1:]), until], strict=True):
        mean, size, rank_among_treated = (
            coverage / (1 - never),
            1 / max(rho, 1e-9) - 1,
            np.maximum(ranks - never, 0) / (1 - never),
        )
        infected = infected * (1 - stats.beta.ppf(rank_among_treated, mean * size, (1 - mean) * size))
        infected = integrate.solve_ivp(
            lambda _, x: 1.5 * (1 - x) * x.mean() - 0.5 * x, (start, end), infected, rtol=1e-9
        ).y[:, -1]
    return infected.mean()


@slow
def test_a_host_keeps_its_rank_when_coverage_changes(write):
    rounds = "rounds = [{ first = 0, every = 1, count = 2, set = { coverage = 0.4 } }, { first = 2, every = 1 }]"
    path = wormfit.simulate(write("m.toml", with_text("missed.toml", rounds)), 5, set={"adherence": 0.35})
    expected = by_rank([(t, 0.4 if t < 2 else 0.8, 0, 0.35) for t in range(5)], 5)
    assert path["I"].iloc[-1] / 3000 == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(("before", "after"), [(None, 0.15), (0.15, 0.05)])
@pytest.mark.slow
def test_a_scenario_changes_who_is_never_treated(write, before, after):
    model = write("m.toml", with_text("missed.toml", YEARLY, 'measures.seen = { share = "I / (S + I)" }'))
    change = {"reach out": {"set": {"never_treated": after}, "start": 2.5}}
    rows = wormfit.scenarios(model, change, until=6, set={"never_treated": before} if before else None)
    expected = [by_rank([(t, 0.8, (x if t > 2.5 else before) or 0, 0) for t in range(6)], 6) for x in (before, after)]
    assert list(rows["seen_median"]) == pytest.approx(expected, rel=2e-3)


@slow
def test_a_threshold_takes_attendance_that_the_model_does_not_list(write):
    model = write("m.toml", with_text("missed.toml", YEARLY))
    value = wormfit.threshold(model, "never_treated", set={"coverage": 0.7})["value"]
    assert wormfit.r0(model, set={"coverage": 0.7, "never_treated": value})["R0_controlled"] == pytest.approx(1)
    value = wormfit.threshold(model, "coverage", set={"never_treated": 0.17})["value"]
    assert wormfit.r0(model, set={"coverage": value, "never_treated": 0.17})["R0_controlled"] == pytest.approx(1)


@pytest.mark.slow
def test_prcc_takes_attendance_that_the_model_does_not_list(write):
    model = write("m.toml", with_text("missed.toml", YEARLY))
    rows = wormfit.prcc(model, output="I", until=4, every=4, vary=["never_treated", "adherence"], samples=60)
    assert (rows.set_index("parameter")["prcc"][["never_treated", "adherence"]] > 0.5).all()


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ([YEARLY], {"never_treated": 0.3}, "Lower coverage to 0.7, or never_treated to 0.2"),
        ([('reach = "coverage", ', "")], {"adherence": 0.3}, 'no event of the model has a `reach`.\n.*reach = "'),
        ([('reach = "coverage"', 'reach = "gamma"')], {}, "unknown parameter of its moves 'gamma'"),
        ([], {"adherence": 1}, "expected 0 or more, and below 1"),
        ([], {"never_treated": 10}, "Write 10% as 0.1"),
        (['attendance.adherence.prior = { dist = "lognormal", mu = -1, sigma = 1 }'], {}, "its prior or range covers"),
        (["attendance.adherence.valu = 0.1"], {}, "Did you mean 'value'"),
    ],
)
def test_impossible_attendance_is_refused(write, changes, settings, message):
    with pytest.raises(InputError, match=message):
        wormfit.load_model(write("m.toml", with_text("missed.toml", *changes)), set=settings)


def test_a_models_own_parameter_called_adherence_divides_no_hosts(write):
    edits = (
        ("coverage = 0.8", "coverage = 0.8, adherence = 1"),
        ('share = "coverage"', 'share = "coverage * adherence"'),
    )
    model = wormfit.load_model(write("m.toml", with_text("missed.toml", *edits)), set={"adherence": 0.5})
    assert (model.compartments, model.values["adherence"]) == (("S", "I"), 0.5)


SURVEY = "time,examined,positive\n0,400,265\n2,400,110\n4,400,70\n8,400,48\n"
HISTORY = "time,coverage\n" + "".join(f"{time},{'0.75' if time % 2 else ''}\n" for time in range(8))


def study(write, *priors):
    write("s.csv", SURVEY)
    write("h.csv", HISTORY)
    lines = f"model = '{case('missed.toml')}'\nsurveys = ['s.csv']"
    lines += "\nhistory = { file = 'h.csv', assume = { unreported = 'round' } }\n[priors]"
    return write("study.toml", "\n".join([lines, 'never_treated = { dist = "beta", alpha = 1.5, beta = 6 }', *priors]))


@slow
def test_a_fit_gives_no_mass_to_impossible_coverage_and_repeats(write, tmp_path):
    path = study(write, 'coverage = { dist = "beta", alpha = 6, beta = 2 }')
    run = wormfit.run(path, out=tmp_path / "run", draws=3000)  # so that the tolerance below is four standard errors
    draws = run.posterior["posterior"]
    assert run.summary["converged"]
    assert not [text for text in run.summary["warnings"] if "failed" in text]
    assert (draws["never_treated"] + np.maximum(draws["coverage"], 0.75)).max() <= 1

    # By importance sampling from the priors, with the two groups written out.
    random = np.random.default_rng(0)
    never, coverage, r0 = random.beta(1.5, 6, 10**5 * 4), random.beta(6, 2, 10**5 * 4), random.uniform(2, 5, 10**5 * 4)
    never, coverage, r0 = (x[never + np.maximum(coverage, 0.75) < 1] for x in (never, coverage, r0))
    y, shares, seen = np.tile(1 - 1 / r0, (2, 1)), np.array([never, 1 - never]), []
    for time in range(9):
        seen.append((shares * y).sum(axis=0))
        y[1] *= 1 - (0.75 if time % 2 else coverage) / (1 - never)
        for _ in range(20):
            middle = y + 0.025 * (0.5 * r0 * (1 - y) * (shares * y).sum(axis=0) - 0.5 * y)
            y += 0.05 * (0.5 * r0 * (1 - middle) * (shares * middle).sum(axis=0) - 0.5 * middle)
    weights = stats.binom.pmf(np.array([[265], [110], [70], [48]]), 400, np.array(seen)[[0, 2, 4, 8]]).prod(axis=0)
    weights *= stats.lognorm.pdf(r0 - 1, 2)
    for name, values in (("never_treated", never), ("coverage", coverage)):
        assert float(draws[name].mean()) == pytest.approx(np.average(values, weights=weights), abs=0.008)
    assert wormfit.rounds(tmp_path / "run", 1, 0.05, set={"never_treated": 0}, samples=8)["to_goal"][0]["median"] <= 5


@pytest.mark.validate
def test_calibration_with_never_treated_unknown(write):
    calibration = wormfit.calibrate(study(write, 'R0 = { dist = "lognormal", low = 2, high = 5 }'), 100)
    print(calibration)
    assert calibration["passed"]
