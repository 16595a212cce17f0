"""Dates, months and years as model time."""

from datetime import date

import pandas as pd
import pytest

import wormfit
from examples import case, problem_of
from wormfit.spec.times import Clock

SIS = f"extends = '{case('rounds/sis.toml')}'\n"


def instants(write, text):
    """Return the model times of the rounds of the SIS model with this text added."""
    model = wormfit.load_model(write("m.toml", SIS + text))
    return [time for series in model.timed_rounds for time in series.instants(0, 4000)]


@pytest.mark.slow
def test_a_bare_year_ends_a_series(cli):
    path = cli("simulate", case("rounds/bare-year.toml"), "--until", "2029-12-31", "--every", 120, "--json").json
    assert path["t"] == [0, 120, 240]
    assert path["I"][-1] == pytest.approx(571.7, abs=0.05)


@pytest.mark.slow
def test_a_dated_series_steps_by_calendar_months():
    assert wormfit.simulate(case("rounds/half-years.toml"), 9, every=1)["I"][8] == pytest.approx(1.43, abs=0.005)


@pytest.mark.parametrize(
    ("rounds", "expected"),
    [
        ("first = 2011, every = 12, last = 2012", [18, 30]),
        ("first = '2010-03', every = 6, last = '2011-03'", [2.5, 8.5, 14.5]),
        ("first = 2010-01-31, every = 1, count = 3", [30 / 31, 1 + 27 / 28, 2 + 30 / 31]),
        ("first = 2010-06-01, every = 12, last = 2012-05-31", [5, 17]),
        ("first = 5, every = 12, last = 29", [5, 17, 29]),
    ],
)
def test_rounds_fall_at_the_model_times_of_their_dates(rounds, expected, write):
    assert instants(write, f"origin = 2010-01-01\nrounds = [{{ {rounds} }}]") == pytest.approx(expected)


ROUNDS_IN_DAYS = "time_unit = 'day'\norigin = 2010-01-01\nrounds = [{{ {} }}]"


@pytest.mark.parametrize(
    ("rounds", "expected"),
    [
        ("first = 2010-01-11, every = 365, last = 2012", [10, 375, 740]),
        ("first = 2010, every = 365, last = 2011", [182.5, 547.5]),
    ],
)
def test_a_series_in_days_shows_that_a_whole_number_is_a_year(rounds, expected, write):
    assert instants(write, ROUNDS_IN_DAYS.format(rounds)) == expected


def test_a_whole_number_before_the_year_of_the_origin_is_model_time(write):
    assert instants(write, ROUNDS_IN_DAYS.format("first = 2000")) == [2000]


def test_a_whole_number_that_could_be_a_year_or_days_is_refused(write):
    with pytest.raises(wormfit.InputError, match=r"2016-07-01.*2016\.0"):
        instants(write, ROUNDS_IN_DAYS.format("first = 2016"))


def test_a_year_with_a_decimal_point_is_model_time_and_is_pointed_out(write):
    with pytest.warns(wormfit.WormfitWarning, match="2016 is read as model time"):
        assert instants(write, ROUNDS_IN_DAYS.format("first = 2016.0")) == [2016]


def test_a_year_means_its_start_its_middle_or_its_end():
    clock = Clock("month", date(2010, 1, 1))
    assert [when(2016, "") for when in (clock.start, clock.middle, clock.end)] == [72, 78, 84]


@pytest.mark.parametrize(
    "clock",
    [*(Clock(x, date(2003, 2, 11)) for x in ("day", "week", "month", "year")), Clock("day", date(2003, 2, 11), 365)],
)
def test_a_date_comes_back_from_its_time(clock):
    days = [day.date() for day in pd.date_range("2003-02-11", "2009-03-01")]
    assert [clock.date_of(clock.at(day)) for day in days] == days
    assert clock.date_of(1e11) is None


@pytest.mark.parametrize(
    ("times", "start"), [([100, 107, 114, 121], 93), ([7, 14, 21], 0), ([3, 10, 17], 0), ([31, 59, 90], 0), ([50], 0)]
)
def test_the_first_cases_cover_their_own_interval(times, start):
    model, survey = case("rounds/steady.toml"), pd.DataFrame({"time": times[::-1], "cases": 70})
    if start:
        with pytest.raises(wormfit.InputError, match=r"first-cases.*usual-length"):
            problem_of(model, survey)
    problem = problem_of(model, survey, assume={"first-cases": "usual-length"} if start else {})
    assert problem.design.spans[-1].tolist() == [start, times[0]]


@pytest.mark.parametrize(
    "text",
    [
        *(f"rounds = [{{ first = 0, every = 1, last = {x} }}]" for x in ("inf", "nan", "1e300", "-1")),
        *(f"rounds = [{{ first = {x} }}]" for x in ("inf", "nan", "1e300", "9" * 400, "9999-12-31")),
        *(f"rounds = [{{ first = 0, every = {x} }}]" for x in ("1e-320", "1e300", "1e-8")),
        "rounds = [{ first = 2010-01-01, every = 1, last = 9999-12-31 }]",
        "origin = 9999-12-31",
        "period = 1e-320",
    ],
    ids=lambda text: text[:50],
)
def test_an_absurd_time_in_a_file_is_refused(text, cli, write):
    assert cli("simulate", write("m.toml", SIS + text), "--until", 70).status == 2


@pytest.mark.parametrize(
    "command",
    [
        "simulate rain.toml --until 1e10 --every 1e9",
        "simulate rain.toml --until 1e7 --every 1e6",
        "simulate sis.toml --until 1e300",
        "simulate sis.toml --until nan",
        "simulate sis.toml --until 10 --every 1e-320",
        "simulate rain.toml --until 1e10 --stochastic",
        "scenarios own-coverage.toml --until 1e11",
        "scenarios own-coverage.toml --until 9999-12-31",
        "scenarios sis.toml --scenario a:spread=0@inf",
        "rounds rain.toml --every 1e9 --goal 0.1",
        "rounds sis.toml --every 1e-320 --goal 0.1",
        "rounds sis.toml --every 1 --goal 0.1 --first 1e11",
        "threshold own-coverage.toml every --between 1e-320:1",
        "fit sis.toml sites.csv --hold-out nan --out run",
    ],
)
def test_an_absurd_time_in_a_flag_is_refused(command, cli):
    words = [case(f"rounds/{x}") if x.endswith((".toml", ".csv")) else x for x in command.split()]
    assert cli(*words).status == 2
