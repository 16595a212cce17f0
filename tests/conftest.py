import gc
import json
import os
from dataclasses import dataclass

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["WORMFIT_PROGRESS"] = "0"

import wormfit
from wormfit.cli.main import execute

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def short_collections():
    """JAX keeps millions of objects, which every later collection of garbage would look through again."""
    yield
    gc.collect()
    gc.freeze()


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
