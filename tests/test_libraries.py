"""wormfit in a user's process: its dependencies, their settings of those libraries, threads, folders and logs."""

import os
import re
import subprocess
import sys
import threading
import tomllib
from contextlib import ExitStack
from importlib.metadata import packages_distributions
from itertools import chain
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from threadpoolctl import threadpool_info, threadpool_limits

import wormfit
from examples import ROOT, SIS
from wormfit import cluster
from wormfit.bayes.sampling import nuts
from wormfit.dynamics import xla
from wormfit.store.folders import Folder

pytestmark = pytest.mark.filterwarnings("ignore::wormfit.WormfitWarning")
NOTES = Folder("note", lambda folder: (folder / "a").exists(), frozenset("abc"))


def run_python(script, *arguments, **variables):
    """Run a script in a new process with these environment variables, and with none of our own cache settings."""
    inherited = {name: value for name, value in os.environ.items() if name not in ("XDG_CACHE_HOME", "PYTENSOR_FLAGS")}
    command = [sys.executable, "-c", script, *map(str, arguments)]
    process = subprocess.run(command, capture_output=True, text=True, env=inherited | variables, timeout=300)
    assert process.returncode == 0, process.stderr
    return process


def declared_versions():
    """Return the version specifier of each dependency in pyproject.toml, optional or not."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    requirements = map(Requirement, chain(project["dependencies"], *project["optional-dependencies"].values()))
    return {canonicalize_name(requirement.name): str(requirement.specifier) for requirement in requirements}


def test_every_import_is_declared():
    source = "\n".join(path.read_text() for path in (ROOT / "inference").rglob("*.py"))
    imported = set(re.findall(r"^ *(?:import|from(?= \S+ import )) (\w+)", source, re.MULTILINE))
    declared = declared_versions()
    providers = packages_distributions()
    parts_of_others = {"distributed", "pydantic_core"}  # Dask and Pydantic each pin the version of theirs
    for module in imported - {"wormfit", *parts_of_others, *sys.stdlib_module_names}:
        assert declared.keys() & map(canonicalize_name, providers.get(module, [module])), module


@pytest.mark.parametrize("library", ["nutpie", "pytensor"])
def test_libraries_whose_private_parts_we_use_have_an_upper_bound(library):
    assert "<" in declared_versions()[library]


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "has_home"), [("float32", False), ("float32", True), ("float64", False)])
def test_a_fit_works_with_single_precision_or_no_home(precision, has_home, write, tmp_path):
    script = """
import sys, jax, pandas, wormfit
run = wormfit.fit(sys.argv[1], pandas.DataFrame({"examined": [4000], "positive": [2000]}), draws=300, tune=200)
import pytensor
print(run.summary["R0"]["all"]["median"], pytensor.config.floatX, jax.numpy.ones(1).dtype)
"""
    home = tmp_path if has_home else write("file", "") / "home"
    printed = run_python(
        script, write("m.toml", SIS), PYTENSOR_FLAGS=f"floatX={precision}", HOME=str(home)
    ).stdout.split()
    assert float(printed[0]) == pytest.approx(2, rel=0.01)
    assert printed[1:] == [precision, "float32"]


@pytest.mark.slow
def test_the_cache_holds_only_our_programs_and_recovers_from_damage(tmp_path):
    script = """
import jax
from wormfit.dynamics.xla import engine

def compile(name):
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    def function(x):
        return 2 * x
    function.__name__ = name
    jax.jit(function)(1.0)

compile("before")
with engine():
    compile("ours")
compile("after")
"""
    run_python(script, XDG_CACHE_HOME=str(tmp_path))
    (entry,) = (tmp_path / "wormfit" / "jax").glob("*-cache")
    assert "ours" in entry.name
    entry.write_bytes(entry.read_bytes()[:100])
    assert "Error reading" not in run_python(script, XDG_CACHE_HOME=str(tmp_path)).stderr
    assert entry.stat().st_size > 100


def test_questions_about_a_model_import_no_library_for_fits_or_figures():
    script = """
import sys, wormfit, wormfit.report.plan_tables
wormfit.r0, wormfit.scenarios, wormfit.rounds, wormfit.threshold
print(*sys.modules)
"""
    unused = {"arviz", "dask", "matplotlib", "numba", "pymc", "scipy.signal", "scipy.stats", "xarray"}
    assert unused & set(run_python(script).stdout.split()) == set()


def test_the_python_api_computes_on_the_cpu():
    """A second CPU device stands in for the user's GPU."""
    script = """
import jax
from wormfit.dynamics.xla import engine
jax.config.update("jax_default_device", jax.devices()[1])
with engine():
    print(jax.numpy.ones(1).device.id)
print(jax.numpy.ones(1).device.id)
"""
    assert run_python(script, JAX_NUM_CPU_DEVICES="2").stdout.split() == ["0", "1"]


def test_blas_has_one_thread_while_we_work_and_the_users_number_after():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    if not threads():
        pytest.skip("this BLAS has no number of threads to set")
    with threadpool_limits(2, "blas"):
        with xla.engine():
            with xla.engine():
                pass
            assert threads() == {1}
        assert threads() == {2}


def test_workers_keep_dasks_limits_on_threads():
    before = dict(os.environ)
    with cluster.connect(1, None) as spread:
        limits = dict(spread(os.getenv, [("OMP_NUM_THREADS",), ("MKL_NUM_THREADS",)]))
    assert limits == {0: "1", 1: "1"}
    assert dict(os.environ) == before


def test_the_xla_workaround_is_only_for_versions_that_we_know():
    assert "small_while_loop" in xla.xla_flags("--mine", (0, 10, 2))
    assert xla.xla_flags("--mine", (0, 99, 0)) == "--mine"


def test_the_xla_workaround_can_be_switched_off(monkeypatch):
    monkeypatch.setenv("WORMFIT_PLAIN", "1")
    assert xla.xla_flags("", (0, 10, 2)) == ""


def test_sampling_works_without_the_nutpie_workaround(monkeypatch):
    monkeypatch.setattr(nuts.ctypes, "pythonapi", None)
    points = nuts.sample(lambda x: (-float(x @ x) / 2, -x), np.ones((1, 3)), nuts.Settings(1000, 100, 2, 0.9), 1, 2)[0]
    assert points.std() == pytest.approx(1, abs=0.05)


def test_a_folder_that_exists_is_filled_and_not_replaced(tmp_path):
    folder = tmp_path / "mounted"
    (folder / "lost+found").mkdir(parents=True)
    inode = folder.stat().st_ino
    for names in ("ab", "ac"):
        with NOTES.writing(folder, force=True) as staging:
            for name in names:
                (staging / name).write_text(names)
    assert folder.stat().st_ino == inode
    assert (folder / "a").read_text() == "ac"
    assert sorted(path.name for path in folder.iterdir()) == [".wormfit-files.json", "a", "c", "lost+found"]


def test_an_empty_working_folder_is_filled(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with NOTES.writing(".", force=False) as staging:
        (staging / "a").write_text("new")
    assert sorted(Path().iterdir()) == [Path(".wormfit-files.json"), Path("a")]


def test_a_folder_that_holds_the_working_folder_is_not_replaced(tmp_path, monkeypatch):
    with NOTES.writing(tmp_path, force=False) as staging:
        (staging / "a").write_text("new")
    (tmp_path / "b").mkdir()
    monkeypatch.chdir(tmp_path / "b")
    with pytest.raises(wormfit.InputError, match="contains the one that you are working in"):
        NOTES.check("..", force=True)


@pytest.mark.parametrize("failing", range(4))
def test_a_failed_move_leaves_the_earlier_folder_whole(failing, tmp_path, monkeypatch):
    folder = tmp_path / "out"
    folder.mkdir()
    for name in ("a", "b", "mine"):
        (folder / name).write_text("old")
    rename = Path.rename
    calls = iter(range(99))

    def rename_or_fail(source, target):
        if next(calls) == failing:
            raise OSError("no")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", rename_or_fail)
    with pytest.raises(wormfit.InputError), NOTES.writing(folder, force=True) as staging:
        for name in "ac":
            (staging / name).write_text("new")
    assert {path.name: path.read_text() for path in folder.iterdir()} == dict.fromkeys(("a", "b", "mine"), "old")


@pytest.mark.slow
def test_pymcs_own_sampler_gives_the_same_posterior(write):
    import jax
    import pymc as pm

    run = wormfit.fit(write("m.toml", SIS), pd.DataFrame({"examined": [400], "positive": [200]}))
    with ExitStack() as stack:
        stack.callback(jax.config.update, "jax_enable_x64", False)
        trace = pm.sample(500, tune=300, chains=1, model=run.pymc_model(), random_seed=1, progressbar=False)
    theirs = trace["posterior"]["R0"].values
    ours = run.posterior["posterior"]["R0"].values
    assert (theirs.mean(), theirs.std()) == pytest.approx((ours.mean(), ours.std()), rel=0.01, abs=0.02)


def test_ctrl_c_does_not_wait_for_batches_that_have_begun(monkeypatch):
    monkeypatch.setattr(xla, "cores", lambda: 2)
    begun, released, ended = threading.Event(), threading.Event(), threading.Event()

    def work(batch):
        if batch[0] == 1:
            begun.wait(30)
            raise KeyboardInterrupt
        if batch[0] == 2:
            begun.set()
            released.wait(30)
            ended.set()
        return batch

    with pytest.raises(KeyboardInterrupt):
        xla.in_batches(work, np.arange(3), 1, "")
    assert begun.is_set()
    assert not ended.is_set()
    released.set()


@pytest.mark.parametrize("count", [1, 3, 4, 9])
def test_rows_that_pad_a_batch_are_not_computed(count):
    computed = []

    def square(row):
        jax.debug.callback(lambda value: computed.append(int(value)), row)
        return row**2

    values = np.arange(count) // 2 + 2  # equal points are still each computed
    compiled = jax.jit(lambda many: xla.in_turn(square, *many))
    squares = xla.in_batches(compiled, (np.arange(count), values), 4, "")
    jax.effects_barrier()
    assert squares.tolist() == (values**2).tolist()
    assert sorted(computed) == values.tolist()
