"""The fit of a formula that joins a batch's sites: its summary in effects.json, and its draws in effects.nc."""

import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from wormfit.bayes.unknowns.blocks import Draws
from wormfit.findings.finding import Finding
from wormfit.serialise import json_text
from wormfit.store.batches.site_fit import SiteFit
from wormfit.store.folders import BATCH, SITES_ARE_KEPT
from wormfit.types import Diagnostics, StoredFinding

SUMMARY, DRAWS = "effects.json", "effects.nc"
_UNFINISHED = "The batch was stopped before its formula was fitted. Give its command again."


class JoinedSite(TypedDict):
    """What the formula changes in one site's row."""

    estimates: dict[str, float]  # by column of sites.csv
    codes: list[StoredFinding]


class JoinedRecord(TypedDict):
    """effects.json."""

    inputs: str  # a digest of the sites' own fits and covariates
    converged: bool
    error: str
    diagnostics: Diagnostics
    estimates: dict[str, Any]  # `formulas`, `effects`, `ratios`, `by_group` and `covariates`, as in a run's summary
    codes: list[StoredFinding]
    sites: dict[str, JoinedSite]  # in the order of the draws' columns


def write(folder: Path, record: JoinedRecord, draws: Draws, level_labels: Mapping[str, Sequence[str]]) -> None:
    """Store the fit. The draws are laid out as a run's posterior is, as one chain in the order of the sites' own."""
    import xarray as xr  # slow to import

    dimensions = {name: f"{name} (level)" if name in level_labels else "site" for name in draws}
    variables = {name: (("chain", "draw", dimensions[name])[: x.ndim + 1], x[None]) for name, x in draws.items()}
    labels = {dimensions[name]: list(levels) for name, levels in level_labels.items()} | {"site": list(record["sites"])}
    posterior = xr.Dataset(variables, {"chain": [0], "draw": np.arange(len(draws["R0"])), **labels})
    netcdf = io.BytesIO()  # HDF5 can crash the process when a write fails, so it writes to memory
    xr.DataTree.from_dict({"posterior": posterior}).to_netcdf(netcdf, engine="h5netcdf")
    with BATCH.updating(folder, "", SITES_ARE_KEPT) as staging:
        (staging / DRAWS).write_bytes(netcdf.getvalue())
        (staging / SUMMARY).write_text(json_text(record), encoding="utf-8")


def read_record(folder: Path) -> JoinedRecord | None:
    """Return the stored summary, or None if there is no stored fit."""
    if not ((folder / SUMMARY).exists() and (folder / DRAWS).exists()):
        return None
    record: JoinedRecord = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
    return record


def read_draws(folder: Path) -> Draws:
    """Return the stored draws."""
    import xarray as xr  # slow to import

    with xr.open_dataset(folder / DRAWS, group="posterior", engine="h5netcdf") as posterior:
        return {str(name): array.values[0] for name, array in posterior.data_vars.items()}


def with_formula(fit: SiteFit, record: JoinedRecord | None) -> SiteFit:
    """Return a site's own fit as the formula leaves it. Until that is fitted and has converged, none may be used."""
    if not fit.converged:
        return fit
    if record is None:
        return SiteFit(fit.site, error=_UNFINISHED)
    site = record["sites"][fit.site]
    findings = (*fit.findings, *map(Finding.from_stored, [*site["codes"], *record["codes"]]))
    error = record["error"] and f"The fit of the formula did not converge. {record['error']}"
    estimates: dict[str, Any] = site["estimates"]
    return replace(fit, **estimates, findings=findings, converged=record["converged"], error=error)
