"""No command deletes or overwrites a file that the user added or edited."""

import json
import shutil
from pathlib import Path

import pytest

import wormfit
from examples import SIS
from wormfit.store import manifest
from wormfit.store.folders import BATCH, RUN

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
STORED = Path(__file__).parent.parent / "runs" / "format-1"
ADDED = ("notes.txt", "figures/my-map.png", "tables/table-3.docx", "inputs/field-notes.txt", "scenarios.csv")


def add_files(folder, names=ADDED):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(f"my {name}")


def has_files(folder, names=ADDED):
    return all((folder / name).read_text() == f"my {name}" for name in names)


def snapshot(folder):
    return {name: manifest.sha256(folder / name) for name in manifest.files_in(folder)}


@pytest.fixture(scope="module")
def run():
    return wormfit.load(STORED / "run")


@pytest.fixture(scope="module")
def saved(run, tmp_path_factory):
    run.save(folder := tmp_path_factory.mktemp("saved") / "run")
    return folder


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "run")


def test_added_files_outlive_force_and_report(run, folder, cli):
    add_files(folder)
    run.save(folder, force=True)
    assert has_files(folder)
    (folder / "report.html").unlink()
    assert cli("report", folder).status == 0 and has_files(folder) and (folder / "report.html").exists()


@pytest.mark.parametrize("name", ["parameters.csv", "report.html"])
def test_report_does_not_overwrite_an_edited_file(folder, cli, name):
    add_files(folder, [name])
    before = snapshot(folder)
    refused = cli("report", folder)
    assert refused.status == 2 and name in refused.err and snapshot(folder) == before
    (folder / name).rename(folder / f"my-{name}")
    assert cli("report", folder).status == 0


@pytest.mark.parametrize("name", ["fitted.csv", "inputs/model.toml"])
def test_a_run_repeated_in_place_stops_before_sampling_at_an_edited_file(folder, cli, name):
    with (folder / name).open("a") as stream:
        stream.write("\n# checked against the field sheets\n")
    before = snapshot(folder)
    refused = cli("run", folder, "--out", folder, "--force")
    assert refused.status == 2 and name in refused.err and "new folder" in refused.err and snapshot(folder) == before


def test_a_folder_of_an_earlier_release_keeps_all_that_is_not_written_again(run, tmp_path):
    folder = shutil.copytree(STORED / "run", tmp_path / "run")
    add_files(folder)
    originals = snapshot(folder / "inputs" / "original")
    for _ in range(2):
        run.save(folder, force=True)
        assert has_files(folder) and snapshot(folder / "inputs" / "original") == originals


@pytest.mark.slow
def test_an_earlier_run_repeated_in_place_keeps_its_originals(tmp_path, cli):
    folder = shutil.copytree(STORED / "run", tmp_path / "run")
    add_files(folder)
    originals = snapshot(folder / "inputs" / "original")
    assert cli("run", folder, "--out", folder, "--force").status == 0
    assert has_files(folder) and snapshot(folder / "inputs" / "original") == originals


def test_a_copy_of_an_earlier_run_has_its_originals_only_on_request(run, saved, tmp_path):
    assert not (saved / "inputs" / "original").exists()
    run.save(tmp_path / "whole", keep_originals=True)
    assert snapshot(tmp_path / "whole/inputs/original") == snapshot(STORED / "run/inputs/original")


def fill(kind, folder, names):
    with kind.writing(folder, force=True) as staging:
        (staging / "batch.json").write_text('{"inputs": ""}')
        for name in names:
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_text("ours")


def test_only_unchanged_files_of_wormfits_are_removed(tmp_path):
    folder = tmp_path / "batch"
    fill(BATCH, folder, ["plan.csv", "scenarios.csv", "figures/map.png", "inputs/model.toml"])
    add_files(folder, kept := ["plan.csv", "figures/mine.png", "draws/mine.npz"])
    fill(BATCH, folder, ["sites.csv"])
    assert has_files(folder, kept)
    assert {*snapshot(folder)} == {*kept, "batch.json", "sites.csv", manifest.NAME}


def test_a_list_that_names_a_file_outside_the_folder_removes_nothing(tmp_path):
    fill(BATCH, folder := tmp_path / "batch", [])
    add_files(tmp_path, ["thesis.txt"])
    listing = json.loads((folder / manifest.NAME).read_text())
    listing["written"]["../thesis.txt"] = manifest.sha256(tmp_path / "thesis.txt")
    (folder / manifest.NAME).write_text(json.dumps(listing))
    fill(BATCH, folder, [])
    assert has_files(tmp_path, ["thesis.txt"])


def test_an_interruption_while_files_are_exchanged_leaves_the_folder_as_it_was(folder, monkeypatch):
    before, rename, calls = snapshot(folder), Path.rename, []

    def interrupted(path, target):
        calls.append(path)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt), RUN.writing(folder, force=True) as staging:
        (staging / "fitted.csv").write_text("new")
    assert snapshot(folder) == before


@pytest.mark.parametrize(
    "command",
    [
        ("check", "s.csv", "--out", "s.csv"),
        ("check", "s.csv", "--out", "./link.csv"),
        ("check", "s.csv", "--model", "m.toml", "--out", "m.toml"),
        ("prcc", "s.csv", "--output", "positive", "--out", "s.csv"),
        ("predict", STORED / "run-with-effects", "s.csv", "--out", "s.csv"),
        ("simulate", "m.toml", "--until", 1, "--out", "m.toml"),
        ("export", "m.toml", "--out", "m.toml"),
    ],
    ids=lambda command: " ".join(map(str, (command[0], command[-1]))),
)
def test_no_command_writes_over_its_own_input(write, cli, tmp_path, command):
    write("m.toml", SIS)
    (tmp_path / "link.csv").symlink_to(write("s.csv", "site,n,positive,remarks\na,100,50,wet year\n"))
    before = snapshot(tmp_path)
    refused = cli(*command, "--force")
    assert refused.status == 2 and "being read" in refused.err and snapshot(tmp_path) == before
