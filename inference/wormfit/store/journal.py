"""A batch's journal: which inputs began it, and the sites that are finished."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from wormfit.errors import bad
from wormfit.runs.inputs import Inputs
from wormfit.runs.results.summary import versions
from wormfit.serialise import json_text
from wormfit.spec.files import FORMAT
from wormfit.store import batch_upgrades, marks, upgrades
from wormfit.store.folders import BATCH, explain_write_errors

FINISHED = "finished.jsonl"
KEPT = "The finished sites are kept: run the command again to resume."


def begin(inputs: Inputs, folder: Path, force: bool, may_reweight: bool) -> dict[str, dict[str, Any]]:
    """Start the batch, or take up one whose fits these inputs would repeat. Return the sites that are finished."""
    wanted = marks.of_fits(inputs, may_reweight)
    if force or not BATCH.is_one(folder):
        record = {"format": FORMAT, "revision": upgrades.REVISION, "inputs": wanted}
        record |= {"model": inputs.study.model.name, "seed": inputs.seed, "versions": versions()}
        with BATCH.writing(folder, force) as staging:
            (staging / "batch.json").write_text(json_text(record), encoding="utf-8")
        return {}
    record = json.loads((folder / "batch.json").read_text(encoding="utf-8"))
    revision = record.get("revision", 1)
    if revision < upgrades.REVISION:
        changed = batch_upgrades.changed_inputs(inputs, folder, record)
    else:
        changed = [name for name, mark in wanted.items() if record["inputs"].get(name) != mark]
    if changed:
        problem = f"this batch was begun with other inputs: its {' and '.join(changed)} differ, which changes the fits."
        remedy = "Give the same inputs to resume it, name a new folder, or start again with --force."
        raise bad(str(folder), problem, remedy)
    if revision < upgrades.REVISION:
        finished = batch_upgrades.of_sites(inputs, entries(folder / FINISHED), revision)
        record |= {"revision": upgrades.REVISION, "inputs": wanted}
        with BATCH.updating(folder, "", KEPT) as staging:
            (staging / FINISHED).write_text("".join(f"{json.dumps(x)}\n" for x in finished.values()), encoding="utf-8")
            (staging / "batch.json").write_text(json_text(record), encoding="utf-8")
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
    with explain_write_errors(path.parent, KEPT):
        path.parent.mkdir(exist_ok=True)
        journal = path.open("a+b", buffering=0)

    def keep(entry: Mapping[str, Any]) -> None:
        with explain_write_errors(path.parent, KEPT):
            journal.seek(max(journal.seek(0, os.SEEK_END) - 1, 0))
            line = (b"" if journal.read(1) in (b"", b"\n") else b"\n") + json.dumps(entry).encode() + b"\n"
            while line:
                line = line[journal.write(line) :]
            os.fsync(journal.fileno())

    with journal:
        yield keep
