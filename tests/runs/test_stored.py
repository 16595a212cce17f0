"""What a release stored opens in this one. Never regenerate format-1/: commit 2e88e83 wrote it."""

import json
import shutil
from pathlib import Path

import pytest

import wormfit

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")


@pytest.fixture
def stored(tmp_path):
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
