"""The subfolder `inputs` of a run or a batch: a study, a model and tidy tables, which alone repeat the fit.

Stored inputs are read by the rules of the revision that they were fitted with. `read_study` is the one place that
applies those upgrades, so the rest of wormfit sees only today's meanings.
"""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from wormfit.assembly.inputs import REVISION, Inputs, TableSource
from wormfit.assembly.tables import read_study_tables
from wormfit.errors import InputError, bad
from wormfit.geography.areas import AREA
from wormfit.geography.stored import areas_text
from wormfit.observations.row import Row
from wormfit.serialise import csv_text, json_text
from wormfit.spec import files
from wormfit.spec.model_file import Settings
from wormfit.spec.study_file import load_study
from wormfit.store import upgrades
from wormfit.store.folders import RUN, probe_json
from wormfit.store.originals import Originals
from wormfit.surveys.others import site_values
from wormfit.surveys.others.history import as_columns
from wormfit.surveys.survey import tidy_columns


def file_texts(inputs: Inputs, rows: Sequence[Row]) -> dict[str, str]:
    """Return the text of each input file, by its name. These stand alone, whatever happens to the user's files."""
    study = inputs.study
    sampler = {**vars(study.sampler), "seed": inputs.seed}
    document = {
        "format": files.FORMAT,
        **study.document,
        "title": study.title,
        "model": "model.toml",
        "surveys": ["survey.csv"],
        "sampler": {name: value for name, value in sampler.items() if value is not None},
    }
    if study.hold_out is not None:
        document["hold_out"] = study.hold_out
    if study.villages:
        sites = {row.site for row in rows}
        document["villages"] = {site: count for site, count in study.villages.items() if site in sites}
    tables = {}
    columns = site_values.as_columns(study.site_values) if study.site_values else {}
    if study.areas:
        document["areas"] = {"stored": "areas.geojson"}
        tables["areas.geojson"] = areas_text(study.areas)
        del columns[AREA]
    if len(columns) > 1:
        document["site_values"] = "site-values.csv"
        tables["site-values.csv"] = csv_text(pd.DataFrame(columns, dtype=object))
    else:  # any table that the study names was of areas
        document.pop("site_values", None)
    if study.history_elsewhere:
        document["history_elsewhere"] = "history-elsewhere.csv"
        tables["history-elsewhere.csv"] = csv_text(pd.DataFrame(as_columns(study.history_elsewhere), dtype=object))
    if study.history:
        document["history"] = "history.csv"
        tables["history.csv"] = csv_text(pd.DataFrame(as_columns(study.history), dtype=object))
    elif study.history is not None:  # the history held no round, and its only effect was to choose the start
        document = {"start": "settled", **{key: value for key, value in document.items() if key != "history"}}
    return tables | {
        "study.toml": tomli_w.dumps(document),
        "model.toml": tomli_w.dumps({"format": files.FORMAT, **study.model.document, "title": study.model.title}),
        "survey.csv": csv_text(pd.DataFrame(tidy_columns(rows), dtype=object)),
    }


def write(
    inputs: Inputs, rows: Sequence[Row], originals: Originals, record_path: Path, record: Mapping[str, object]
) -> None:
    """Create the subfolder that holds `record_path`, and write the inputs there with a record of what else is known."""
    folder = record_path.parent
    folder.mkdir()
    record_path.write_text(json_text({**record, "originals": originals.records}), encoding="utf-8")
    for name, text in file_texts(inputs, rows).items():
        (folder / name).write_text(text, encoding="utf-8")
    for name, content in originals.contents.items():
        (folder / "original").mkdir(exist_ok=True)
        (folder / "original" / name).write_bytes(content)


def read_study(
    path: Path,
    revision: int,
    settings: Settings | None = None,
    changes: Mapping[str, Any] | None = None,
    values: "TableSource | None" = None,
    by_site: bool = False,
    keep_empty_rounds: bool = False,
) -> Inputs:
    """Read a stored study.toml and its tables, with the meanings that they had at a revision.

    The other arguments are those of `runs.inputs.of_study` and `read_study_tables`. The result has today's revision,
    as befits a new fit of it.
    """
    model = upgrades.upgrade_model(path.with_name("model.toml"), revision)
    study = upgrades.upgrade_formulas(load_study(path, settings or {}, changes, model), revision)
    inputs = read_study_tables(study, values, by_site, is_stored=True, keep_empty_rounds=keep_empty_rounds)
    inputs = replace(inputs, study=upgrades.upgrade_study(inputs.study, inputs.rows, revision))
    return inputs.holding_out(study.hold_out)


def as_if_stored(inputs: Inputs) -> Inputs:
    """Return the inputs as they would be read back from a folder, so that they can be compared with a stored one's."""
    with tempfile.TemporaryDirectory() as scratch:
        for name, text in file_texts(inputs, inputs.rows).items():
            (Path(scratch) / name).write_text(text, encoding="utf-8")
        return read_study(Path(scratch) / "study.toml", REVISION)


def to_repeat(
    folder: Path,
    settings: Settings | None = None,
    changes: Mapping[str, Any] | None = None,
    values: "TableSource | None" = None,
    by_site: bool = False,
) -> Inputs:
    """Return the inputs of a saved run for a new fit, with any changes that the user gave."""
    revision = recorded_revision(folder / "inputs" / "run.json")
    path = folder / "inputs" / "study.toml"
    return read_study(path, revision, settings, changes, values, by_site, keep_empty_rounds=True)


def of_run(folder: Path) -> Inputs:
    """Return the inputs of a saved run, with the revision that it was fitted with."""
    if not RUN.is_one(folder):
        remedy = "Give the folder that `wormfit run` or `wormfit fit` wrote."
        raise bad(str(folder), "this is not a run folder.", remedy)
    try:
        return replace(to_repeat(folder), revision=recorded_revision(folder / "inputs" / "run.json"))
    except InputError as error:
        faults = (fault._replace(where=f"{folder / 'inputs'}: {fault.where}") for fault in error.faults)
        raise InputError(*faults) from None


def of_batch(folder: Path) -> Inputs:
    """Return the inputs that a batch has stored, with the revision that it was fitted with."""
    revision = recorded_revision(folder / "batch.json")
    return replace(read_study(folder / "inputs" / "study.toml", revision), revision=revision)


def batch_has_inputs(folder: Path) -> bool:
    """Return whether a batch has stored its inputs, which those of the first releases did not."""
    return (folder / "inputs" / "batch.json").exists()


def recorded_revision(record_path: Path) -> int:
    """Return the revision that a run.json or a batch.json names. A folder that names none has revision 1."""
    revision = probe_json(record_path, "revision")
    return revision if isinstance(revision, int) else 1


def holds_same_inputs(folder: Path, wanted: Mapping[str, str]) -> bool:
    """Return whether a folder's input files have exactly the `wanted` texts, as `file_texts` gives them."""
    paths = {name: folder / "inputs" / name for name in wanted}
    return all(path.exists() and path.read_text("utf-8") == wanted[name] for name, path in paths.items())
