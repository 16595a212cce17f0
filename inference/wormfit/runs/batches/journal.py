"""A batch's folder: who may write in it, which inputs began it, and the sites that are finished."""

import hashlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from wormfit.errors import bad
from wormfit.report.text import json_text
from wormfit.runs.inputs import Inputs
from wormfit.runs.results.summary import versions
from wormfit.runs.storage import upgrades
from wormfit.runs.storage.folders import BATCH, explained
from wormfit.spec.files import FORMAT, PathLike
from wormfit.spec.study import Study
from wormfit.surveys.others.history import as_columns
from wormfit.surveys.survey import records

FINISHED = "finished.jsonl"
KEPT = "The finished sites are kept: run the command again to resume."


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()


@contextmanager
def locked(out: PathLike) -> Iterator[Path]:
    """The system holds the lock, and so lets go of it however the process ends."""
    folder = BATCH.check(out, force=True)
    is_new, lock = not folder.exists(), FileLock(folder / ".wormfit-lock")
    with explained(out):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            remedy = "Wait for it to end, or name another folder."
            raise bad(str(out), "another batch is already running in this folder.", remedy) from None
    try:
        yield folder
    finally:
        lock.release()
        if is_new and not BATCH.is_one(folder):  # it never began
            with suppress(OSError):
                Path(lock.lock_file).unlink(missing_ok=True)
                folder.rmdir()


def _in_use(study: Study) -> Mapping[str, Any]:
    """The model's document, less any event or `reach` that nothing uses, as bundled models have gained some."""
    model = study.model
    if not model.events or model.attendance.names:
        return model.document
    if study.history is not None or model.rounds:
        events = model.document["events"].items()
        return {
            **model.document,
            "events": {x: {key: own[key] for key in own if key not in ("reach", "cost")} for x, own in events},
        }
    spare = set(model.event_parameters) - set(model.dynamic_parameters)
    parameters = {name: entry for name, entry in model.document["parameters"].items() if name not in spare}
    return {key: value for key, value in model.document.items() if key != "events"} | {"parameters": parameters}


def _marks(inputs: Inputs, revision: int) -> dict[str, str]:
    study = inputs.study
    settings = {
        key: value
        for key, value in study.document.items()
        if key not in ("model", "surveys", "history", "site_values", "scenarios")
    }
    survey = digest(records(inputs.rows))
    if history := inputs.history:
        survey = digest([survey, as_columns(history.rows if revision == 1 else history.rounds)])
    if study.site_values:
        survey = digest([survey, study.site_values])
    sampler = {**vars(study.sampler), "seed": inputs.seed}
    return {"model": digest(_in_use(study)), "survey": survey, "settings": digest([settings, sampler])}


def begin(inputs: Inputs, folder: Path, force: bool) -> dict[str, dict[str, Any]]:
    """Start the batch, or take up the one that these same inputs began. It gives the sites that are finished."""
    if force or not BATCH.is_one(folder):
        record = {"format": FORMAT, "revision": upgrades.REVISION, "inputs": _marks(inputs, upgrades.REVISION)}
        record |= {"model": inputs.study.model.name, "seed": inputs.seed, "versions": versions()}
        with BATCH.writing(folder, force) as staging:
            (staging / "batch.json").write_text(json_text(record), encoding="utf-8")
        return {}
    earlier = json.loads((folder / "batch.json").read_text(encoding="utf-8"))
    marks = _marks(inputs, earlier.get("revision", 1))
    if changed := [name for name, mark in marks.items() if earlier["inputs"].get(name) != mark]:
        problem = f"this batch was begun with other inputs: its {' and '.join(changed)} differ."
        remedy = "Give the same inputs to resume it, name a new folder, or start again with --force."
        raise bad(str(folder), problem, remedy)
    return entries(folder / FINISHED)


def each_entry(path: Path) -> Iterator[dict[str, Any]]:
    if not path.exists():
        return
    with path.open("rb") as lines:
        for line in lines:
            with suppress(ValueError):  # a kill may have cut the last line short, and that site is done again
                yield json.loads(line)


def entries(path: Path) -> dict[str, dict[str, Any]]:
    """By site."""
    return {entry["site"]: entry for entry in each_entry(path)}


@contextmanager
def keeping(path: Path) -> Iterator[Callable[[Mapping[str, Any]], None]]:
    """Yield a function that puts one site's result on the disk."""
    with explained(path.parent, KEPT):
        path.parent.mkdir(exist_ok=True)
        journal = path.open("a+b", buffering=0)

    def keep(entry: Mapping[str, Any]) -> None:
        with explained(path.parent, KEPT):
            journal.seek(max(journal.seek(0, os.SEEK_END) - 1, 0))
            line = (b"" if journal.read(1) in (b"", b"\n") else b"\n") + json.dumps(entry).encode() + b"\n"
            while line:
                line = line[journal.write(line) :]
            os.fsync(journal.fileno())

    with journal:
        yield keep
