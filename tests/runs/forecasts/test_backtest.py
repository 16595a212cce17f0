"""A backtest's origins, its folder and its errors, with the fits replaced; and whole small backtests."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import wormfit
from examples import COUNTED_SIS
from wormfit.errors import SolveError
from wormfit.runs import inputs as gathering
from wormfit.runs.forecasts import backtesting
from wormfit.runs.forecasts.origins import plan_origins, read_schedule
from wormfit.runs.forecasts.scoring import score_rows
from wormfit.store.backtests.folder import BACKTEST

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
FALLING = {"time": np.arange(8) + 0.5, "examined": 400, "positive": [201, 196, 215, 178, 139, 101, 62, 41]}
MONTHS = [f"{year}-{month:02}" for year in (2018, 2019, 2020, 2021) for month in range(1, 13)]
MONTHLY = {"start": MONTHS, "end": MONTHS, "new cases": np.arange(48) + 10}
COMMAND = ("backtest", "study.toml", "--from", 5, "--ahead", 1, "--out", "out")


@pytest.fixture
def study(write):
    """A function that writes a study of a survey, and returns its path."""

    def write_study(columns=FALLING, unit="year", more=""):
        write("m.toml", COUNTED_SIS.replace('"year"', f'"{unit}"'))
        write("survey.csv", pd.DataFrame(columns).to_csv(index=False, float_format="%.17g"))
        return write("study.toml", f'format = 1\nmodel = "m.toml"\nsurveys = ["survey.csv"]\n{more}')

    return write_study


def origins_of(path, first, ahead, every=None):
    inputs = gathering.of_study(path, {})
    whole = inputs.problem()
    return plan_origins(inputs, whole, read_schedule(inputs, whole, first, ahead, every, "1 year"))


def fitted(origin):
    return [row.observed for row in origin.problem.observations.rows]


def predicted(origin):
    return [origin.problem.observations.held_rows[index].observed for index in origin.scored]


class FakeFits:
    """Stands in for the fit of an origin. `faults` has an exception to raise, or a problem to report, by origin."""

    def __init__(self):
        self.calls, self.faults = [], {}

    def __call__(self, problem, scored, seed, cycle, one_core):
        self.calls.append(problem.study.hold_out)
        fault = self.faults.get(problem.study.hold_out)
        if isinstance(fault, BaseException):
            raise fault
        held = len(problem.observations.held_rows)
        rows = score_rows(problem, np.tile(np.arange(150.0, 200)[:, None], held), np.full(held, -9.0), cycle)
        rows = [rows[index] | {"converged": not fault} for index in scored]
        return {"status": "not converged" if fault else "converged", "problems": [fault] if fault else [], "rows": rows}


@pytest.fixture
def fits(monkeypatch):
    fake = FakeFits()
    monkeypatch.setattr(backtesting, "fit_origin", fake)
    monkeypatch.setattr(backtesting, "check_solvable", lambda problem: None)
    return fake


@pytest.mark.parametrize(
    ("unit", "ahead"), [("day", "1 year"), ("day", 365.25), ("week", "12 months"), ("month", 12), ("year", "1")]
)
def test_yearly_origins_land_on_the_calendar(study, unit, ahead):
    origins = origins_of(study(MONTHLY, unit), 2019, ahead)
    assert [origin.moment for origin in origins] == [date(year, 1, 1) for year in (2019, 2020, 2021)]
    assert fitted(origins[1]) == list(range(10, 34)) and predicted(origins[1]) == list(range(34, 46))
    assert not any(origin.straddling or origin.unforeseen for origin in origins)


def test_origins_step_by_weeks_or_from_the_end_of_a_month(study):
    path = study(MONTHLY)
    weekly, monthly = origins_of(path, "2021-10", 1, "4 weeks"), origins_of(path, "2021-08-31", 1, "1 month")
    assert [str(origin.moment) for origin in weekly] == ["2021-10-01", "2021-10-29", "2021-11-26"]
    assert [str(origin.moment) for origin in monthly] == ["2021-08-31", "2021-09-30", "2021-10-31", "2021-11-30"]


def test_a_survey_at_an_origin_is_predicted_there_despite_rounding(study):
    survey = {"time": np.arange(1, 7) / 12, "examined": 100, "positive": [1, 2, 3, 4, 5, 6]}
    origins = origins_of(study(survey), 0.25, "1 month")
    assert [(fitted(origin)[-1], predicted(origin)) for origin in origins] == [(2, [3]), (3, [4]), (4, [5]), (5, [6])]


def test_a_straddling_row_is_neither_fitted_nor_scored(study):
    origin = origins_of(study({"time": [1.0, 2.0, 3.0, 4.0, 5.0], "cases": [1, 2, 3, 4, 5]}), 2.5, 2)[0]
    assert (fitted(origin), predicted(origin), origin.straddling) == ([1, 2], [4], 2)


@pytest.mark.parametrize("ahead", [1, 0.5])
def test_a_first_interval_is_read_as_in_the_whole_study(study, ahead):
    survey = {"site": ["A"] * 3 + ["B"] * 3, "time": [20, 21, 22, 19.5, 20, 20.5], "cases": range(1, 7)}
    path = study(survey)
    table = '{ file = "survey.csv", assume = { first-cases = "usual-length" } }'
    path.write_text(path.read_text().replace('"survey.csv"', table))
    origin = origins_of(path, 20, ahead)[0]
    assert origin.problem.design.spans.tolist() == [[19, 20], [19, 19.5], [19.5, 20]]
    assert predicted(origin) == ([2, 6] if ahead == 1 else [6])


def test_every_origin_has_the_regime_of_the_whole_study(study):
    survey = {"year": range(2015, 2020), "examined": [9, 9, 9, None, None], "positive": [1, 2, 3, None, None]}
    survey |= {"cases": [None, None, None, 4, 5]}
    origins = origins_of(study(survey), 2016, 1)
    problems = [origin.problem for origin in origins if origin.problem]
    assert len(problems) == 3 and not any(problem.regime.starts_settled for problem in problems)


@pytest.mark.parametrize("ahead", [1, 3])
def test_a_covariate_is_read_in_one_way_whatever_the_window(study, ahead):
    survey = {"site": ["A"] * 4 + ["B"] * 4, "year": [*range(2015, 2019)] * 2, "cases": 5}
    path = study(survey | {"effort": [1.0, 1, 1, 2, 3, 3, 3, 3]}, more='effects.R0 = "log(effort)"')
    assert origins_of(path, 2016, ahead)[0].problem.study.changing_columns == {"effort"}


def test_a_site_is_predicted_only_after_its_first_row(study):
    survey = {"site": ["A"] * 3 + ["B"] * 2, "time": [1.0, 2.0, 3.0, 2.0, 3.0], "examined": 9, "positive": range(1, 6)}
    first, second = origins_of(study(survey), 2, 1)
    assert (first.problem.design.sites, predicted(first), first.unforeseen) == (("A",), [2], 1)
    assert predicted(second) == [3, 5]


def test_a_kind_of_row_is_predicted_only_once_its_noise_can_be_fitted(study):
    survey = {"time": [1.0, 2.0, 2.0, 3.0], "examined": [9, 9, None, None], "positive": [1, 2, None, None]}
    first, second = origins_of(study(survey | {"count": [None, None, 30, 40]}), 2, 1)
    assert (predicted(first), first.unforeseen, predicted(second)) == ([2], 1, [40])


def test_a_later_correction_of_a_running_total_does_not_reach_an_earlier_fit(study):
    survey = {"time": [1.0, 2.0, 3.0, 4.0, 5.0, 6.0], "cumulative": [10, 20, 50, 60, 45, 70]}
    path = study(survey)
    table = '{ file = "survey.csv", assume = { falling-totals = "corrections" } }'
    path.write_text(path.read_text().replace('"survey.csv"', table))
    before, at, after = origins_of(path, 3, 1)
    assert (fitted(before), predicted(before)) == ([10, 10, 30], [10])
    assert not at.scored and (fitted(after), predicted(after)) == ([10, 10, 25], [25])


@pytest.mark.parametrize(
    ("survey", "options", "expected"),
    [
        (FALLING, ("--from", 9, "--ahead", 1), "--from: there is nothing to predict"),
        (FALLING, ("--from", 0.2, "--ahead", 1), "--from: there is nothing to fit"),
        (FALLING, ("--from", "soon", "--ahead", 1), "--from: got 'soon'"),
        (FALLING, ("--from", "2020-01-01", "--ahead", 1), "--from: a date needs an origin"),
        (FALLING, ("--from", 5, "--ahead", "1 moon"), "--ahead: got '1 moon'"),
        (FALLING, ("--from", 5, "--ahead", 0), "--ahead: got 0"),
        (FALLING, ("--from", 5, "--ahead", 1, "--cycle", "inf"), "--cycle: got inf"),
        (FALLING, ("--from", 5, "--ahead", 1, "--every", 1e-6), "over the limit of 1,000"),
        (MONTHLY, ("--from", 2021, "--ahead", "2 weeks"), "--ahead: there is nothing to predict"),
        ({"examined": [10], "positive": [5]}, ("--from", 1, "--ahead", 1), "nothing to predict"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(cli, study, survey, options, expected):
    done = cli("backtest", study(survey), *options, "--out", "out")
    assert done.status == 2 and expected in done.err and not Path("out").exists()


def test_a_stopped_backtest_resumes_and_never_mixes_inputs(cli, study, fits, tmp_path):
    study()
    fits.faults[6] = KeyboardInterrupt()
    assert cli(*COMMAND).status == 130
    fits.faults.clear()
    resumed = cli(*COMMAND, "--json")
    assert resumed.status == 0 and fits.calls == [5, 6, 6, 7]
    assert resumed.json == json.loads(Path("out/backtest.json").read_text()) == wormfit.backtest("study.toml", 5, 1)
    assert not any(str(tmp_path) in path.read_text() for path in Path("out").rglob("*.*"))

    for change in [("--seed", 2), ("--draws", 50), ("--cycle", 2), ("--every", 2), ("--set", "sensitivity=0.9")]:
        refused = cli(*COMMAND, *change)
        assert refused.status == 2 and "begun with other inputs" in refused.err, change
    study(FALLING | {"examined": 500})
    assert "its survey changed" in cli(*COMMAND).err

    Path("out/origins/notes.txt").write_text("mine")
    assert len(cli(*COMMAND, "--every", 2, "--force", "--json").json["rows"]) == 2
    assert {path.name for path in Path("out/origins").iterdir()} == {"0.json", "1.json", "inputs.json", "notes.txt"}
    assert not list(Path("out/model-output").rglob("time_6*"))
    Path("out/quantiles.csv").write_text("mine")
    assert cli(*COMMAND, "--force").status == 2 and Path("out/quantiles.csv").read_text() == "mine"


def test_a_locked_or_foreign_folder_is_refused(cli, study, fits):
    study()
    with BACKTEST.locked("out"):
        assert "already running" in cli(*COMMAND).err
    Path("out").mkdir()
    Path("out/thesis.txt").touch()
    assert cli(*COMMAND, "--force").status == 2 and not fits.calls


def test_unsound_origins_are_marked_and_a_failed_one_is_tried_again(cli, study, fits):
    study()
    fits.faults = {5: SolveError("Too stiff."), 6: "R-hat is high."}
    done = cli(*COMMAND, "--json")
    assert done.status == 3 and "Too stiff." in done.err and "R-hat is high." in done.err
    assert [origin["status"] for origin in done.json["origins"]] == ["failed", "not converged", "converged"]
    assert [row["converged"] for row in done.json["rows"]] == [False, True]
    assert (done.json["converged"], done.json["beats_baselines"]) == (False, None)
    assert "Do not use" in Path("out/report.html").read_text()
    fits.faults.clear()
    assert cli(*COMMAND).status == 3 and fits.calls == [5, 6, 7, 5]


def test_the_hubverse_files_hold_the_quantiles_and_keep_text_as_text(cli, study, fits):
    site = "=<b>x</b>"
    done = cli("backtest", study(MONTHLY | {"site": site}), "--from", "2021-09", "--ahead", "2 months", "--out", "out")
    table = pd.read_csv("out/model-output/wormfit-last/2021-11-01-wormfit-last.csv")
    task = ["origin_date", "target", "horizon", "location", "target_start_date", "target_end_date"]
    assert done.status == 0 and list(table) == [*task, "output_type", "output_type_id", "value"]
    assert table[task].iloc[-1].tolist() == ["2021-11-01", "cases: people", 2, f"'{site}", "2021-12-01", "2021-12-31"]
    last = json.loads(Path("out/backtest.json").read_text())["rows"][-1]["last"]
    assert table["value"].tail(23).tolist() == list(last["quantiles"].values())
    assert len(pd.read_csv("out/quantiles.csv")) == 3 * 4 * 23 and site not in Path("out/report.html").read_text()


def test_a_whole_backtest_matches_a_posterior_on_a_grid(cli, study):
    """At equilibrium the prevalence is 1 - 1 / R0, so the predictive distribution is a sum over R0."""
    study(more='regime = "equilibrium"\npriors.R0 = { dist = "uniform", lower = 1, upper = 4 }')
    done = cli("backtest", "study.toml", "--from", 4, "--ahead", 1, "--every", 9, "--out", "out", "--json")
    shares, counts = 1 - 1 / np.linspace(1.5, 2.6, 600), np.arange(401)
    posterior = special.softmax(stats.binom.logpmf(sum(FALLING["positive"][:4]), 1600, shares))
    chances = stats.binom.pmf(counts[:, None], 400, shares) @ posterior
    scores = done.json["scores"]["model"]
    assert done.status == 0 and "warning: The model does not beat the simple baselines" in done.err
    assert scores["crps"] == pytest.approx(((chances.cumsum() - (counts >= 139)) ** 2).sum(), rel=0.02)
    assert scores["log_score"] == pytest.approx(np.log(chances[139]), rel=0.04) and scores["coverage_95"] == 0


@pytest.mark.slow
def test_workers_and_a_hold_out_give_the_same_forecasts(study, tmp_path):
    path = study()
    alone = wormfit.backtest(path, 6, 1)
    run = wormfit.run(path, hold_out=7, out=tmp_path / "run")
    assert wormfit.backtest(tmp_path / "run", 6, 1, workers=2) == alone
    held, row = run.summary["held_out"]["forecasts"][0], alone["rows"][-1]
    assert (held["last"], held["trend"]) == (row["last"], row["trend"])
    assert held["model"]["log_score"] == row["model"]["log_score"]
    assert held["model"]["crps"] == pytest.approx(row["model"]["crps"], rel=0.01)  # the simulated noise differs
    assert "does not beat" in " ".join(run.summary["warnings"])
    assert "Repeating the last cycle" in (tmp_path / "run" / "report.html").read_text()


@pytest.mark.slow
def test_later_counts_change_no_forecast(study):
    def quantiles(later):
        rows = wormfit.backtest(study(FALLING | {"positive": FALLING["positive"][:5] + later}), 5, 3)["rows"]
        return [row[name]["quantiles"] for row in rows for name in ("model", "last", "trend")]

    assert quantiles([101, 62, 41]) == quantiles([0, 400, 7])
