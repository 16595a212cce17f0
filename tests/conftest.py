"""Fixtures that all the tests share, and the hooks that let `make validate` be stopped and resumed."""

import gc
import hashlib
import json
import logging
import os
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["WORMFIT_PROGRESS"] = "0"

import wormfit
from wormfit.cli.main import execute

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@cache
def source_digest():
    """Return a hash of everything that could change the outcome of a test."""
    root = Path(__file__).parent.parent
    digest = hashlib.sha256(sys.version.encode())
    for folder in ("inference", "models", "data", "workflows", "tests"):
        for path in sorted((root / folder).rglob("*")):
            if path.is_file() and "__pycache__" not in path.parts:
                digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    digest.update((root / "constraints.txt").read_bytes())
    return digest.hexdigest()


def validation_cache_key(item):
    """Return the key in pytest's cache under which a long check's pass is kept, or None for any other test."""
    if item.get_closest_marker("validate") and hasattr(item.config, "cache"):
        return f"validated/{hashlib.sha256(item.nodeid.encode()).hexdigest()[:20]}"
    return None


def pytest_runtest_setup(item):
    """Skip a long check that has already passed on this source."""
    key = validation_cache_key(item)
    last_pass = item.config.cache.get(key, None) if key else None
    if last_pass and last_pass["source"] == source_digest():
        pytest.skip(f"it passed on this source in {last_pass['seconds']:.0f} s\n{last_pass['printed']}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Record the pass of a long check."""
    report = yield
    key = validation_cache_key(item)
    if key and report.when == "call" and report.passed:
        item.config.cache.set(key, {"source": source_digest(), "seconds": report.duration, "printed": report.capstdout})
    return report


@pytest.fixture(scope="module", autouse=True)
def freeze_surviving_objects():
    """After each test file, freeze JAX's millions of objects, which every later garbage collection would scan again."""
    yield
    gc.collect()
    gc.freeze()


class RecordCollector(logging.Handler):
    """A logging handler that keeps its records in a list."""

    def __init__(self):
        super().__init__()
        self.records = []

    def emit(self, record):
        self.records.append(record)


@pytest.fixture(scope="session", autouse=True)
def crash_log():
    """The log records of steps that crashed after sampling."""
    logger = logging.getLogger("wormfit.crashes")
    logger.setLevel(logging.DEBUG)
    collector = RecordCollector()
    logger.addHandler(collector)
    return collector.records


@pytest.fixture(autouse=True)
def crashes(crash_log):
    """Fail any test in which a step after sampling crashed. A test that plants a crash clears this list."""
    yield crash_log
    errors = [record.exc_info[1] for record in crash_log]
    crash_log.clear()
    if errors:
        raise errors[0]


@dataclass
class Outcome:
    """A command's exit status, standard output and standard error."""

    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """A function that runs a command in this process, from an empty folder, and returns its `Outcome`."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        status = execute([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def write(tmp_path):
    """A function that writes text or bytes to a file in the test's folder, and returns its path."""

    def write_file(name, content):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file


@pytest.fixture(scope="session")
def study_folder(tmp_path_factory):
    """A function that returns the run folder of a bundled study, which is fitted only once in a session."""
    folders = {}

    def folder(name):
        if name not in folders:
            path = tmp_path_factory.mktemp("runs") / name
            wormfit.run(name, out=path)
            folders[name] = path
        return folders[name]

    return folder
