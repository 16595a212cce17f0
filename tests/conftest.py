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
    root, digest = Path(__file__).parent.parent, hashlib.sha256(sys.version.encode())
    for folder in ("inference", "models", "data", "workflows", "tests"):
        for path in sorted(x for x in (root / folder).rglob("*") if x.is_file() and "__pycache__" not in x.parts):
            digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    digest.update((root / "constraints.txt").read_bytes())
    return digest.hexdigest()


def kept_as(item):
    """Where a long check's pass is kept, so that `make validate` can be stopped and resumed."""
    if item.get_closest_marker("validate") and hasattr(item.config, "cache"):
        return f"validated/{hashlib.sha256(item.nodeid.encode()).hexdigest()[:20]}"
    return None


def pytest_runtest_setup(item):
    if (key := kept_as(item)) and (kept := item.config.cache.get(key, {})).get("source") == source_digest():
        pytest.skip(f"it passed on this source in {kept['seconds']:.0f} s\n{kept['printed']}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.when == "call" and report.passed and (key := kept_as(item)):
        item.config.cache.set(key, {"source": source_digest(), "seconds": report.duration, "printed": report.capstdout})
    return report


@pytest.fixture(scope="module", autouse=True)
def short_collections():
    """JAX keeps millions of objects, which every later collection of garbage would look through again."""
    yield
    gc.collect()
    gc.freeze()


class Collector(logging.Handler):
    def __init__(self):
        super().__init__()
        self.records = []

    def emit(self, record):
        self.records.append(record)


@pytest.fixture(scope="session", autouse=True)
def crash_log():
    logger = logging.getLogger("wormfit.crashes")
    logger.setLevel(logging.DEBUG)
    logger.addHandler(collector := Collector())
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
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        status = execute([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def write(tmp_path):
    def write_file(name, content):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file


@pytest.fixture(scope="session")
def study_folder(tmp_path_factory):
    """The run folder of a bundled study, fitted once."""
    folders = {}

    def folder(name):
        if name not in folders:
            path = tmp_path_factory.mktemp("runs") / name
            wormfit.run(name, out=path)
            folders[name] = path
        return folders[name]

    return folder
