"""Histories as programmes write them, and what a survey leaves open about its treatment, its test and its villages."""

import re
from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wormfit
from examples import case
from wormfit.assembly.inputs import REVISION
from wormfit.bayes.model.posing import pose
from wormfit.cli.flags import with_flags
from wormfit.observations.row import by_site
from wormfit.runs import inputs
from wormfit.store import stored_inputs
from wormfit.surveys.options import Options

TREATED = case("rounds/treated.toml")
SCHOOLS = (("age", "5-14"),)
EVERYBODY = case("inputs/espen/everybody.csv")


def gathered(model, survey, history=None, assume=None, settings=None, **options):
    reading = {"assume": assume} if history is not None else {}
    options = Options(assume=assume or {}, **options)
    return inputs.of_model(model, survey, settings or {}, options, history=history, history_reading=reading)


def rounds_of(*arguments, **keywords):
    """Return each round's month, coverage and levels."""
    history = gathered(*arguments, **keywords).study.history
    return sorted((f"{each.first[0]:%Y-%m}", dict(each.overrides).get("coverage"), each.who) for each in history)


def refusal(*arguments, **keywords):
    """Return the error from gathering these inputs, as the command line prints it."""
    with pytest.raises(wormfit.InputError) as caught:
        gathered(*arguments, **keywords)
    return with_flags(str(caught.value))


def reopened(original, write):
    """Store a run's inputs, and read them back as a stored folder's."""
    paths = {name: write(name, text) for name, text in stored_inputs.file_texts(original, original.rows).items()}
    return stored_inputs.read_study(paths["study.toml"], REVISION)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("column-for-each-year", [("2014-01", 0.8, None), ("2015-01", 0.7, None), ("2016-01", 0.75, None)]),
        ("min-age", [("2015-01", 0.8, SCHOOLS)]),
        ("up-to-100", [("2015-01", 0.65, (("age", "5+"),))]),
    ],
)
def test_each_layout_of_a_history_gives_its_rounds(name, expected):
    files = (case(f"inputs/history-{name}/{table}.csv") for table in ("survey", "rounds"))
    assert rounds_of("roundworm", *files) == expected


CONSORTIUM_LINES = [
    "Country/Region,Intervention Type,Platform Type,Platform,min age,max age,2014,2014.5,2015",
    "All,Treatment,Campaign,MDA,5,15,0.75,0.7,0.8",
    "All,Treatment,Campaign,MDA,15,100,,,0.4",
]


def test_yearly_columns_may_have_decimal_years_and_ranges_that_meet(write):
    text = "\n".join(CONSORTIUM_LINES)
    expected = [("2014-01", 0.75, SCHOOLS), ("2014-07", 0.7, SCHOOLS), ("2015-01", 0.4, (("age", "15+"),))]
    assert rounds_of("roundworm", EVERYBODY, write("h.csv", text)) == [*expected, ("2015-01", 0.8, SCHOOLS)]


def test_a_lone_range_that_ends_at_a_round_age_is_asked_about(write):
    message = refusal("roundworm", EVERYBODY, write("h.csv", "\n".join(CONSORTIUM_LINES[:2])))
    assert re.search(r"age-max=excluded: 3 rounds.*age 5-14", message)


@pytest.mark.parametrize("heading", ["{}", "X{}", "coverage {}", "{} (%)", "Cov_{}"])
def test_each_heading_of_yearly_columns_is_recognised(heading, write):
    text = f"IU,{heading.format(2014)},{heading.format(2015)},{heading.format(2016)}\nKembo,80%,,70%"
    assert rounds_of(TREATED, EVERYBODY, write("h.csv", text)) == [("2014-01", 0.8, None), ("2016-01", 0.7, None)]


def test_a_bad_cell_is_not_hidden_by_a_cancelled_year(write):
    with pytest.raises(wormfit.InputError, match="'most'"):
        gathered(TREATED, EVERYBODY, write("h.csv", "IU,2014,2015\nKembo,most,cancelled"))


@pytest.mark.parametrize(
    ("model", "survey", "history", "phrases"),
    [
        ("roundworm", "espen/children", "espen/schools", ["28% of people", "coverage-of=5-14: 2 rounds"]),
        ("filariasis", "espen/everybody", "espen/earlier-rounds", ["9 rounds before 2014", "unreported=", "'ALBx2'"]),
        ("filariasis", "espen/everybody", "espen/blank-and-over", ["104%, which is over 100%", "full: 2 rounds"]),
        ("filariasis", "espen/antigen-after-treatment", None, ["test=prevalence", "--history"]),
        ("filariasis", "guesses/same-year", "guesses/same-year-rounds", ["timing=before", "timing=after"]),
        ("filariasis", "guesses/unmatched", "guesses/unmatched-rounds", ["'St Mary'", "no-rounds=untreated: 1 round"]),
    ],
)
def test_a_fit_asks_and_its_first_remedy_works(model, survey, history, phrases, cli, write):
    survey, history = case(f"inputs/{survey}.csv"), history and case(f"inputs/{history}.csv")
    result = cli("fit", model, survey, *(["--history", history] if history else []), "--out", "run")
    assert result.status == 2 and all(phrase in result.err for phrase in phrases)
    remedy = next(line for line in result.err.splitlines() if ", with --" in line)
    answered = gathered(model, survey, history, dict(re.findall(r"assume ([\w-]+)=([\w-]+)", remedy)))
    stored = reopened(answered, write)
    assert not answered.findings and stored.rows == answered.rows
    assert stored.problem().design.rounds == answered.problem().design.rounds


@pytest.mark.parametrize(
    ("answer", "coverage", "who"),
    [("5-14", 0.5, SCHOOLS), ("school-age", 0.25, SCHOOLS), ("all", 0.5, None), ("population", 0.07, None)],
)
@pytest.mark.parametrize("dropped", [[], ["EpiCov"], ["PopReq"]])
def test_a_coverage_is_rescaled_to_the_people_that_the_answer_names(answer, coverage, who, dropped):
    counts = {"PopTot": 1000, "PopSAC": 280, "PopReq": [140, 1000], "PopTreat": [70, 600], "EpiCov": [50, 60]}
    history = pd.DataFrame({"Year": [2015, 2016], **counts}).drop(columns=dropped)
    rounds = rounds_of("roundworm", EVERYBODY, history, {"coverage-of": answer})
    assert rounds == [("2015-01", pytest.approx(coverage), who), ("2016-01", 0.6, None)]


def test_numbers_treated_give_the_coverage(write):
    text = "IU,PopTot,PopTreat 2014,PopTreat 2015,PopTreat 2016\nKembo,1000,700,,0"
    assert rounds_of(TREATED, EVERYBODY, write("h.csv", text)) == [("2014-01", 0.7, None)]


def test_a_row_with_no_number_treated_is_asked_about(write):
    history = write("h.csv", "Year,PopTot,PopTreat\n2014,1000,700\n2015,1000,")
    assert "unreported=no-round: 1 round" in refusal(TREATED, EVERYBODY, history)


def test_the_present_headings_of_espen_are_recognised():
    rounds = rounds_of("filariasis", EVERYBODY, case("inputs/espen/present-headings.csv"))
    assert rounds == [("2014-01", 0.7, None), ("2015-01", 0.71, None)]


@pytest.mark.parametrize(("answer", "coverage", "count"), [("0.6", 0.6, 9), ("yearly", None, 9), ("ignore", None, 0)])
def test_rounds_before_the_first_row_are_added_as_the_answer_says(answer, coverage, count):
    answers = {"earlier-rounds": answer, "unreported": "no-round", "twice-yearly": "two-rounds"}
    earlier = [(f"{year}-01", coverage, None) for year in range(2014 - count, 2014)]
    reported = [("2014-01", 0.7, None), ("2016-01", 0.72, None), ("2016-07", 0.72, None)]
    assert rounds_of("filariasis", EVERYBODY, case("inputs/espen/earlier-rounds.csv"), answers) == earlier + reported


DATES = ["2014", "2014-01", "2014-07", "2014-12", "2014-01-01", "2014-07-02", "2014-12-31"]


@pytest.mark.parametrize("model", [TREATED, "onchocerciasis"])
@pytest.mark.parametrize("timing", ["before", "after"])
def test_a_survey_ends_up_on_the_stated_side_of_its_round(model, timing, write):
    survey = pd.DataFrame({"site": [f"Site {x}" for x in "ABCDEFG"], "date": DATES, "examined": 50, "positive": 9})
    together = gathered(model, survey, pd.DataFrame({"year": [2014]}), {"timing": timing})
    problem = reopened(together, write).problem()
    for (start, end), (only,) in zip(problem.design.spans, problem.design.rounds, strict=True):
        (instant,) = only.instants(0.0, 1e6)
        assert instant >= end - 1e-9 if timing == "before" else instant <= start + 1e-9
    alone = gathered(model, survey[3:4], pd.DataFrame({"year": [2014]}), {"timing": timing})
    assert alone.problem().design.rounds[0][0].start == problem.design.rounds[3][0].start
    assert alone.problem().design.spans.tolist() == problem.design.spans[3:4].tolist()


def one_survey(when):
    return pd.DataFrame({"date": [when], "examined": 50, "positive": 9})


def test_a_possible_baseline_is_asked_about():
    assert "timing=before" in refusal(TREATED, one_survey("2014-03"), pd.DataFrame({"year": [2014, 2015]}))


def test_a_survey_that_holds_a_round_is_asked_about():
    assert "timing=before" in refusal(TREATED, one_survey("2014"), pd.DataFrame({"year": [2013, 2014]}))


@pytest.mark.parametrize(("answers", "is_before"), [({}, True), ({"timing": "after"}, False)])
def test_a_later_survey_keeps_its_side_of_the_round_unless_the_user_says(answers, is_before):
    problem = gathered(TREATED, one_survey("2014-03"), pd.DataFrame({"year": [2013, 2014]}), answers).problem()
    assert (problem.design.spans[0, 1] <= problem.design.rounds[0][1].start) == is_before


def test_timing_holds_for_a_series_of_rounds_and_for_each_survey_of_a_study(write):
    write("first.csv", "year,examined,positive\n2014,50,30")
    write("last.csv", "year,examined,positive\n2016,50,3")
    text = f"model = '{TREATED}'\nrounds = [{{ first = 2014-04-10, every = 0.5, count = 6 }}]\nsurveys = "
    with pytest.raises(wormfit.InputError, match='timing = "before"'):
        inputs.of_study(write("s.toml", text + "['first.csv']"), {})
    text += "[{file = 'first.csv', assume = {timing = 'before'}}, {file = 'last.csv', assume = {timing = 'after'}}]"
    spans = [(row.start, row.end) for row in inputs.of_study(write("s.toml", text), {}).rows]
    assert spans == [(date(2014, 1, 1), date(2014, 4, 9)), (date(2016, 10, 11), date(2016, 12, 31))]


def test_a_stored_folder_is_not_asked_about_timing(write):
    files = case("inputs/guesses/same-year.csv"), case("inputs/guesses/same-year-rounds.csv")
    assert reopened(gathered(TREATED, *files, {"timing": "throughout"}), write).problem().design.spans[0].tolist() == [
        0,
        1,
    ]


def test_cases_are_not_asked_about_timing():
    cases = pd.DataFrame({"year": [2014, 2015], "cases": [30, 12]})
    assert gathered(TREATED, cases, pd.DataFrame({"year": [2014]})).rows[0].end == date(2014, 12, 31)


@pytest.mark.parametrize(
    ("column", "is_asked"),
    [
        ({"Method_0": "Impact Assessment"}, True),
        ({"N_MDA": 4}, True),
        ({"Year_MDA1": 2009}, True),
        ({"Method_0": "Mapping"}, False),
        ({"PoT": "Pre-intervention"}, False),
        ({"N_MDA": 0}, False),
        ({"Year_MDA1": 2019}, False),
    ],
)
def test_a_survey_after_treatment_needs_an_earlier_round(column, is_asked):
    survey = pd.read_csv(EVERYBODY).assign(**column)
    assert gathered(TREATED, survey, pd.DataFrame({"year": [2015]})).problem().is_treated
    for history in (None, pd.DataFrame({"year": [2020]})):
        if is_asked:
            with pytest.raises(wormfit.InputError, match="surveyed after treatment"):
                gathered(TREATED, survey, history)
        else:
            assert len(gathered(TREATED, survey, history).rows) == 1


def test_a_named_test_is_given_its_measure(write):
    survey = pd.read_csv(EVERYBODY).assign(Method_2="Antigen (ELISA)")
    assert "test=any_worm" in refusal("roundworm", survey)
    assert reopened(gathered("roundworm", survey, assume={"test": "any_worm"}), write).rows[0].measure == "any_worm"


def test_only_sites_of_several_villages_get_the_default_prior(write):
    survey = pd.read_csv(case("inputs/espen/unlike-villages.csv"))
    survey.loc[3] = ["Mirra", "Wood", 2018, 100, 20]
    stored = reopened(gathered(TREATED, survey, by="IU_NAME"), write)
    problems = {site: pose(stored.study.of_site(site), rows) for site, rows in by_site(stored.rows).items()}
    assert (
        "clustering" in problems["Kembo"].space.priors
        and "clustering" not in problems["Mirra"].space.observation_parameters
    )
    assert gathered(TREATED, survey, settings={"clustering": 0}, by="IU_NAME").problem().space.fixed["clustering"] == 0


def test_single_hosts_are_added_up_by_village():
    hosts = pd.DataFrame({"IU": "Kembo", "village": ["Hill"] * 4 + ["Ford"] * 3, "positive": [0, 0, 0, 1, 1, 1, 0]})
    rows = gathered(TREATED, hosts.assign(id=range(7)), columns={"site": "IU"}).rows
    assert [(row.examined, row.positive, row.source) for row in rows] == [(4, 1, None), (3, 2, None)]


def test_hosts_added_up_by_village_keep_no_source():
    hosts = pd.DataFrame({"IU": "Kembo", "village": ["Hill", "Hill", "Ford"], "positive": [0, 1, 1], "source": "MoH"})
    added_up = gathered(TREATED, hosts, columns={"site": "IU"})
    assert [(row.examined, row.positive, row.source) for row in added_up.rows] == [(2, 1, None), (1, 1, None)]
    assert "as 2 rows" in added_up.reading[0]


def test_the_age_bands_of_a_village_are_one_draw(write):
    """With one prevalence at all ages, the likelihood is the village's beta-binomial, times a hypergeometric split."""
    bands = {"village": ["Hill", "Ford"] * 2, "age": ["5-9"] * 2 + ["10-14"] * 2, "examined": [20, 30, 40, 50]}
    survey = pd.DataFrame({"IU": "Kembo", **bands, "positive": [1, 20, 3, 28]})
    problem = reopened(gathered("roundworm", survey, columns={"site": "IU"}), write).problem()
    (kind,) = problem.design.rows_by_kind
    sample = problem.sample(kind, {"clustering": np.array([0.2])}, np)
    villages = stats.betabinom.logpmf([4, 48], [60, 80], 1.2, 2.8)
    splits = stats.hypergeom.logpmf([1, 20], [60, 80], [4, 48], [20, 30])
    assert kind.log_likelihood(sample, np.full((1, 4), 0.3)).sum() == pytest.approx((villages + splits).sum())
    totals = kind.simulate(sample, np.full((20_000, 4), 0.3), np.random.default_rng(1))[:, [0, 2]].sum(axis=1)
    assert totals.var() == pytest.approx(stats.betabinom.var(60, 1.2, 2.8), rel=0.05)


@pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
def test_unlike_villages_widen_the_interval(tmp_path):
    """At equilibrium the prevalence is 1 - 1 / R0. One binomial would give 18% to 27%."""
    survey = case("inputs/espen/unlike-villages.csv")
    (site,) = wormfit.batch(TREATED, survey, tmp_path / "out", by="IU_NAME").itertuples()
    assert 1 - 1 / site.R0_low < 0.15 and 1 - 1 / site.R0_high > 0.4


def test_a_bare_year_in_a_model_is_the_year(cli):
    model, control = (case(f"inputs/bare-year-without-origin/{name}.toml") for name in ("model", "control"))
    results = [cli("simulate", file, "--until", 60, "--json").json for file in (model, control)]
    assert results[0] == results[1]


BARE_YEAR_MODEL = case("inputs/bare-year-without-origin/model.toml").read_text(encoding="utf-8")
LONG_SURVEY = "time,examined,positive\n2030.5,50,9\n5,50,9"


def test_a_bare_year_within_a_surveys_model_times_is_asked_about(write):
    assert "write 2020.0" in refusal(write("m.toml", BARE_YEAR_MODEL), write("s.csv", LONG_SURVEY))


def test_a_bare_year_stays_a_model_time_in_a_stored_study(write):
    write("model.toml", BARE_YEAR_MODEL)
    write("s.csv", LONG_SURVEY)
    stored = write("s.toml", "model = 'model.toml'\nsurveys = ['s.csv']\nscenarios.later.rounds = [{ first = 2100 }]")
    problem = stored_inputs.read_study(stored, 3).problem()
    assert problem.origin is None and problem.design.rounds[0][0].start == 2020
    assert problem.study.scenarios["later"].rounds[0].in_model_time(problem.clock).start == 2100


def test_a_bare_year_in_a_model_of_days_is_asked_about(write):
    with pytest.raises(wormfit.InputError, match="2020 could be the year"):
        wormfit.simulate(write("m.toml", BARE_YEAR_MODEL.replace('"month"', '"day"')), until=60)


def test_a_bare_year_in_a_scenario_is_asked_about(write):
    with pytest.raises(wormfit.InputError, match="2020 could be the year"):
        wormfit.scenarios(write("m.toml", BARE_YEAR_MODEL.replace("rounds =", "scenarios.later.rounds =")), until=60.0)


def test_a_column_that_may_be_a_site_value_is_asked_about():
    values = pd.DataFrame({"site": ["Hill"], "coverage": [0.7], "Population": [900], "chief": ["Mensah"]})
    with pytest.raises(wormfit.InputError, match=r"`site_values_columns={'size': 'Population'}`"):
        inputs.of_model(TREATED, EVERYBODY, {}, Options(), values=inputs.ExtraTable(values))
    answered = inputs.of_model(
        TREATED, EVERYBODY, {}, Options(), values=inputs.ExtraTable(values, {"ignore": ["Population"]})
    )
    assert not answered.findings and "not used: 'chief'" in answered.reading[1]
