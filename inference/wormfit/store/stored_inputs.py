"""The folder `inputs` of a run or a batch, whose files alone repeat it."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import tomli_w

from wormfit.errors import InputError, bad
from wormfit.observations.row import Row
from wormfit.runs.inputs import Inputs, of_study, revision_of
from wormfit.serialise import csv_text, json_text
from wormfit.spec import files
from wormfit.store.folders import RUN, holds_json
from wormfit.surveys.others import site_values
from wormfit.surveys.others.history import as_columns
from wormfit.surveys.survey import tidy_columns


def texts(inputs: Inputs, rows: Sequence[Row]) -> dict[str, str]:
    """These files stand alone, whatever later happens to those that they came from."""
    study, sampler = inputs.study, {**vars(inputs.study.sampler), "seed": inputs.seed}
    document = {
        "format": files.FORMAT,
        **study.document,
        "title": study.title,
        "model": "model.toml",
        "surveys": ["survey.csv"],
    }
    document["sampler"] = {name: value for name, value in sampler.items() if value is not None}
    document |= {} if study.hold_out is None else {"hold_out": study.hold_out}
    if study.villages:
        sites = {row.site for row in rows}
        document["villages"] = {site: count for site, count in study.villages.items() if site in sites}
    found = {}
    if study.site_values:
        document["site_values"] = "site-values.csv"
        found["site-values.csv"] = csv_text(pd.DataFrame(site_values.as_columns(study.site_values), dtype=object))
    if study.history:
        document["history"] = "history.csv"
        found["history.csv"] = csv_text(pd.DataFrame(as_columns(study.history), dtype=object))
    elif study.history is not None:  # it held no round, and only chose the start
        document = {"start": "settled", **{key: value for key, value in document.items() if key != "history"}}
    return found | {
        "study.toml": tomli_w.dumps(document),
        "model.toml": tomli_w.dumps({"format": files.FORMAT, **study.model.document, "title": study.model.title}),
        "survey.csv": csv_text(pd.DataFrame(tidy_columns(rows), dtype=object)),
    }


class Originals(NamedTuple):
    """The files that a fit was made from. They may hold personal data, so they are copied only on request."""

    records: list[dict[str, str]]  # the name and SHA-256 of each
    contents: dict[str, bytes]  # by the name of its copy; of a stored folder, only those that it kept

    def kept(self, is_wanted: bool) -> "Originals":
        return self if is_wanted else Originals(self.records, {})


def originals_of(inputs: Inputs) -> Originals:
    tables = *inputs.surveys, inputs.history, inputs.sites
    originals = [*inputs.study.originals, *(table.original for table in tables if table and table.original)]
    names = (re.sub(r"[^\w.-]", "_", original.name)[-60:] for original in originals)
    return Originals(
        [_record(original.name, original.content) for original in originals],
        {f"{number}-{name}": x.content for number, (name, x) in enumerate(zip(names, originals, strict=True), 1)},
    )


def _record(name: str, content: bytes) -> dict[str, str]:
    return {"name": name, "sha256": hashlib.sha256(content).hexdigest()}


def stored_originals(folder: Path) -> Originals:
    """Return those of a saved run. One of an earlier release has copies of them all, and no records."""
    paths = sorted(path for path in (folder / "inputs" / "original").glob("[0-9]*-*") if path.is_file())
    contents, record = {path.name: path.read_bytes() for path in paths}, folder / "inputs" / "run.json"
    if not holds_json(record, "originals"):
        return Originals([_record(name.partition("-")[2], content) for name, content in contents.items()], contents)
    records = json.loads(record.read_text(encoding="utf-8"))["originals"]
    hashes = {each["sha256"] for each in records}
    return Originals(records, {name: x for name, x in contents.items() if _record(name, x)["sha256"] in hashes})


def write(
    inputs: Inputs, rows: Sequence[Row], originals: Originals, record: tuple[str, Mapping[str, object]], folder: Path
) -> None:
    """Write the inputs in a new folder, with a `record` of whatever else is known: its file's name, and its entries."""
    folder.mkdir()
    record_name, entries = record
    recorded = {record_name: json_text({**entries, "originals": originals.records})}
    for name, text in (texts(inputs, rows) | recorded).items():
        (folder / name).write_text(text, encoding="utf-8")
    for name, content in originals.contents.items():
        (folder / "original").mkdir(exist_ok=True)
        (folder / "original" / name).write_bytes(content)


def of_run(folder: Path) -> Inputs:
    """Return the inputs of a saved run."""
    if not RUN.is_one(folder):
        raise bad(
            str(folder), "this is not a run folder.", "Give the folder that `wormfit run` or `wormfit fit` wrote."
        )
    try:
        return replace(of_study(folder, {}), revision=revision_of(folder))
    except InputError as error:
        raise InputError(*(x._replace(where=f"{folder / 'inputs'}: {x.where}") for x in error.faults)) from None


def of_batch(folder: Path) -> Inputs:
    """Return the inputs that a batch has stored."""
    revision = json.loads((folder / "batch.json").read_text(encoding="utf-8")).get("revision", 1)
    return replace(of_study(folder / "inputs" / "study.toml", {}, revision=revision), revision=revision)
