"""The lowest versions that pyproject.toml allows work together."""

import json
import subprocess
import sys
import tomllib

import pandas as pd
import pytest
from packaging.requirements import Requirement

from examples import ROOT, assert_interval, case


def lowest():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = map(Requirement, [*project["dependencies"], *project["optional-dependencies"]["formats"]])
    return {each.name: next(x.version for x in each.specifier if x.operator == ">=") for each in wanted}


def test_the_bounds_are_above_those_known_to_fail():
    found = {name: tuple(map(int, version.split("."))) for name, version in lowest().items()}
    assert found["pyarrow"] >= (16,) and found["threadpoolctl"] >= (3, 5) and found["equinox"] >= (0, 13, 2)


@pytest.mark.validate
@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the lowest versions are for the lowest Python")
def test_a_study_and_a_batch_run_on_the_lowest_versions(tmp_path):
    def run(program, *arguments):
        done = subprocess.run([tmp_path / "venv" / "bin" / program, *arguments], cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()[-3000:]
        return done.stdout

    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    (tmp_path / "lowest.txt").write_text("".join(f"{name}=={version}\n" for name, version in lowest().items()))
    run("pip", "install", "--quiet", "--no-compile", "-c", "lowest.txt", f"{ROOT}[formats]")
    summary = json.loads(run("wormfit", "run", "surrey", "--out", "surrey", "--json"))
    assert_interval(summary["R0"]["surrey"], 1.841, 2.226, 4.207)
    assert not [text for text in summary["warnings"] if "failed" in text]
    run("wormfit", "report", "surrey")
    pd.DataFrame({"site": ["a", "b"], "examined": 400, "positive": [200, 300]}).to_parquet(tmp_path / "sites.parquet")
    sites = json.loads(run("wormfit", "batch", case("treated.toml"), "sites.parquet", "--out", "map", "--json"))
    assert [site["R0_median"] for site in sites] == pytest.approx([2, 4], rel=0.02)
    assert b"R0_controlled" in run("wormfit", "r0", case("rounds/own-coverage.toml"))
    assert run("wormfit", "simulate", case("rounds/half-years.toml"), "--until", "9")
