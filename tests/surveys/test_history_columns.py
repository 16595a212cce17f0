"""What a history's counts, remarks and headings say about its rounds, and what a survey says about its test."""

import pytest

import wormfit
from wormfit.runs import inputs

SURVEY = "site,year,examined,positive|Bay,2019,200,30"


@pytest.fixture
def read(write):
    """Return a reader of a history, with `|` between its lines, that gives each round's month, coverage and ages."""

    def rounds(history, model="roundworm", survey=SURVEY, **options):
        study = {"model": model, "surveys": [str(write("s.csv", survey.replace("|", "\n")))]}
        if history:
            study["history"] = {"file": str(write("h.csv", history.replace("|", "\n"))), **options}
        return sorted(
            (f"{each.first[0]:%Y-%m}", round(dict(each.overrides)["coverage"], 6), *dict(each.who or ()).values())
            for each in inputs.of_study(study, {}).study.history or ()
        )

    return rounds


def refusal(read, *arguments, **options):
    """Return the message with which reading fails."""
    with pytest.raises(wormfit.InputError) as caught:
        read(*arguments, **options)
    return str(caught.value)


@pytest.mark.parametrize(
    ("heading", "remark"),
    [
        ("notes", "no MDA in schools"),
        ("notes", "Suspended for a week"),
        ("status", "cancelled in two hamlets"),
        ("Schisto MDA", "Not delivered"),
    ],
)
def test_a_remark_does_not_delete_a_round_with_a_coverage(heading, remark, read):
    history = f"site,year,coverage,{heading}|Bay,2014,0.7,{remark}"
    message = refusal(read, history)
    assert f'ignore = ["{heading}"]: 1 round' in message and '"no-round" }: 0 rounds' in message
    assert read(history, ignore=[heading]) == [("2014-01", 0.7)]
    assert read(history, assume={"called-off": "no-round"}) == read(history.replace("0.7", "")) == []


@pytest.mark.parametrize(
    ("history", "expected"),
    [
        ("IU,Year,PopTot,PopReq,PopTreat,EpiCov|Bay,2015,1000,1000,9,0.9", [("2015-01", 0.009)]),
        ("IU,Year,PopTot,PopReq,PopTreat,EpiCov|Bay,2015,1000,1000,12,1.2", [("2015-01", 0.012)]),
        ("IU,Year,PopTot,PopReq,PopTreat,EpiCov|Bay,2015,1000,1000,900,0.9", [("2015-01", 0.9)]),
        ("IU,Year,PopTot,PopReq,PopTreat,coverage|Bay,2015,1000,1000,800,80", [("2015-01", 0.8)]),
        ("site,year,coverage,population|Bay,2014,0.7,1000|Bay,2015,0.7,", [("2014-01", 0.7), ("2015-01", 0.7)]),
        ("site,year,treated,population|Bay,2014,700,1000|Bay,2015,0,1000", [("2014-01", 0.7)]),
        ("site,Coverage 2014,Coverage 2015,Treated 2014,Treated 2015|Bay,0.8,,800,", [("2014-01", 0.8)]),
        ("IU,Year,PopTot,PopTreat,scheme|Bay,2014,100,70,ALB|Bay,2015,100,0,Not delivered", [("2014-01", 0.7)]),
        ("site,date,coverage,scheme|Bay,2014-03,0.7,twice|Bay,2014-09,0.6,twice", [("2014-03", 0.7), ("2014-09", 0.6)]),
        ("site,year,coverage,target|Bay,2014,0.7,Community", [("2014-01", 0.7)]),
        ("site,year,coverage,notes|Bay,2014,0.7,drugs were stored at the school", [("2014-01", 0.7)]),
        ("site,year,coverage,Ages treated|Bay,2014,0.7,SAC (5-14)", [("2014-01", 0.7, "5-14")]),
        ("site,year,coverage,ages|Bay,2014,0.7,5-14|Bay,2015,0.6,all", [("2014-01", 0.7, "5-14"), ("2015-01", 0.6)]),
        ("site,year,coverage,from age,to age|Bay,2014,0.7,5,14", [("2014-01", 0.7, "5-14")]),
        (
            "site,year,coverage,rounds per year|Bay,2014,0.7,1|Bay,2015,0.6,2",
            [("2014-01", 0.7), ("2015-01", 0.6), ("2015-07", 0.6)],
        ),
        (
            "site,year,round,coverage|Bay,2014,1,0.8|Bay,2014,2,0.7|Bay,2015,1,0.6",
            [("2014-01", 0.8), ("2014-07", 0.7), ("2015-01", 0.6)],
        ),
        ("site,2014 R1,2014 R2,2015 R1|Bay,0.8,0.7,0.6", [("2014-01", 0.8), ("2014-07", 0.7), ("2015-01", 0.6)]),
        ("site,Jun 2014,Dec 2014,Jun 2015|Bay,0.8,0.7,0.6", [("2014-06", 0.8), ("2014-12", 0.7), ("2015-06", 0.6)]),
        ("site,Coverage March 2014,Coverage May 2015|Bay,0.8,0.7", [("2014-03", 0.8), ("2015-05", 0.7)]),
        (
            "site,year,coverage,age_min,age_max|Bay,2014,0.6,2,5|Bay,2014,0.7,5,15",
            [("2014-01", 0.6, "2-4"), ("2014-01", 0.7, "5-14")],
        ),
    ],
)
def test_an_unambiguous_history_is_read_without_a_question(history, expected, read):
    assert read(history) == expected


@pytest.mark.parametrize(
    "history",
    [
        "IU,Year,PopTot,PopReq,PopTreat,Coverage (%)|Bay,2015,100000,28000,22400,80",
        "IU,Year,PopTot,PopReq,PopTreat,coverage|Bay,2015,100000,28000,22400,0.8",
        "IU,Year,PopTot,PopTreat,coverage|Bay,2015,100000,22400,0.8",
        "IU,Year,Total population,Population requiring PC,Population treated|Bay,2015,1000,280,224",
        "IUs_NAME,PopTot,PopReq,2015|Bay,1000,280,80",
        "IUs_NAME,Year,Cov|Bay,2015,80",
        "site,year,coverage,target|Bay,2015,0.8,school children",
        "site,year,coverage,Target group|Bay,2015,0.8,SAC",
        "site,year,coverage,MDA_scheme|Bay,2015,0.8,School-based",
    ],
)
def test_a_coverage_of_some_people_is_not_given_to_all(history, read):
    assert 'coverage-of" = "5-14" }: 1 round' in refusal(read, history)
    assert read(history, assume={"coverage-of": "5-14"}) == [("2015-01", 0.8, "5-14")]


def test_an_answer_about_a_group_holds_only_for_its_rows(read):
    history, answer = "site,year,coverage,target|Bay,2014,0.8,SAC|Bay,2015,0.7,", {"coverage-of": "5-14"}
    assert read(history + "Community", assume=answer) == [("2014-01", 0.8, "5-14"), ("2015-01", 0.7)]
    assert "other groups" in refusal(read, history + "Adults", assume=answer)


@pytest.mark.parametrize(
    ("history", "phrase"),
    [
        ("IU,Year,PopTot,PopReq,EpiCov|Bay,2015,1000,1000,0.9", 'coverage-unit" = "percent" }: 1 round'),
        ("site,year,coverage,MDA_scheme|Bay,2014,0.7,IVM (2 rounds)", '"two-rounds" }: 2 rounds'),
        ("site,year,coverage,Number of rounds|Bay,2014,0.7,1|Bay,2015,0.7,2", '"two-rounds" }: 3 rounds'),
        ("site,year,coverage,frequency|Bay,2014,0.7,quarterly", "`rounds per year`"),
        ("site,date,coverage,rounds per year|Bay,2014-03,0.7,2", 'ignore = ["rounds per year"]: 1 round'),
        ("site,year,coverage,MDA,notes|Bay,2014,,yes,no MDA in schools", 'ignore = ["notes"]: 1 round'),
        ("site,year,coverage,teams|Bay,2014,0.7,14", 'ignore = ["teams"]: 1 round'),
        ("site,2014 R1,2014 R2,Treated 2014|Bay,0.8,0.7,1500", 'ignore = ["Treated 2014"]: 2 rounds'),
        ("site,2014/15,2015/16|Bay,0.8,0.7", ": 2 rounds"),
    ],
)
def test_a_doubt_has_a_remedy_that_works(history, phrase, read):
    message = refusal(read, history)
    assert phrase in message and "it is efficacy" not in message


def test_ranges_of_different_rounds_do_not_shorten_each_other(read):
    history = "site,year,coverage,age_min,age_max|Bay,2014,0.7,1,5|Bay,2016,0.7,5,14"
    assert 'age-max" = "included"' in refusal(read, history)
    assert read(history, assume={"age-max": "included"}) == [("2014-01", 0.7, "1-5"), ("2016-01", 0.7, "5-14")]


def test_bednets_are_not_offered_as_the_drug(read):
    header = "Intervention Type,Platform,min age,max age,2014,2015"
    drug, nets = "|Treatment,MDA,5,100,0.6,0.7", "|Vector Control,Bednets,0,100,0.3,0.3"
    message = refusal(read, header + drug + nets, "filariasis")
    assert '= "Treatment"' in message and "up to 0.7" in message and "up to 0.3" not in message
    assert "only event is a treatment" in refusal(read, header + nets, "filariasis")


@pytest.mark.parametrize(
    ("model", "headings", "cells", "question"),
    [
        ("filariasis", "FTS positive", "9", "test"),
        ("onchocerciasis", "Nodule positive", "9", "test"),
        ("filariasis", "positive,Test type", "9,Ag", "test"),
        ("filariasis", "positive,Method_2", "9,Alere Test Strip", "test"),
        ("filariasis", "positive,Méthode", "9,Antigène", "test"),
        ("filariasis", "positive,Survey", "9,TAS", "no-rounds"),
        ("filariasis", "positive,Method_0", "9,Surveillance", "no-rounds"),
        ("filariasis", "positive,Number of MDA rounds", "9,6", "no-rounds"),
    ],
)
def test_a_survey_that_names_its_test_or_its_treatment_is_asked_about(model, headings, cells, question, read):
    survey = f"site,year,examined,{headings}|Bay,2019,200,{cells}"
    assert f"assume = {{ {question} = " in refusal(read, None, model, survey).replace(f'"{question}"', question)
