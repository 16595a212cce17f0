"""What counts as a round, and whose it is."""

import pandas as pd
import pytest

import wormfit
from examples import case
from wormfit.cli.flags import with_flags
from wormfit.runs import inputs
from wormfit.store import stored_inputs
from wormfit.surveys.options import Options

TREATED, SITES = case("rounds/treated.toml"), case("rounds/sites.csv")
BEFORE = {"timing": "before"}
VILLAGES = pd.DataFrame(
    {
        "region": ["North", "North", "South", "South"],
        "IU_NAME": ["Kembo", "Kembo", "Kembo", "Mirra"],
        "village": ["Hill", "Ford", "Lake", "Wood"],
    }
).assign(year=2019, examined=50, positive=9)


def read(history, survey=SITES, model=TREATED, **reading):
    """Return each round's site, year and coverage, and all that the user is told about them."""
    gathered = inputs.of_model(model, survey, {}, Options(assume=BEFORE), history=history, history_reading=reading)
    rounds = [(each.site, each.first[0].year, dict(each.overrides).get("coverage")) for each in gathered.study.history]
    return rounds, " ".join([*map(str, gathered.findings), *gathered.reading])


@pytest.mark.parametrize(
    ("name", "expected", "words"),
    [
        ("zero", {2014: 0.7, 2015: 0.75, 2017: 0.8, 2018: 0.8}, "rows 2, 5 and 8"),
        ("na", {2015: 0.55, 2016: 0.61, 2017: 0.7}, "rows 2, 3 and 4"),
        ("none", {2011: 0.7}, "rows 3 and 4"),
        ("cancelled", {2011: 0.7}, "row 3"),
        ("iu", {2014: 0.7}, "row 3"),
    ],
)
def test_a_year_without_a_round_is_left_out_and_named(name, expected, words):
    model = "filariasis" if name == "iu" else TREATED
    answers = {"unreported": "no-round"} if name in ("na", "none") else {}
    rounds, told = read(case(f"rounds/history-{name}.csv"), model=model, assume=answers)
    assert {year: value for _, year, value in rounds} == expected and f"no round in {words}" in told


@pytest.mark.parametrize(
    "text",
    [
        "year,coverage\n2011,0.7\n2012,Cancelled",
        "year,coverage\n2011,70%\n2012,0%",
        "year,coverage,note\n2011,0.7,none\n2012,,cancelled for the floods",
        "year,event,coverage\n2011,treatment,0.7\n2012,none,",
        "year,coverage,MDA\n2011,0.7,yes\n2012,,no",
        "year,coverage,status\n2011,0.7,completed\n2012,,not done",
        "date,coverage\n2011,0.7\ncancelled,",
        "date,coverage\n2011,0.7\n,0",
        "année;couverture\n2011;70\n2012;annulé",
    ],
)
def test_each_way_of_saying_no_round_is_understood(text, write):
    assert read(write("h.csv", text))[0] == [(None, 2011, 0.7)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("year,coverage,MDA\n2011,0.7,0", "says that there was no round"),
        ("year,coverage,MDA\n2011,NA,1", "describes a round"),
        ("year,coverage,status\n2011,0.7,done\n2012,0.7,perhaps", "--history-ignore status"),
        ("site,year\nKembo,2011\nKenbo,2012", "Did you mean 'Kembo'"),
        ("district,IU,year\nA,Kembo,2011\nB,Kembo,2012", "--history-where district=A"),
        ("year,event,coverage\n2011,NA,0.7\n2012,NA,", "unreported=no-round: 1 round"),
        ("year,coverage\n2011,0.7\n2012,", "unreported=round: 2 rounds"),
        ("year,couverture\n2011,0.7\n2012,70", "coverage-unit=percent: 2 rounds"),
        ("year,coverage (%)\n2011,0.7", "coverage-unit=fraction: 1 round"),
        ("site,year\nKembo,2011\nKenbo,2012", "other-places=unsurveyed: 1 round"),
        ("site,year\nKembo,2011\nKembo (north),2012", "other-places=unsurveyed: 1 round"),
        ("site,year\nKembo,2011\nAll,2012", "has no site 'All'"),
        ("date\n03/04/2012", "--history-date-order dmy"),
    ],
)
def test_a_history_that_could_mean_two_things_is_asked_about(text, words, write):
    with pytest.raises(wormfit.InputError) as caught:
        read(write("h.csv", text))
    assert words in with_flags(str(caught.value))


def test_flags_and_a_studys_keys_read_a_history_alike(cli, write, monkeypatch):
    write("h.csv", "Unit;When;Drug;Reached;People\nKembo;03/04/2012;A;61,5;900\nKembo;05/06/2013;B;70;910")
    seen = []
    monkeypatch.setattr("wormfit.runs.saving.run_into", lambda gathered, *_: seen.append(gathered) or 1 / 0)
    flags = [f"--history-column={pair}" for pair in ("site=Unit", "date=When", "coverage=Reached")]
    flags += ["--history-where", "Drug=A", "--history-date-order", "dmy"]
    with pytest.raises(ZeroDivisionError):
        cli("fit", TREATED, SITES, "--history", "h.csv", *flags, "--out", "run")
    options = "columns = { site = 'Unit', date = 'When', coverage = 'Reached' }, where = { Drug = 'A' }"
    text = f"model = '{TREATED}'\nsurveys = ['{SITES}']\nhistory = {{ file = 'h.csv', date_order = 'dmy', {options} }}"
    for gathered in (seen[0], inputs.of_study(write("study.toml", text), {})):
        (only,) = gathered.study.history
        assert (only.site, str(only.first[0]), only.overrides) == ("Kembo", "2012-04-03", (("coverage", 0.615),))
        assert "not used: 'Drug' and 'People'" in gathered.reading[1]


def test_an_option_of_the_history_needs_a_history(cli):
    assert cli("fit", TREATED, SITES, "--history-where", "Drug=A", "--out", "run").status == 2


def test_villages_get_the_rounds_of_their_unit(write):
    rows = "North,Kembo,2014,70\nSouth,Kembo,2015,60\nSouth,Mirra,2015,0\nWest,Tala,2015,80"
    rounds, told = read(
        write("h.csv", f"ADMIN1,IUs_NAME,Year,EpiCov\n{rows}"), VILLAGES, assume={"no-rounds": "untreated"}
    )
    assert sorted(rounds) == [("Ford", 2014, 0.7), ("Hill", 2014, 0.7), ("Lake", 2015, 0.6)]
    assert "no round for Wood" in told and "1 place with no survey" in told and "Tala" not in told


def test_a_region_does_not_get_the_rounds_of_all_its_units(write):
    history = write("h.csv", "ADMIN1,IUs_NAME,Year\nNorth,Kembo,2014\nNorth,Tala,2015")
    with pytest.raises(wormfit.InputError, match="the rounds of two places, 'Kembo' and 'Tala'"):
        read(history, VILLAGES.drop(columns="IU_NAME"))


def test_a_history_with_no_round_still_starts_settled(write):
    gathered = inputs.of_model(TREATED, SITES, {}, Options(), history=write("h.csv", "year,coverage\n2012,0"))
    problem = gathered.problem()
    assert problem.regime.starts_settled and not problem.is_treated
    texts = stored_inputs.file_texts(gathered, problem.observations.rows_as_given)
    assert (
        inputs.of_study([write(name, texts[name]) for name in sorted(texts)][1], {}).problem().regime == problem.regime
    )


@pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
@pytest.mark.slow
def test_further_rounds_are_like_the_last_real_one(cli):
    summary = wormfit.fit(TREATED, SITES, history=case("rounds/history-zero.csv"), out="run").summary
    asked = cli("rounds", "run", "--every", 1, "--goal", 0.01, "--json")
    for row in (summary["further_rounds"][0], asked.json[0]):
        assert list(row["to_goal"].values()) == pytest.approx([19, 16, 25], abs=1)
        assert row["like"]["when"] == "2018-07-01" and row["set"] == {"coverage": 0.8}
    assert "modelled on that of 2018-07-01" in asked.err
    (row,) = cli("rounds", "run", "--every", 1, "--goal", 0.01, "--first", 2021, "--json").json
    assert row["first"] == 10.5


def test_a_column_of_numbers_is_offered_as_the_coverage():
    history = pd.DataFrame({"year": [2015, 2016], "Reached %": [70, 0]})
    with pytest.raises(wormfit.InputError, match=r"`history_columns={'coverage': 'Reached %'}`: 1 round") as caught:
        read(history)
    assert "with `history_ignore=[" not in str(caught.value)
