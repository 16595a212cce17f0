"""A batch's tables and its report."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from wormfit.bayes.sampling.reweighting import MOST_UNSOLVED
from wormfit.dynamics import cautions
from wormfit.interventions.programme import plans
from wormfit.interventions.scenarios import for_a_table
from wormfit.report.pages.batch_page import batch_page
from wormfit.report.pages.plan import plan_of
from wormfit.report.text import csv_text
from wormfit.runs.batches import journal, remarks
from wormfit.runs.batches.site import AHEAD, NUTS
from wormfit.runs.batches.stored import Batch
from wormfit.runs.storage.folders import BATCH, PAGES
from wormfit.wording import SMALL_ERROR, listed

COLUMNS = ["site", "R0_median", "R0_low", "R0_high", "converged", "error", "probability_free", "provisional"]
COLUMNS += ["method", "ess", "pareto_k", "conflicts", "doubts", "caveats", "findings", "examined", "positive", *AHEAD]
Results: TypeAlias = Mapping[str, Mapping[str, Any]]
Rows: TypeAlias = Sequence[Mapping[str, Any]]


def _gathered(results: Results, key: str) -> list[str]:
    by_site = {site: found[key] for site, found in sorted(results.items()) if key in found}
    return remarks.gathered(by_site, f"The column `{key}` of sites.csv has each site's.")


def doubts_of(results: Results, prior_free: float) -> list[str]:
    """Reasons for doubt besides failure to converge."""
    doubts = []
    if odd := {site: found["conflicts"] for site, found in sorted(results.items()) if found.get("conflicts")}:
        names = listed(sorted({name for names in odd.values() for name in names}), 5)
        doubts.append(
            f"At {len(odd):,} of {len(results):,} sites ({listed(odd, 5)}), the data conflict with the prior of "
            f"{names}, so R0 there is a compromise between them. Check those sites' counts, and the priors. The "
            "column `conflicts` marks each."
        )
    doubts += _gathered(results, "doubts")
    if free := sorted(site for site, found in results.items() if found.get("may_be_free")):
        doubts.append(
            f"From a prior chance of {prior_free:.0%}, there is a chance of no infection at {listed(free, 5)}. It is "
            "in the column `probability_free`, and R0 there holds only if infection is present."
        )
    if unsolved := {site: found["unsolved"] for site, found in sorted(results.items()) if found.get("unsolved")}:
        doubts.append(
            f"At {listed(unsolved, 5)}, up to {100 * max(unsolved.values()):.2g}% of the simulations from the priors "
            "failed to solve, and are left out. Those near them fit the data so badly that they could hold under "
            f"{MOST_UNSOLVED:.0%} of a posterior."
        )
    errors = {site: found.get("probability_free_error") or 0.0 for site, found in results.items()}
    if rough := sorted(site for site, error in errors.items() if error >= SMALL_ERROR):
        doubts.append(
            f"At {listed(rough, 5)}, probability_free has a Monte Carlo error of up to {max(errors.values()):.3f}."
        )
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
    for column in ("conflicts", "doubts", "caveats", "findings"):
        table[column] = [" ".join(results.get(site, {}).get(column, ())) for site in table["site"]]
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


def write(batch: Batch, results: Results, scenarios: Rows = (), notes: Sequence[str] = ()) -> pd.DataFrame:
    """Write the tables and the report, and return sites.csv. Without `scenarios`, any earlier plan is removed."""
    study, table, places = batch.inputs.study, _table(batch, results), batch.record["places"]
    table.attrs["caveats"] = _gathered(results, "caveats")
    caveats = [*table.attrs["caveats"], *cautions.of_model(study.model), *batch.record["notes"]]
    plan = plan_of(study.model, scenarios, notes)
    page = batch_page(study.title, table, doubts_of(results, study.prior_free), caveats, places, plan)
    tables = {"sites.csv": table}
    if scenarios:
        tables |= {"plan.csv": _plan_table(scenarios), "scenarios.csv": pd.DataFrame(for_a_table(scenarios))}
    with BATCH.updating(batch.folder, rf"{PAGES}|(sites|plan|scenarios)\.csv", journal.KEPT) as staging:
        for name, frame in tables.items():
            (staging / name).write_text(csv_text(frame), encoding="utf-8")
        page.write(staging)
    return table
