"""The folder `inputs` of a run or a batch, whose files alone repeat it."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd
import tomli_w

from wormfit.bayes.model.problem import Problem
from wormfit.errors import bad
from wormfit.observations.row import Row
from wormfit.report.text import csv_text, json_text
from wormfit.runs.inputs import Inputs, of_study, revision_of
from wormfit.runs.storage.folders import RUN
from wormfit.spec import files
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


def write(inputs: Inputs, problem: Problem, versions: Mapping[str, str], folder: Path) -> None:
    record = {"format": files.FORMAT, "revision": inputs.revision, "seed": inputs.seed, "versions": versions}
    (folder / "original").mkdir(parents=True)
    for name, text in (texts(inputs, problem.given) | {"run.json": json_text(record)}).items():
        (folder / name).write_text(text, encoding="utf-8")
    tables = *inputs.surveys, inputs.history, inputs.sites
    originals = [*inputs.study.originals, *(x.original for x in tables if x and x.original)]
    for number, original in enumerate(originals, 1):
        name = re.sub(r"[^\w.-]", "_", re.sub(r"^\d+-", "", original.name))[-60:]
        (folder / "original" / f"{number}-{name}").write_bytes(original.content)


def stored(folder: Path) -> Inputs:
    """The inputs of a saved run, with the copies of the files that it was first made from."""
    if not RUN.is_one(folder):
        raise bad(
            str(folder), "this is not a run folder.", "Give the folder that `wormfit run` or `wormfit fit` wrote."
        )
    inputs = of_study(folder, {})
    originals: Sequence[Path] = sorted((folder / "inputs" / "original").glob("*"))
    study = replace(inputs.study, originals=tuple(files.Original(path.name, path.read_bytes()) for path in originals))
    return Inputs(
        study,
        tuple(replace(survey, original=None) for survey in inputs.surveys),
        inputs.history and replace(inputs.history, original=None),
        revision_of(folder),
        inputs.sites and replace(inputs.sites, original=None),
    )


def of_batch(folder: Path) -> Inputs:
    """Return the inputs that a batch has stored."""
    revision = json.loads((folder / "batch.json").read_text(encoding="utf-8")).get("revision", 1)
    return replace(of_study(folder / "inputs" / "study.toml", {}, revision=revision), revision=revision)
