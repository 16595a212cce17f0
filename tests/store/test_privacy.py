"""Nothing personal or local reaches a run or a batch folder, unless the user asks for copies of the files."""

import hashlib
import json
import re
import zipfile
from pathlib import Path

import pytest
import xarray as xr

import wormfit
from examples import SIS, case

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
MARKER = "zqxj"
STUDY = """
format = 1
model = "{folder}/model.toml"
[sampler]
draws = 300
tune = 200
chains = 2
[[surveys]]
file = "{folder}/survey.csv"
where = {{ consent = "yes" }}
ignore = ["phone", "teacher"]
[history]
file = "{folder}/rounds.csv"
ignore = ["driver"]
"""
DRUG = """
[events.treatment]
reach = "coverage"
moves = [{ from = "I", to = "S", share = "0.9 * coverage" }]
"""


def contents(folder):
    """Every file's bytes, with archives and the posterior unpacked."""
    for path in (path for path in folder.rglob("*") if path.is_file()):
        yield path, path.name.encode() + path.read_bytes()
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                yield path, b"".join(archive.read(name) for name in archive.namelist())
        if path.suffix == ".nc":
            with xr.open_datatree(path, engine="h5netcdf") as tree:
                yield path, repr([node.to_dataset().to_dict() for node in tree.subtree]).encode()


def files_that_hold(text, folder):
    forms = [text.lower().encode(encoding) for encoding in ("utf-8", "utf-16-le", "utf-32-le")]
    return sorted({path.name for path, content in contents(folder) if any(form in content.lower() for form in forms)})


@pytest.fixture
def study(tmp_path):
    """A study with the marker in its folder's name, in each pupil's name, in unused columns and in dropped rows."""
    folder = tmp_path / f"{MARKER}-folder"
    folder.mkdir()
    rows = [
        f"{village},{time},{MARKER} {village}{time}{n},{MARKER}07{n},{MARKER} teacher,yes,{'pos' if n % 3 else 'neg'}"
        for village in ("Hill", "Lake")
        for time in (0, 30)
        for n in range(30)
    ]
    rows.insert(5, f"{MARKER} village,0,{MARKER} withdrawn,{MARKER},{MARKER},no {MARKER},pos")
    (folder / "survey.csv").write_text("\n".join(["village,time,name,phone,teacher,consent,result", *rows]))
    (folder / "rounds.csv").write_text(f"site,time,coverage,driver\nHill,10,0.7,{MARKER}\nLake,12,0.6,{MARKER}\n")
    (folder / "model.toml").write_text(SIS.replace("[parameters]", "[parameters]\ncoverage = { value = 0.7 }") + DRUG)
    (folder / "study.toml").write_text(STUDY.format(folder=folder.as_posix()))
    return folder / "study.toml"


@pytest.mark.parametrize("command", [("run",), ("batch", "--workers", 0)], ids=["run", "batch"])
def test_no_marker_reaches_any_output(study, cli, tmp_path, command):
    done = cli(command[0], study, *command[1:], "--out", "out", "--json")
    out = tmp_path / "out"
    assert done.status in (0, 3) and MARKER not in done.out
    assert "report.html" in files_that_hold("Lake", out)
    assert files_that_hold(MARKER, out) == files_that_hold(str(tmp_path), out) == []
    (record,) = (out / "inputs").glob("*.json")
    digest = hashlib.sha256((study.parent / "survey.csv").read_bytes()).hexdigest()
    assert {"name": "survey.csv", "sha256": digest} in json.loads(record.read_text())["originals"]
    if command[0] == "batch":
        assert cli("batch", study, "--workers", 0, "--out", "out", "--keep-originals").status == done.status
        assert [name.partition("-")[2] for name in files_that_hold("withdrawn", out)] == ["survey.csv"]


@pytest.mark.slow
def test_pupils_who_were_tested_cannot_be_told_from_the_run(tmp_path):
    survey = case("inputs/personal/pupils.csv")
    run = wormfit.fit(
        "ascaris", survey, where={"consent": "yes"}, ignore=["phone"], out=tmp_path / "out", draws=200, tune=200
    )
    for text in ("Pupil ", "Bravo", "withdrawn"):
        assert files_that_hold(text, tmp_path / "out") == []
    phone = re.compile(rb"(?<![\d.])0000000001")  # and not the end of a number such as 0.07000000000000001
    assert [path.name for path, content in contents(tmp_path / "out") if phone.search(content)] == []
    run.save(tmp_path / "whole", keep_originals=True)
    (copy,) = (tmp_path / "whole" / "inputs" / "original").glob("*pupils.csv")
    assert copy.read_bytes() == Path(survey).read_bytes()
