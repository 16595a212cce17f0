"""A batch's tables and its report."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from wormfit.bayes.sampling.reweighting import MOST_UNSOLVED
from wormfit.dynamics import cautions
from wormfit.findings import about_fits, about_sampling
from wormfit.findings.finding import Finding, Severity, texts
from wormfit.interventions.programme import plans
from wormfit.interventions.scenarios import for_a_table
from wormfit.report.pages.batch_page import batch_page
from wormfit.report.pages.plan import plan_of
from wormfit.runs.batches import remarks
from wormfit.runs.batches.site import AHEAD, NUTS
from wormfit.runs.batches.stored import Batch
from wormfit.serialise import csv_text
from wormfit.store import journal
from wormfit.store.folders import BATCH, PAGES
from wormfit.store.stored_findings import of_site
from wormfit.wording import SMALL_ERROR

COLUMNS = ["site", "R0_median", "R0_low", "R0_high", "converged", "error", "probability_free", "provisional"]
COLUMNS += ["method", "ess", "pareto_k", "conflicts", "doubts", "caveats", "findings", "examined", "positive", *AHEAD]
_SEVERITIES = {  # of the findings in these columns
    "doubts": (Severity.UNTRUSTED, Severity.WARNING),
    "caveats": (Severity.CAVEAT,),
    "findings": (Severity.CHECK, Severity.NOTE),
}
Results: TypeAlias = Mapping[str, Mapping[str, Any]]
Rows: TypeAlias = Sequence[Mapping[str, Any]]


def _gathered(results: Results, column: str) -> list[Finding]:
    by_site = {site: of_site(entry) for site, entry in sorted(results.items()) if "R0_median" in entry}
    return remarks.gathered(by_site, f"The column `{column}` of sites.csv has each site's.", *_SEVERITIES[column])


def doubts_of(results: Results, prior_free: float) -> list[Finding]:
    """Reasons for doubt besides failure to converge."""
    doubts, in_order = [], sorted(results.items())
    if odd := {site: entry["conflicts"] for site, entry in in_order if entry.get("conflicts")}:
        names = sorted({name for names in odd.values() for name in names})
        doubts.append(about_fits.prior_conflict_at_sites(list(odd), len(results), names))
    doubts += _gathered(results, "doubts")
    if free := [site for site, entry in in_order if entry.get("may_be_free")]:
        doubts.append(about_fits.sites_may_be_free(prior_free, free))
    if unsolved := {site: entry["unsolved"] for site, entry in in_order if entry.get("unsolved")}:
        doubts.append(about_sampling.simulations_unsolved(list(unsolved), max(unsolved.values()), MOST_UNSOLVED))
    errors = {site: entry.get("probability_free_error") or 0.0 for site, entry in in_order}
    if rough := [site for site, error in errors.items() if error >= SMALL_ERROR]:
        doubts.append(about_fits.freedom_rough(rough, max(errors.values())))
    return doubts


def _table(batch: Batch, results: Results) -> pd.DataFrame:
    sites = batch.sites
    table = pd.DataFrame([results.get(site, entry) for site, entry in batch.fitted.items()], dtype=object)
    table = table.reindex(columns=COLUMNS)
    table = table.assign(**{x: table[x].infer_objects() for x in COLUMNS if not x.startswith("rounds_")})
    for column in ("examined", "positive"):
        counts = ([getattr(row, column) for row in sites.get(site, ()) if row.examined] for site in table["site"])
        table[column] = pd.array([sum(own) if own else None for own in counts], "Int64")
    # The first journals name no method, as there was only one.
    table["method"] = table["method"].astype(object).mask(table["method"].isna() & table["R0_median"].notna(), NUTS)
    table["conflicts"] = [" ".join(results.get(site, {}).get("conflicts", ())) for site in table["site"]]
    findings = [[each.at("") for each in of_site(results.get(site, {}))] for site in table["site"]]
    for column, severities in _SEVERITIES.items():
        table[column] = [" ".join(texts(listing, *severities)) for listing in findings]
    table["provisional"] = [site in sites and all(row.is_provisional for row in sites[site]) for site in table["site"]]
    return table


def _plan_table(rows: Rows) -> pd.DataFrame:
    """Return each site's best scenario with its figures, and then the main figures of every scenario."""
    table = []
    for planned, site_rows in zip(plans.best_plan(rows), plans.by_site(rows).values(), strict=True):
        cells: dict[str, object] = {"site": planned["site"], "best": planned["scenario"] or ""}
        cells |= {key: x for key, x in planned.items() if key not in ("scenario", "doubts")}
        for row in (row for row in site_rows if not row.get("error")):
            keys = (key for key in ("probability_target", "rounds_mean", "cost_mean", "rebounding") if key in row)
            cells |= {f"{row['scenario']}: {key}": row[key] for key in keys}
        table.append(cells | {"doubts": planned["doubts"]})
    frame = pd.DataFrame(table)
    return frame[[*frame.columns.drop("doubts"), "doubts"]]


def write(batch: Batch, results: Results, scenarios: Rows = (), of_scenarios: Sequence[Finding] = ()) -> pd.DataFrame:
    """Write the tables and the report, and return sites.csv. Without `scenarios`, any earlier plan is removed."""
    study, table, places = batch.inputs.study, _table(batch, results), batch.record["places"]
    table.attrs["caveats"] = texts(_gathered(results, "caveats"))
    caveats = [*table.attrs["caveats"], *texts(cautions.of_model(study.model)), *batch.record["notes"]]
    plan = plan_of(study.model, scenarios, texts(of_scenarios))
    page = batch_page(study.title, table, texts(doubts_of(results, study.prior_free)), caveats, places, plan)
    tables = {"sites.csv": table}
    if scenarios:
        tables |= {"plan.csv": _plan_table(scenarios), "scenarios.csv": pd.DataFrame(for_a_table(scenarios))}
    with BATCH.updating(batch.folder, rf"{PAGES}|(sites|plan|scenarios)\.csv", journal.KEPT) as staging:
        for name, frame in tables.items():
            (staging / name).write_text(csv_text(frame), encoding="utf-8")
        page.write(staging)
    return table
