"""Batches on real Dask clusters, on loopback, with processes killed part-way."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import chdir

import jax
import pandas as pd
import psutil
import pytest
import xarray as xr

import wormfit
from examples import SCHOOL, SIS
from wormfit.surveys.reader import read_survey

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
SURVEY = (
    "site,region,host,n,positive\n"
    + "".join(f"v{n},r{n % 2},sheep,100,{8 * n}\n" for n in range(9))
    + "bad,r0,goat,9,1\n"
)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("batch")
    (folder / "m.toml").write_text(SIS)
    (folder / "s.csv").write_text(SURVEY)
    return folder / "m.toml", folder / "s.csv"


@pytest.fixture(scope="module")
def undisturbed(files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole") / "out"
    with chdir(files[0].parent):
        wormfit.batch("m.toml", "s.csv", folder, workers=0)
    return folder


@pytest.fixture
def start():
    """Yield a function that starts `python -m` with some arguments. What still runs afterwards is killed."""
    children = []

    def process(*arguments, **options):
        command = [sys.executable, "-m", *map(str, arguments)]
        children.append(
            subprocess.Popen(
                command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True, **options
            )
        )
        return children[-1]

    yield process
    for child in children:
        if child.poll() is None:
            os.killpg(child.pid, signal.SIGKILL)
        child.wait()


def wait_for(condition):
    for _ in range(5000):
        if condition():
            return
        time.sleep(0.02)
    raise TimeoutError


def finished(folder):
    """Return the lines of a batch's journal."""
    journal = folder / "finished.jsonl"
    return journal.read_text().splitlines() if journal.exists() else []


@pytest.fixture
def table(undisturbed):
    return pd.read_csv(undisturbed / "sites.csv").set_index("site")


def test_a_bad_site_loses_nothing_else(undisturbed, table):
    assert table["converged"].sum() == 9 and "goat" in table["error"]["bad"]
    assert list(table["R0_median"][1:9]) == pytest.approx([1 / (1 - 0.08 * n) for n in range(1, 9)], rel=0.03)
    assert "Warnings by site" in (undisturbed / "report.html").read_text()


def test_the_table_starts_with_r0_and_whether_it_can_be_used(table):
    assert list(table.columns[:5]) == ["R0_median", "R0_low", "R0_high", "converged", "error"]


def test_a_site_with_no_positive_host_is_probably_free(table):
    assert table["probability_free"]["v0"] > 0.9


def test_the_table_names_the_file_of_each_sites_draws(undisturbed, table):
    with xr.open_dataset(undisturbed / table["draws_file"]["v4"], group="posterior") as draws:
        assert float(draws["R0"].sel(site="v4").median()) == pytest.approx(table["R0_median"]["v4"], rel=1e-3)
    assert pd.isna(table["draws_file"]["bad"])


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(files, undisturbed, start, tmp_path):
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    record = tmp_path / "scheduler.json"
    start("distributed.cli.dask_scheduler", *loopback, "--port", 0, "--scheduler-file", record)
    wait_for(lambda: record.exists() and record.read_text().endswith("}"))
    address = json.loads(record.read_text())["address"]
    workers = [
        start("distributed.cli.dask_worker", address, *loopback, "--nthreads", 1, "--no-nanny", cwd=tmp_path)
        for _ in range(2)
    ]
    # The paths are relative to a folder that the workers are not in.
    command = start(
        "wormfit", "batch", "m.toml", "s.csv", "--out", tmp_path / "out", "--scheduler", address, cwd=files[0].parent
    )
    wait_for(lambda: len(finished(tmp_path / "out")) >= 2)
    workers[0].kill()
    assert len(finished(tmp_path / "out")) < 10
    assert command.wait(240) == 3
    assert (tmp_path / "out" / "sites.csv").read_text() == (undisturbed / "sites.csv").read_text()
    inputs = files[0].with_name("school.toml")
    inputs.write_text(SCHOOL)
    assert wormfit.prcc(inputs, scheduler=address).equals(wormfit.prcc(inputs))


@pytest.mark.slow
def test_a_killed_command_resumes(files, undisturbed, start, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(files[0].parent)
    out, files = tmp_path / "out", ("m.toml", "s.csv")
    command = start("wormfit", "batch", *files, "--out", out, "--workers", 1)
    wait_for(lambda: len(finished(out)) >= 2)
    family = [psutil.Process(command.pid), *psutil.Process(command.pid).children(recursive=True)]
    listening = {link.laddr.ip for member in family for link in member.net_connections() if link.status == "LISTEN"}
    os.killpg(command.pid, signal.SIGKILL)
    command.wait()
    assert listening == {"127.0.0.1"} and not (out / "sites.csv").exists()
    kept = finished(out)
    with (out / "finished.jsonl").open("a") as journal:
        journal.write('{"site": "v8", "R0_med')

    refused = cli("batch", *files, "--out", out, "--workers", 0, "--seed", 2)
    assert refused.status == 2 and "other inputs" in refused.err
    assert cli("batch", *files, "--out", out, "--workers", 0).status == 3
    assert (out / "sites.csv").read_text() == (undisturbed / "sites.csv").read_text()
    assert finished(out)[: len(kept)] == kept and len(finished(out)) == 11


def test_sites_share_one_compilation(write, tmp_path):
    model, compiled = write("own.toml", SIS.replace("1/5", "1/7")), []

    def count(event, *_, **__):
        compiled.append(event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        wormfit.batch(model, write("a.csv", "site,n,positive\na,500,200\nb,30,0\n"), tmp_path / "a", workers=0)
        first = sum(compiled)
        wormfit.batch(model, write("b.csv", "site,n,positive\nc,900,90\nd,25,3\ne,9,0\n"), tmp_path / "b", workers=0)
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    assert sum(compiled) == first > 0


@pytest.mark.slow
def test_another_column_can_stand_for_the_sites(files, write, tmp_path):
    survey = write("s.csv", SURVEY.replace("goat", "sheep"))
    table = wormfit.batch(files[0], survey, tmp_path / "out", by="region", workers=0, set={"clustering": 0})
    assert list(table["site"]) == ["r0", "r1"] and table["R0_median"][1] == pytest.approx(1 / 0.68, rel=0.01)


def test_a_bad_row_flags_only_its_site(cli, write):
    survey = write("s.csv", "Village,n,positive\na,40,10\nb,40,50\nb,30,3\nc,x,1\n")
    done = cli("batch", write("m.toml", SIS), survey, "--out", "map", "--workers", 0, "--json", "--verbose")
    rows = {row["site"]: row for row in done.json}
    assert done.status == 3 and rows["a"]["converged"] and "site from 'Village'" in done.err
    assert "row 3" in rows["b"]["error"] and "row 5" in rows["c"]["error"] and rows["b"]["R0_median"] is None


def test_coordinates_are_read_for_the_map(write):
    rows = 'a,"9,5",36.2\na,"9,5",36.2\nb,0,0\nc,95,10\nd,null,3\ne,-3.25,-60\n'.replace("\n", ",40,{}\n")
    survey = write("s.csv", "site,Latitude,Longitude,n,positive\n" + rows.format(*range(6)))
    assert read_survey(survey, by_site=True).places == {"a": (9.5, 36.2), "e": (-3.25, -60.0)}
    assert "not used" not in read_survey(survey, by_site=True).reading
    assert "not used: 'Latitude' and 'Longitude'" in read_survey(survey).reading
