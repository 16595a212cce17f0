"""The data files of a run's folder, written and read back.

    posterior.nc     the draws, in the groups that ArviZ reads
    summary.json     the estimates, checks and findings
    fitted.csv, prcc.csv, scenarios.csv, areas.csv
    inputs/          the study, the model and the tidy tables, with run.json

The report beside them is drawn by `report/`, from these alone.
"""

import io
import json
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

from wormfit.assembly.inputs import Inputs
from wormfit.errors import InputError, bad
from wormfit.report.results import PRCC_COLUMNS, Results
from wormfit.serialise import csv_text, json_text
from wormfit.spec.files import FORMAT
from wormfit.store import stored_findings, stored_inputs
from wormfit.store.folders import RUN
from wormfit.store.originals import Originals, stored_originals
from wormfit.surveys.notation.cell import unguarded
from wormfit.types import Summary

_PRCC_LABELS = ("output", "site", "design", "parameter")  # the columns of prcc.csv that hold text


class StoredRun(NamedTuple):
    """All that a run's folder holds."""

    inputs: Inputs
    results: Results
    originals: Originals


def write_files(staging: Path, run: StoredRun) -> None:
    """Write a run's data files in the empty folder that `RUN.writing` gave."""
    inputs, results, originals = run
    netcdf = io.BytesIO()  # HDF5 can crash the process when a write fails, so it writes to memory
    results.tree.to_netcdf(netcdf, engine="h5netcdf")
    (staging / "posterior.nc").write_bytes(netcdf.getvalue())
    texts = {f"{name}.csv": csv_text(table) for name, table in results.tables.items()}
    texts["summary.json"] = json_text(results.summary)
    for name, text in texts.items():
        (staging / name).write_text(text, encoding="utf-8")
    record = {"format": FORMAT, "revision": inputs.revision, "seed": inputs.seed}
    record_with_versions = {**record, "versions": results.summary["versions"]}
    stored_inputs.write(
        inputs,
        results.problem.observations.rows_as_given,
        originals,
        staging / "inputs" / "run.json",
        record_with_versions,
    )


def read_run(folder: Path) -> StoredRun:
    """Read a run's folder, of any release. The summary stays exactly as it was stored.

    Raises:
        InputError: If the folder is not a run, is damaged, or has a later format than this release reads.
    """
    try:
        summary = _read_summary(folder)
        inputs = stored_inputs.of_run(folder)
        originals = stored_originals(folder)
        with xr.open_datatree(folder / "posterior.nc", engine="h5netcdf") as opened:
            tree = opened.load()
        prcc = _read_prcc(folder / "prcc.csv")
    except InputError:
        raise
    except (OSError, ValueError) as error:
        remedy = f"Repeat it: wormfit run {folder} --out NEW"
        raise bad(str(folder), f"the run folder is damaged ({error}).", remedy) from None
    results = Results(inputs.problem(), tree, summary, prcc, stored_findings.of_run(summary))
    return StoredRun(inputs, results, originals)


def _read_summary(folder: Path) -> Summary:
    """Return a run's summary, or an empty one if the folder is not a run."""
    summary: Summary = json.loads((folder / "summary.json").read_text(encoding="utf-8")) if RUN.is_one(folder) else {}
    if summary.get("format", FORMAT) != FORMAT:
        fault = f"the run has format {summary['format']}, and this release reads {FORMAT}."
        raise bad(str(folder), fault, "Upgrade wormfit.")
    return summary


def _read_prcc(path: Path) -> pd.DataFrame:
    """Read prcc.csv cell by cell, so that a site named NA or 01 keeps its name, and a number keeps every digit."""

    def number(cell: str) -> float:
        return float(cell or "nan")

    columns = pd.read_csv(path, nrows=0).columns.drop("warning", errors="ignore")
    if missing := [name for name in PRCC_COLUMNS if name not in columns]:
        raise ValueError(f"prcc.csv has no column {missing[0]}")
    return pd.read_csv(
        path,
        usecols=list(columns),
        converters={name: unguarded if name in _PRCC_LABELS else number for name in columns},
    )
