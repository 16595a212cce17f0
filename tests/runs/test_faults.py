"""Under a full disk, an interruption, a second writer or a failing cluster, nothing is lost and nothing hangs."""

import errno
import os
import pickle
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

import distributed
import pytest

import wormfit
from examples import SIS
from wormfit import cluster
from wormfit.runs.results import derived
from wormfit.store.batches import journal

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
STORED = Path(__file__).parent / "format-1"
FIT = ("fit", "m.toml", "s.csv", "--draws", 600, "--tune", 200, "--chains", 2)


@pytest.fixture
def files(write):
    write("m.toml", SIS)
    write("s.csv", "site,n,positive\na,100,50\nb,100,20\n")


@pytest.mark.slow
def test_a_write_that_the_system_refuses_is_no_crash(tmp_path):
    script = """
import resource, sys, wormfit
run = wormfit.load(sys.argv[1])
from wormfit.report.pages.page import Page
Page.write = lambda *_: 1 / 0
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
try:
    run.save(sys.argv[2])
except wormfit.InputError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script, STORED / "run", tmp_path / "out"], capture_output=True)
    assert done.returncode == 0 and b"Make room on the disk" in done.stdout and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_draws_outlive_a_full_disk_and_an_interruption(files, cli, tmp_path, monkeypatch):
    whole = wormfit.fit("m.toml", "s.csv", draws=600, tune=200, chains=2).summary
    write_bytes = Path.write_bytes

    def full(path, content):
        if "spare" not in path.parts:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write_bytes(path, content)

    (tmp_path / "spare").mkdir()
    with monkeypatch.context() as patch:
        patch.setattr("tempfile.tempdir", str(tmp_path / "spare"))
        patch.setattr(Path, "write_bytes", full)
        refused = cli(*FIT, "--out", "run")
    assert refused.status == 2 and "No space left" in refused.err
    assert sorted(x.name for x in tmp_path.iterdir()) == ["m.toml", "s.csv", "spare"]

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("wormfit.bayes.fit.fit", pytest.fail)
    with monkeypatch.context() as patch:
        patch.setattr(derived, "derived_draws", interrupt)
        assert cli(*shlex.split(re.search("wormfit (run .*)", refused.err)[1])).status == 130
    assert "stopped before its checks" in cli("report", "run").err
    assert cli(*FIT, "--seed", 2, "--out", "run").status == 2
    done = cli(*FIT, "--out", "run", "--json", "--verbose")
    assert "goes on from the draws" in done.err and (tmp_path / "run" / "report.html").exists()
    for key in ("R0", "warnings", "checks", "elasticities", "diagnostics"):
        assert done.json[key] == whole[key]


@pytest.mark.slow
def test_a_second_batch_is_refused_until_the_first_is_dead(files, cli, tmp_path):
    script = "import time\nfrom wormfit.store.folders import BATCH\n"
    script += "with BATCH.locked('out'): print(flush=True); time.sleep(99)"
    command = ("batch", "m.toml", "s.csv", "--out", "out", "--workers", 0)
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as first:
        first.stdout.readline()
        refusals = [cli(*command), cli(*command, "--force")]
        first.kill()
    assert all(each.status == 2 and "is already running" in each.err for each in refusals)
    assert cli(*command).status == 0


def test_a_batch_on_a_full_disk_resumes(files, cli, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(journal.os, "fsync", full)
        refused = cli("batch", "m.toml", "s.csv", "--out", "out", "--workers", 0)
    assert refused.status == 2 and "run the command again" in refused.err
    assert cli("batch", "m.toml", "s.csv", "--out", "out", "--workers", 0).status == 0


@pytest.fixture
def local(monkeypatch):
    """Two workers on loopback, in this process."""
    monkeypatch.setattr(cluster, "_SECONDS_WITHOUT_WORKERS", 2)
    monkeypatch.setattr(cluster, "_SECONDS_BETWEEN_LOOKS", 0.2)
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}, "memory_limit": 0}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as started:
        yield started


def pause(started, workers):
    """Pause workers, as Dask does when they run short of memory."""

    async def change():
        for worker in workers:
            worker.status = distributed.Status.paused

    started.sync(change)


def test_the_tasks_of_a_paused_worker_go_to_another(local):
    with cluster.connect(None, local.scheduler_address) as executor:
        results = executor(time.sleep, [(0.05,)] * 30)
        first, _ = next(results)
        pause(local, list(local.workers.values())[:1])
        assert sorted([first, *(index for index, _ in results)]) == list(range(30))


@pytest.mark.parametrize(("fault", "message"), [("paused", "paused for lack of memory"), ("lost", "is gone")])
def test_a_cluster_with_no_working_worker_does_not_hang(fault, message, local):
    with cluster.connect(None, local.scheduler_address) as executor:
        results = executor(time.sleep, [(0.05,)] * 30)
        next(results)
        if fault == "lost":
            local.scale(0)
        else:
            pause(local, list(local.workers.values()))
        with pytest.raises(wormfit.SolveError, match=message):
            list(results)


@pytest.mark.parametrize(("quota", "gigabytes", "workers"), [(3, 64, 3), (64, 4, 3), (8, 1, 1)])
def test_the_default_number_of_workers_fits_a_container(quota, gigabytes, workers, monkeypatch):
    monkeypatch.setattr("dask.system.cpu_count", lambda: quota)
    monkeypatch.setattr("distributed.system.memory_limit", lambda: gigabytes * 2**30)
    assert cluster.default_workers() == workers


@pytest.mark.parametrize("name", [name for name in wormfit.__all__ if name.islower()])
def test_a_misspelt_keyword_is_named_before_any_work(name):
    with pytest.raises(wormfit.InputError, match=f"{name}: unknown keyword 'colums'") as caught:
        getattr(wormfit, name)(colums={})
    assert isinstance(caught.value, TypeError) and pickle.loads(pickle.dumps(getattr(wormfit, name)))
    assert ("Did you mean 'columns'" in str(caught.value)) == (name in ("fit", "batch", "check", "prcc", "predict"))
