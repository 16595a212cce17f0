"""What counts as a round, and whose it is."""

import pandas as pd
import pytest

import wormfit
from examples import case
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
    found = inputs.of_model(model, survey, {}, Options(assume=BEFORE), history=history, history_reading=reading)
    rounds = [(x.site, x.first[0].year, dict(x.own).get("coverage")) for x in found.study.history]
    return rounds, " ".join([*map(str, found.findings), *found.reading])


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
def test_years_without_a_round(name, expected, words):
    model, answers = (
        "filariasis" if name == "iu" else TREATED,
        {"unreported": "no-round"} if name in ("na", "none") else {},
    )
    rounds, said = read(case(f"rounds/history-{name}.csv"), model=model, assume=answers)
    assert {year: value for _, year, value in rounds} == expected and f"no round in {words}" in said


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
def test_other_ways_to_say_so(text, write):
    assert read(write("h.csv", text))[0] == [(None, 2011, 0.7)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("year,coverage,MDA\n2011,0.7,0", "says that there was no round"),
        ("year,coverage,MDA\n2011,NA,1", "tells of a round"),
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
def test_a_history_that_could_mean_two_things(text, words, write):
    with pytest.raises(wormfit.InputError, match=words):
        read(write("h.csv", text))


def test_the_readers_options_in_flags_and_in_a_study(cli, write, monkeypatch):
    write("h.csv", "Unit;When;Drug;Reached;People\nKembo;03/04/2012;A;61,5;900\nKembo;05/06/2013;B;70;910")
    seen = []
    monkeypatch.setattr("wormfit.runs.saving.run_into", lambda found, *_: seen.append(found) or 1 / 0)
    flags = ["column", "site=Unit", "column", "date=When", "column", "coverage=Reached", "where", "Drug=A"]
    flags = [f"--history-{x}" if n % 2 == 0 else x for n, x in enumerate([*flags, "date-order", "dmy"])]
    with pytest.raises(ZeroDivisionError):
        cli("fit", TREATED, SITES, "--history", "h.csv", *flags, "--out", "run")
    options = "columns = { site = 'Unit', date = 'When', coverage = 'Reached' }, where = { Drug = 'A' }"
    text = f"model = '{TREATED}'\nsurveys = ['{SITES}']\nhistory = {{ file = 'h.csv', date_order = 'dmy', {options} }}"
    for found in (seen[0], inputs.of_study(write("study.toml", text), {})):
        (only,) = found.study.history
        assert (only.site, str(only.first[0]), only.own) == ("Kembo", "2012-04-03", (("coverage", 0.615),))
        assert "not used: 'Drug' and 'People'" in found.reading[1]
    assert cli("fit", TREATED, SITES, "--history-where", "Drug=A", "--out", "run").status == 2


def test_villages_get_the_rounds_of_their_unit(write):
    rows = "North,Kembo,2014,70\nSouth,Kembo,2015,60\nSouth,Mirra,2015,0\nWest,Tala,2015,80"
    rounds, said = read(
        write("h.csv", f"ADMIN1,IUs_NAME,Year,EpiCov\n{rows}"), VILLAGES, assume={"no-rounds": "untreated"}
    )
    assert sorted(rounds) == [("Ford", 2014, 0.7), ("Hill", 2014, 0.7), ("Lake", 2015, 0.6)]
    assert "no round for Wood" in said and "1 place with no survey" in said and "Tala" not in said


def test_a_region_does_not_get_the_rounds_of_all_its_units(write):
    history = write("h.csv", "ADMIN1,IUs_NAME,Year\nNorth,Kembo,2014\nNorth,Tala,2015")
    with pytest.raises(wormfit.InputError, match="the rounds of two places, 'Kembo' and 'Tala'"):
        read(history, VILLAGES.drop(columns="IU_NAME"))


def test_a_history_with_no_round_still_starts_settled(write):
    found = inputs.of_model(TREATED, SITES, {}, Options(), history=write("h.csv", "year,coverage\n2012,0"))
    problem = found.problem()
    assert problem.regime.starts_settled and not problem.is_treated
    texts = stored_inputs.texts(found, problem.given)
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
    assert "follow that of 2018-07-01" in asked.err
    (row,) = cli("rounds", "run", "--every", 1, "--goal", 0.01, "--first", 2021, "--json").json
    assert row["first"] == 10.5


def test_a_column_of_numbers_is_offered_as_the_coverage():
    history = pd.DataFrame({"year": [2015, 2016], "Reached %": [70, 0]})
    with pytest.raises(wormfit.InputError, match="--history-column 'coverage=Reached %': 1 round") as caught:
        read(history)
    assert "with --history-ignore '" not in str(caught.value)
