"""What a release stored opens in this one. Never regenerate format-1/: 2e88e83, 044c57b and 1195f1e wrote it."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import wormfit
from wormfit.runs.batches import fitting

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(Path(__file__).parent.parent / "runs" / "format-1", tmp_path, dirs_exist_ok=True)


def test_a_run_opens_as_it_was_stored(stored):
    run = wormfit.load("run")
    assert run.summary == json.loads((stored / "run" / "summary.json").read_text())
    assert run.posterior["posterior"]["R0"].shape == (2, 500, 2) and len(run.prcc()) == 4


def test_a_run_is_redrawn(stored, cli):
    assert cli("report", "run").status == 0 and "1.66 to 2.56" in (stored / "run" / "report.html").read_text()


def test_a_run_is_analysed(stored):
    assert wormfit.elasticities(wormfit.load("run"))["gamma[north]"]["median"] == pytest.approx(-1)


def test_a_copy_of_a_run_has_the_same_tables(stored):
    wormfit.load("run").save("copy")
    for name in ("prcc.csv", "fitted.csv", "inputs/survey.csv"):
        assert (stored / "copy" / name).read_text() == (stored / "run" / name).read_text()


def test_a_half_finished_batch_resumes(stored, cli):
    kept = json.loads((stored / "batch" / "finished.jsonl").read_text())
    north, south = cli("batch", "m.toml", "s.csv", "--out", "batch", "--workers", 0, "--json").json
    assert north["R0_median"] == kept["R0_median"] and south["R0_median"] == pytest.approx(1.25, rel=0.03)


@pytest.mark.parametrize("name", ["posterior.nc", "prcc.csv", "inputs/survey.csv", "inputs/model.toml"])
@pytest.mark.parametrize("content", [None, b"", b"\xff\x00 not what was written", b"a,b\n1,2\n"])
def test_a_damaged_run_is_bad_input(stored, cli, name, content):
    path = stored / "run" / name
    path.unlink() if content is None else path.write_bytes(content)
    outcome = cli("report", "run")
    assert outcome.status == 2 and "run" in outcome.err


def test_a_run_with_a_history_opens_and_is_analysed(stored, cli):
    """The levels are those that its own release gave."""
    assert cli("report", "run-with-history").status == 0
    wormfit.load("run-with-history").save("copy")
    for folder in ("run-with-history", "copy"):
        done = cli("rounds", folder, "--every", 365, "--goal", 0.05, "--set", "coverage=0.8", "--json")
        assert [row["level"]["median"][1] for row in done.json] == pytest.approx([0.23091721, 0.13100584], rel=1e-6)
        assert "Fit it again" not in done.err


def test_a_run_keeps_the_rounds_and_the_origin_that_it_was_fitted_with(stored):
    """Its `last = 2014` was a number of days, its --set missed the rounds, and its sites begin in different years."""
    wormfit.load("run-with-series").save("copy")
    for folder in ("run-with-series", "copy"):
        problem = wormfit.load(folder).results.problem
        (series,) = problem.design.rounds[1]
        assert str(problem.origin) == "2011-01-01" and series.overrides == (("coverage", 0.6),)
        assert series.instants(0, 1e4).tolist() == [517, 882, 1247, 1612, 1977]


@pytest.mark.slow
def test_a_run_that_was_fitted_by_other_rules_says_so(stored, cli):
    model = stored / "run-with-series" / "inputs" / "model.toml"
    model.write_text(model.read_text().replace('"day"', '"month"').replace("06-01", "06-20").replace("= 365", "= 12"))
    assert "did not step by calendar months" in cli("report", "run-with-series").err


def test_a_batch_with_no_draws_keeps_the_outlook_that_it_stored(stored, cli):
    shutil.rmtree("batch-with-plan/draws")
    before = pd.read_csv("batch-with-plan/sites.csv")
    cli("batch", "districts/study.toml", "--out", "batch-with-plan", "--workers", 0)
    after = pd.read_csv("batch-with-plan/sites.csv")
    assert after[["prevalence_median", "rounds_high"]].equals(before[["prevalence_median", "rounds_high"]])
    assert after["draws_file"].isna().all()


def test_a_reweighted_batch_resumes(stored, cli):
    journal = stored / "reweighted-batch" / "finished.jsonl"
    entries = {entry["site"]: entry for entry in map(json.loads, journal.read_text().splitlines())}
    journal.write_text(json.dumps(entries["north"]) + "\n")
    files = "slow.toml", "villages.csv", "--history", "rounds.csv", "--history-assume", "unreported=round"
    north, south = cli("batch", *files, "--out", "reweighted-batch", "--workers", 0, "--json").json
    assert north["R0_median"] == entries["north"]["R0_median"] and "An earlier release" in north["doubts"]
    assert south["R0_median"] == pytest.approx(entries["south"]["R0_median"], rel=1e-3) and south["doubts"] == ""


def test_a_stratified_run_with_effects_opens_and_plans(stored, cli):
    run = wormfit.load("run-with-effects")
    assert run.summary == json.loads((stored / "run-with-effects" / "summary.json").read_text())
    assert cli("report", "run-with-effects").status == 0
    kept, rows = pd.read_csv("run-with-effects/scenarios.csv"), wormfit.scenarios(run)
    for key in ("cost_mean", "rounds_mean", "cases_averted_median", "R0_controlled_median"):
        assert list(rows[key]) == pytest.approx(list(kept[key]), rel=1e-6, nan_ok=True)


def test_a_batch_with_a_plan_takes_a_new_price_without_a_fit(stored, cli, monkeypatch):
    monkeypatch.setattr(fitting, "fit_site", lambda *_: pytest.fail("a site was fitted again"))
    model, command = stored / "districts" / "model.toml", ("batch", "districts/study.toml", "--out", "batch-with-plan")
    before, text = pd.read_csv("batch-with-plan/sites.csv"), model.read_text()
    kept = pd.read_csv("batch-with-plan/plan.csv").set_index("site")["twice: cost_mean"]
    model.write_text(text.replace("I / 4", "I / 5"))
    assert "--force" in cli(*command, "--workers", 0).err
    model.write_text(text.replace('"2 * coverage', '"6 * coverage').replace("An infection", "A disease"))
    for _ in range(2):  # the second time, the folder has been upgraded
        assert cli(*command, "--workers", 0).status == 0
    assert pd.read_csv("batch-with-plan/sites.csv")["R0_median"].equals(before["R0_median"])
    costs = pd.read_csv("batch-with-plan/plan.csv").set_index("site")["twice: cost_mean"]
    assert costs["Coast"] == pytest.approx(3 * kept["Coast"])  # its last survey was the study's last date


def test_a_batch_with_a_plan_answers_from_one_date(stored):
    answer = wormfit.allocate("batch-with-plan", 1e6)
    assert answer["as_of"] == "2019-12-31" and [site["scenario"] for site in answer["plan"]] == ["carrying on", "twice"]


def test_a_run_keeps_the_births_that_it_was_fitted_with(stored):
    """Its births entered every band of age, in a spelling that a model file is now refused for."""
    model = stored / "run-with-effects" / "inputs" / "model.toml"
    text = model.read_text().replace('    "group",\n]', '    "group",\n    "age",\n]', 1)
    text = text.replace(
        "flows = [", 'flows = [{ to = "S", rate = "0.1 * (S + I)" }, { from = "S", rate = "0.1 * (S + I)" },'
    )
    model.write_text(
        text[: text.index("[initial]")]
        + "[strata.age]\nbreaks = [0, 2]\n[initial]\nS = 40\nI = 5\n"
        + text[text.index("[fit]") :]
    )
    with pytest.raises(wormfit.InputError, match="sum"):
        wormfit.load_model(model)
    flows = wormfit.load("run-with-effects").results.problem.model.flows
    assert len({flow.target for flow in flows if flow.source is None}) == 4
