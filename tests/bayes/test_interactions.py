"""An interaction without its margin means what it means in lme4, and a stored run keeps its own model matrix."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import wormfit
from examples import case
from wormfit.store import stored_inputs

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
CASE = case("inputs/zero-dose-interaction")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("doses") / "run"
    effects = {"R0": "dose + dose:drug + wet"}
    wormfit.fit(CASE / "sis.toml", CASE / "doses.csv", effects=effects, out=out, draws=300, tune=300, chains=2, seed=1)
    return out


def test_undosed_herds_do_not_depend_on_the_drug(folder):
    run = wormfit.load(folder)
    assert [run.summary["R0"][site]["median"] for site in "AE"] == pytest.approx([2.0, 2.0], abs=0.08)
    herds = pd.DataFrame({"drug": ["old", "new", "new", "old"], "dose": [0, 0, 15, 15 + np.sqrt(1000 / 7)]})
    r0 = wormfit.predict(run, herds.assign(wet="FALSE"))["R0_median"]
    assert r0[0] == pytest.approx(r0[1], rel=1e-9)
    assert r0[2] == pytest.approx(np.median(run.posterior["posterior"]["R0_typical"]), rel=1e-6)
    assert run.summary["ratios"]["R0"]["dose:drug[old]"]["median"] == pytest.approx(r0[3] / r0[2], rel=0.01)


def test_a_run_of_an_earlier_revision_keeps_centring_first(folder, tmp_path):
    def interaction(path):
        return stored_inputs.of_run(path).problem().space.effects[0].matrix[:, -1]

    earlier = shutil.copytree(folder, tmp_path / "earlier")
    record = earlier / "inputs" / "run.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"revision": 2}))
    wormfit.load(earlier).save(tmp_path / "saved")
    doses, is_old = np.tile([0, 10, 20, 30], 2), np.arange(8) < 4
    assert interaction(folder) == pytest.approx(doses / doses.std(ddof=1) * is_old)
    for path in (earlier, tmp_path / "saved"):
        assert interaction(path) == pytest.approx((doses - 15) / doses.std(ddof=1) * is_old)
    assert "centre_before_crossing = true" in (tmp_path / "saved" / "inputs" / "study.toml").read_text()
