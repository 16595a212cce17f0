"""Rounds and inputs on each path, against the logistic's closed form and plain SciPy."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad, solve_ivp

import wormfit
from examples import assert_interval, case
from wormfit.bayes.sampling import accuracy
from wormfit.runs import inputs
from wormfit.surveys.options import Options
from wormfit.surveys.others.history import read_history

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
TREATED = case("treated.toml").read_text()
RAIN = "[inputs.rain]\ntimes = [0, 2]\nvalues = [1, 2]\n"
YEARLY = "[[rounds]]\nfirst = 0.5\nevery = 1\n"


def infected(time, rounds, beta=1.5):
    """Return the share infected, from the endemic state and through rounds given as times and coverages."""
    settled, now = 1 - 0.5 / beta, 0.0
    share = settled
    for moment, coverage in [*(pair for pair in rounds if pair[0] < time), (time, 0.0)]:
        share = (1 - coverage) * settled / (1 + (settled / share - 1) * np.exp((0.5 - beta) * (moment - now)))
        now = moment
    return share


@pytest.mark.slow
def test_a_yearly_cure_follows_the_closed_form(write):
    model = write("m.toml", TREATED + YEARLY)
    path = wormfit.simulate(model, 10, every=0.5)["I"]
    assert path.iloc[-1] == pytest.approx(0.000521014, rel=1e-6) and path[1] == pytest.approx(2 / 3)
    runs = wormfit.simulate_stochastic(model, 2, runs=100, every=1)
    assert runs["I"][runs["t"] == 2].mean() == pytest.approx(2000 * path[4], rel=0.05)


@pytest.mark.slow
def test_r0_under_a_yearly_cure_follows_the_closed_form(write):
    model = write("m.toml", TREATED + YEARLY)
    numbers = wormfit.r0(model)
    assert (numbers["R0"], numbers["R0_controlled"]) == pytest.approx((3, 0.711089903), rel=1e-6)


@pytest.mark.slow
def test_thresholds_of_a_yearly_cure_follow_the_closed_form(write):
    model = write("m.toml", TREATED + YEARLY)
    assert wormfit.threshold(model, "coverage")["value"] == pytest.approx(0.632120559, rel=1e-6)
    assert wormfit.threshold(model, "every")["value"] == pytest.approx(np.log(5), rel=1e-6)


@pytest.mark.parametrize("order", ['["S", "I", "V"]', '["I", "V", "S"]'])
def test_rounds_that_protect_the_uninfected_lower_r0_controlled(order, write):
    """Each round protects 80% of the susceptible, for two years on average."""
    text = TREATED.replace('["S", "I"]', order).replace('from = "I", to = "S", share', 'from = "S", to = "V", share')
    model = write("m.toml", text.replace("flows = [", 'flows = [{ from = "V", to = "S", rate = "V / 2" },') + YEARLY)
    protected = 0.8 / (1 - 0.2 * np.exp(-0.5))
    assert wormfit.r0(model)["R0_controlled"] == pytest.approx(3 * (1 - protected * 2 * (1 - np.exp(-0.5))), rel=1e-8)


@pytest.mark.slow
def test_scenarios_change_and_stop_rounds(write):
    scenarios = {
        "stop": {"rounds": [], "start": 2},
        "twice": {"rounds": [{"every": 0.5, "set": {"coverage": 0.5}}], "start": 2},
    }
    rows = wormfit.scenarios(write("m.toml", TREATED + YEARLY), scenarios, until=5, every=5).set_index("scenario")
    past = [(0.5, 0.8), (1.5, 0.8)]
    for name, rounds in {"stop": past, "twice": [*past, *((2 + n / 2, 0.5) for n in range(6))]}.items():
        mean = quad(infected, 0, 5, (rounds,), points=[time for time, _ in rounds])[0] / 5
        assert rows["curves"][name]["prevalence"]["median"] == pytest.approx([mean], rel=1e-5)
    assert rows["cases_averted_median"]["stop"] < 0
    assert rows["R0_controlled_median"]["twice"] == pytest.approx(0.75 / (0.25 + np.log(2)), rel=1e-6)


@pytest.mark.slow
def test_the_chance_of_elimination_under_rounds(write):
    """Without transmission, each of the 20 infected stays so by escaping both recovery and every round."""
    scenarios = {
        "go on": {"set": {"beta": 0}},
        "weaker": {"set": {"beta": 0}, "rounds": [{"every": 0.8, "set": {"coverage": 0.4}}]},
        "stop": {"set": {"beta": 0}, "rounds": []},
    }
    model = write("m.toml", TREATED.replace("size = 2000", "size = 30") + YEARLY)
    rows = wormfit.scenarios(model, scenarios, until=3, elimination=True).set_index("scenario")
    for name, missed in {"go on": 0.2**3, "weaker": 0.6**4, "stop": 1.0}.items():
        exact = (1 - np.exp(-1.5) * missed) ** 20
        assert rows["probability_eliminated"][name] == pytest.approx(exact, abs=0.015)


def test_the_rounds_to_a_goal_follow_the_closed_form(cli):
    (row,) = cli("rounds", case("treated.toml"), "--every", 1, "--goal", 0.01, "--plot", "r.png", "--json").json
    levels = [infected(n, [(time, 0.8) for time in range(n)]) for n in range(51)]
    assert row["level"]["median"] == pytest.approx(levels, rel=1e-4) and row["to_interrupt"] is None
    assert row["to_goal"]["median"] == row["probability"].index(1) == np.argmax(np.array(levels) <= 0.01)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (YEARLY + "set = { coverage = 1.2 }", ["rounds[1]", "coverage = 1.2", "0 to 1"]),
        (YEARLY + 'event = "dosing"', ["rounds[1]", "unknown event 'dosing'"]),
        (YEARLY.replace("every = 1", "every = 1e-4"), ["limit of 5,000 rounds"]),
        (
            '[events.cull]\nmoves = [{ from = "I", amount = 0.6 }]\n' + YEARLY + 'event = "cull"',
            ["at time 1.5", "I holds"],
        ),
        (RAIN + '[events.cull]\nmoves = [{ from = "I", share = "rain / 4" }]', ["inputs.rain", "to time 2"]),
        (RAIN + '[measures.wet]\namount = "rain * I"', ["inputs.rain", "to time 2", "needed"]),
    ],
)
def test_bad_rounds_and_inputs_are_refused(cli, write, more, words):
    refused = cli("simulate", write("m.toml", TREATED + more), "--until", 3)
    assert refused.status == 2 and all(word in refused.err for word in words), refused.err


@pytest.mark.parametrize(
    ("history", "words"),
    [
        ("site,date\nc,2010", ["no row for 'a'", "such as 'c'"]),
        ("district,year\nNorth,2010\nSouth,2011", ["by 'district'", "Add a column `site`"]),
        ("year,coverage\n2005-2010,0.7", ["row 2", "a row of its own"]),
        ("year,coverage\n2010,0.7\n2010,0.6", ["row 3", "repeats the time", "month"]),
        ("time\n2010\n2011", ["row 2", "the survey has dates", "`origin`"]),
        ("year,coverage (%)\n2010,0.7", ["expected percentages", "coverage-unit=fraction"]),
        ("date,event\n2010,dosing", ["row 2", "unknown event"]),
        ("date,coverage\n2010,72", ["expected a share", "coverage-unit=percent"]),
        ("date,covrage\n2010,0.7", ["Did you mean 'coverage'"]),
    ],
)
def test_a_bad_history_is_refused(cli, write, history, words):
    survey = write("s.csv", "site,year,n,positive\na,2012,9,1")
    refused = cli("fit", case("treated.toml"), survey, "--history", write("h.csv", history), "--out", "run")
    assert refused.status == 2 and all(word in refused.err for word in words), refused.err


@pytest.mark.parametrize("rows", ["date,coverage\n2017-11-21,\n2018-11-21,0.9", "time,coverage\n0.5,\n1.5,0.9"])
def test_a_first_round_with_no_coverage_is_no_title(write, rows):
    model = wormfit.load_model(case("treated.toml"))
    history = read_history(write("h.csv", rows), model, ["all"], Options(assume={"unreported": "round"}))
    assert [each.overrides for each in history.rounds] == [(), (("coverage", 0.9),)]


@pytest.mark.parametrize("heading", ["District", "Herd", "Kebele"])
def test_a_history_names_its_sites_under_any_heading(write, heading):
    path = write("h.csv", f"{heading},Date of treatment\nNorth,2017-11-21\nNorth,2018-11-21")
    history = read_history(path, wormfit.load_model(case("treated.toml")), ["North", "South"])
    assert [(each.site, each.first[0].year) for each in history.rounds] == [("North", 2017), ("North", 2018)]


def test_a_code_for_missing_weather_is_no_value(cli, write):
    write("rain.csv", "time,rain\n0,1\n1,-999\n2,1")
    model = write("m.toml", TREATED.replace("beta * S", "beta * rain^2 * S") + '[inputs.rain]\nfile = "rain.csv"')
    refused = cli("simulate", model, "--until", 2)
    assert refused.status == 2 and "row 3" in refused.err and "missing value" in refused.err


@pytest.mark.parametrize("between", ["linear", "step"])
@pytest.mark.slow
def test_dated_and_monthly_inputs_agree_with_scipy(write, between):
    months, seasonal = (
        np.array([1, 1, 2, 4, 9, 5, 3, 1, 0, 0, 0, 1]) / 3,
        TREATED.replace("beta * S", "beta * rain * S"),
    )
    write("rain.csv", "month,mm\n" + "".join(f"{n},{x}\n" for n, x in enumerate(months, 1)))
    write(
        "dated.csv",
        "date,rain\n" + "".join(f"{2001 + n // 12}-{n % 12 + 1:02},{months[n % 12]}\n" for n in range(-1, 26)),
    )

    def rain(t):
        return months[int(12 * t) % 12] if between == "step" else np.interp(12 * t - 0.5, range(12), months, period=12)

    exact = solve_ivp(
        lambda t, i: 1.5 * rain(t) * i * (1 - i) - 0.5 * i, (0, 2), [2 / 3], rtol=1e-10, atol=1e-13, max_step=0.005
    ).y[0, -1]
    monthly = write("m.toml", f'{seasonal}[inputs.rain]\nfile = "rain.csv"\nrepeat = true\nbetween = "{between}"')
    dated = write("d.toml", f'origin = 2001-01-01\n{seasonal}[inputs.rain]\nfile = "dated.csv"\nbetween = "{between}"')
    assert [wormfit.simulate(model, 2)["I"].iloc[-1] for model in (monthly, dated)] == pytest.approx(
        [exact] * 2, rel=1e-6
    )
    assert wormfit.r0(monthly)["R0"] == pytest.approx(3 * months.mean(), rel=1e-6)


@pytest.mark.slow
def test_prevalence_by_age_through_rounds_agrees_with_scipy(write):
    """Against each birth cohort, followed by SciPy under the closed form's force of infection."""
    births = '{ to = "S", rate = "0.1" }, { from = "S", rate = "0.1 * S" }, { from = "I", rate = "0.1 * I" },'
    model = write("m.toml", TREATED.replace("gamma = 0.5", "gamma = 0.4").replace("flows = [", f"flows = [{births}"))
    survey = pd.DataFrame({"time": 3.0, "age_min": [0, 2], "age_max": [1, 5], "n": 9, "positive": 1})
    problem = inputs.of_model(model, survey, {}, Options(), history=pd.DataFrame({"time": [1.5, 2.5]})).problem()
    rounds = [(1.5, 0.8), (2.5, 0.8)]

    def at_age(age):
        share, now = 0.0, 3 - age
        for moment, coverage in [*(pair for pair in rounds if pair[0] > now), (3.0, 0.0)]:
            solved = solve_ivp(
                lambda t, i: 1.5 * infected(t, rounds) * (1 - i) - 0.4 * i,
                (now + 1e-12, moment),
                [share],
                rtol=1e-9,
                atol=1e-12,
            )
            share, now = solved.y[0, -1] * (1 - coverage), moment
        return share * np.exp(-0.1 * age)

    exact = [
        quad(at_age, a, b, points=[0.5, 1.5, 3], epsrel=1e-6)[0] * 0.1 / (np.exp(-0.1 * a) - np.exp(-0.1 * b))
        for a, b in ((0, 2), (2, 6))
    ]
    plan, draws = accuracy.first_plan(problem, np.random.default_rng(0)), {"beta": np.array([[1.5]])}
    assert plan.predict(draws)[0] == pytest.approx(exact, rel=1e-5)
    assert accuracy.exact_expectations(plan, draws)[0] == pytest.approx(exact, rel=1e-5)


@pytest.mark.slow
def test_a_fit_through_two_histories_agrees_with_quadrature(cli, write):
    """R0 is the only unknown, so each site's posterior can be had by quadrature."""
    rounds = {"a": [(1.5, 0.7), (2.5, 0.8), (3.5, 0.6)], "b": [(2.25, 0.8)]}
    seen = {"a": {1: 130, 3.5: 42}, "b": {1: 99, 3.5: 38}}
    write("h.csv", "site,time,coverage (%)\n" + "".join(f"{x},{t},{100 * c}\n" for x in rounds for t, c in rounds[x]))
    rows = "".join(f"{site},{time},200,{count}\n" for site in seen for time, count in seen[site].items())
    survey = write("s.csv", f"site,time,n,positive\n{rows}a,4,200,23\nb,4,200,150")
    done = cli("fit", case("treated.toml"), survey, "--history", "h.csv", "--hold-out", 4, "--out", "run", "--json")
    assert done.status == 0 and "failed" not in done.err
    r0, weights = 1 + np.geomspace(0.2, 20, 4001), {}
    for site, counts in seen.items():
        chances = [stats.binom.pmf(count, 200, infected(time, rounds[site], r0 / 2)) for time, count in counts.items()]
        weights[site] = stats.norm.pdf(np.log(r0 - 1), 0, 2) * np.prod(chances, axis=0)
        ends = np.interp([0.025, 0.5, 0.975], np.cumsum(weights[site]) / weights[site].sum(), r0)
        assert_interval(done.json["R0"][site], *ends, middle=0.01, ends=0.02)
    assert (done.json["held_out"]["rows"], done.json["held_out"]["covered"]) == (2, 1)
    assert "The model does not reproduce all of the data" in Path("run/report.html").read_text()
    assert wormfit.load("run").fitted["held_out"].tolist() == [False] * 4 + [True] * 2
    row = cli("rounds", "run", "--every", 1, "--goal", 0.02, "--set", "coverage=0.9", "--json").json[0]
    levels = [infected(4.5 + n, [*rounds["a"], *((4.5 + k, 0.9) for k in range(n))], r0 / 2) for n in range(5)]
    assert row["probability"][:5] == pytest.approx(
        [np.average(x <= 0.02, weights=weights["a"]) for x in levels], abs=0.05
    )


@pytest.mark.validate
def test_calibration_through_a_history(write):
    write("s.csv", "time,n,positive\n" + "".join(f"{time},150,1\n" for time in (0.2, 2.4, 4.4, 6.4)))
    write("h.csv", "time\n" + "".join(f"{n + 0.5}\n" for n in range(6)))
    priors = 'R0 = { dist = "lognormal", low = 1.5, high = 6 }\ncoverage = { dist = "beta", alpha = 6, beta = 4 }'
    text = f"model = '{case('treated.toml')}'\nsurveys = ['s.csv']\nhistory = 'h.csv'\n[priors]\n{priors}"
    calibration = wormfit.calibrate(write("study.toml", text), 100, draws=600, tune=200)
    print(calibration)
    assert calibration["passed"]


RAINY = TREATED.replace("beta * S", "beta * rain * S") + "[inputs.rain]\ntimes = [0, 1, 2, 3]\nvalues = %s\n"


@pytest.mark.parametrize(("values", "warns"), [([0.1, 2, 2, 0.1], True), ([1, 0.5, 0.5, 0.1], False)])
def test_weather_leaves_r0_no_threshold(cli, write, values, warns):
    assert ("one instant" in cli("r0", write("m.toml", RAINY % values)).err) == warns


@pytest.mark.slow
def test_a_fit_through_a_dated_input(cli, write):
    """The survey ends in a dry spell, where R0 is far below 1, and that is not to be read as the end of infection."""
    times, rain = [0.5, 1.5, 2.5, 3], [0.1, 2, 2, 0.1]

    def change(t, share):
        return 1.5 * np.interp(t, range(4), rain) * share * (1 - share) - 0.5 * share

    shares = solve_ivp(change, (0, 3), [2 / 3], t_eval=times, rtol=1e-9, max_step=0.01).y[0]
    rows = "".join(f"{time},5000,{5000 * share:.0f}\n" for time, share in zip(times, shares, strict=True))
    survey = write("s.csv", f"time,n,positive\n{rows}")
    done = cli("fit", write("m.toml", RAINY % rain), survey, "--regime", "trajectory", "--out", "run", "--json")
    assert done.status == 0 and "one instant" in done.err
    assert done.json["parameters"]["beta"]["median"] == pytest.approx(1.5, rel=0.01)
    page = Path("run/report.html").read_text()
    assert "do not say whether infection persists" in page and "it dies out" not in page and "chance above" not in page
    assert "at 1 is no threshold" in page and "Transmission persists" not in page
