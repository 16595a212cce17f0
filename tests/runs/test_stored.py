"""What a release stored opens in this one. Never regenerate format-1/: commits 2e88e83 and 044c57b wrote it."""

import json
import shutil
from pathlib import Path

import pytest

import wormfit

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(Path(__file__).parent / "format-1", tmp_path, dirs_exist_ok=True)


def test_a_run_opens_redraws_and_is_analysed(stored, cli):
    run = wormfit.load("run")
    assert run.summary == json.loads((stored / "run" / "summary.json").read_text())
    assert run.posterior["posterior"]["R0"].shape == (2, 500, 2) and len(run.prcc()) == 4
    assert cli("report", "run").status == 0 and "1.66 to 2.56" in (stored / "run" / "report.html").read_text()
    assert wormfit.elasticities(run)["gamma[north]"]["median"] == pytest.approx(-1)
    run.save("copy")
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
        problem = wormfit.load(folder)._results.problem
        (series,) = problem.rounds[1]
        assert str(problem.origin) == "2011-01-01" and series.own == (("coverage", 0.6),)
        assert series.instants(0, 1e4).tolist() == [517, 882, 1247, 1612, 1977]


@pytest.mark.slow
def test_a_run_that_was_fitted_by_other_rules_says_so(stored, cli):
    model = stored / "run-with-series" / "inputs" / "model.toml"
    model.write_text(model.read_text().replace('"day"', '"month"').replace("06-01", "06-20").replace("= 365", "= 12"))
    assert "did not step by calendar months" in cli("report", "run-with-series").err


def test_a_reweighted_batch_resumes(stored, cli):
    journal = stored / "reweighted-batch" / "finished.jsonl"
    entries = {entry["site"]: entry for entry in map(json.loads, journal.read_text().splitlines())}
    journal.write_text(json.dumps(entries["north"]) + "\n")
    files = "slow.toml", "villages.csv", "--history", "rounds.csv"
    north, south = cli("batch", *files, "--out", "reweighted-batch", "--workers", 0, "--json").json
    assert north["R0_median"] == entries["north"]["R0_median"] and "An earlier release" in north["doubts"]
    assert south["R0_median"] == pytest.approx(entries["south"]["R0_median"], rel=1e-3) and south["doubts"] == ""
