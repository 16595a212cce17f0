"""changes.csv: how a batch's results differ from those before its data last changed, and why."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd

from wormfit.store.batches.batch_folder import StoredBatch
from wormfit.store.batches.earlier import DROPPED_SITE, UNREADABLE_SITE
from wormfit.surveys.notation.cell import unguarded
from wormfit.surveys.others import elsewhere
from wormfit.surveys.survey import site_key
from wormfit.wording import listed

_NUMBERS = ("R0_median", "prevalence_median", "probability_below_goal", "probability_target", "cost_mean")
_COMPARED = (*_NUMBERS[:3], "best", *_NUMBERS[3:], "as_of")
_COLUMNS = [
    "kind",
    "name",
    "why",
    "refitted",
    *(f"{name}_{when}" for name in _COMPARED for when in ("before", "after")),
]

_Results = dict[tuple[str, str], dict[str, object]]  # by kind ("site" or "area") and name


def table_of_changes(batch: StoredBatch) -> pd.DataFrame | None:
    """Compare the tables in a batch's folder with its earlier copy's. Return None if it has no such copy."""
    update = batch.update
    if update is None or not (batch.folder / update["earlier"] / "batch.json").exists():
        return None
    earlier = StoredBatch.open(batch.folder / update["earlier"])
    before, after = _read_results(earlier), _read_results(batch)
    reasons, rows = update["reasons"], []
    for kind, name in after | before:
        old, new = before.get((kind, name), {}), after.get((kind, name), {})
        direct = [reasons[name]] if kind == "site" and name in reasons else []
        if old == new and not direct:
            continue
        direct += _reasons_of_area(name, earlier, batch, reasons) if kind == "area" else []
        cells = {f"{column}_before": value for column, value in old.items()}
        cells |= {f"{column}_after": value for column, value in new.items()}
        is_refitted = kind == "site" and reasons.get(name, DROPPED_SITE) not in (DROPPED_SITE, UNREADABLE_SITE)
        why = "; ".join([*direct, *_shared_reasons(old, new, batch, reasons.keys() - {name})]) or "the study changed"
        rows.append({"kind": kind, "name": name, "why": why, "refitted": is_refitted, **cells})
    return pd.DataFrame(rows, columns=_COLUMNS).sort_values("refitted", ascending=False, kind="stable")


def _reasons_of_area(area: str, earlier: StoredBatch, batch: StoredBatch, reasons: Mapping[str, str]) -> list[str]:
    studies = earlier.inputs.study, batch.inputs.study
    sites = dict.fromkeys(site for study in studies if study.areas for site in study.areas.sites.get(area, ()))
    touched = [site for site in sites if site in reasons]
    old_rounds, new_rounds = (elsewhere.by_place(study.history_elsewhere).get(site_key(area)) for study in studies)
    direct = [f"new data at {listed(touched, 4)}"] if touched else []
    return direct if old_rounds == new_rounds else [*direct, "its rounds changed"]


def _shared_reasons(
    old: Mapping[str, object], new: Mapping[str, object], batch: StoredBatch, touched: set[str]
) -> Iterator[str]:
    if not (old and new):
        return
    if batch.is_joined and touched:
        yield "the formula was fitted again, to new data at other sites"
    if old.get("as_of") != new.get("as_of"):
        yield "as_of moved"


def _read_results(batch: StoredBatch) -> _Results:
    """Return the main results of each site and area, from the tables that a batch wrote."""
    results: _Results = {}
    planned = "area" if batch.inputs.study.areas else "site"
    for file, kind, key in (("sites", "site", "site"), ("areas", "area", "area"), ("plan", planned, "site")):
        for row in _read_rows(batch.folder / f"{file}.csv"):
            cells = {name: float(x) if name in _NUMBERS else x for name in _COMPARED if (x := row.get(name))}
            results.setdefault((kind, row[key]), {}).update(cells)
    return results


def _read_rows(path: Path) -> list[dict[str, str]]:
    if not path.exists():
        return []
    return list(pd.read_csv(path, dtype=str, keep_default_na=False).map(unguarded).to_dict("records"))
