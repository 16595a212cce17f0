"""A batch's results as its user sees them: the table sites.csv, the warnings, and the report."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from wormfit.bayes.sampling.reweighting import MOST_UNSOLVED
from wormfit.dynamics import cautions
from wormfit.findings import about_fits, about_sampling
from wormfit.findings.finding import Finding, Severity, texts
from wormfit.findings.gathering import gather_findings
from wormfit.report.handover.columns import Units
from wormfit.report.pages.batch_page import SharedResults, build_batch_page
from wormfit.report.pages.plan import summarise_plan
from wormfit.runs.batches.planning import OUTLOOK_COLUMNS, BatchMap, BatchPlan, SiteOutlook
from wormfit.runs.results import caveats
from wormfit.serialise import to_json_value
from wormfit.store.batches import batch_writer
from wormfit.store.batches.batch_folder import StoredBatch
from wormfit.store.batches.site_draws import find_draws
from wormfit.store.batches.site_fit import SiteFit
from wormfit.wording import SMALL_ERROR

COLUMNS = [  # of sites.csv
    *("site", "R0_median", "R0_low", "R0_high", "converged", "error", "probability_free", "provisional"),
    *("method", "ess", "pareto_k", "conflicts", "doubts", "caveats", "findings", "examined", "positive"),
    *OUTLOOK_COLUMNS,
    "draws_file",
]
_FINAL_R0_COLUMNS = ["R0_final_median", "R0_final_low", "R0_final_high"]  # follow those, if transmission changes
_SEVERITIES = {  # of the findings in each of these columns
    "doubts": (Severity.UNTRUSTED, Severity.WARNING),
    "caveats": (Severity.CAVEAT,),
    "findings": (Severity.CHECK, Severity.NOTE),
}


@dataclass(frozen=True)
class BatchResults:
    """Every site's fit, and the outlook of those that converged and have their draws."""

    batch: StoredBatch
    fits: Mapping[str, SiteFit]
    outlooks: Mapping[str, SiteOutlook]
    mapped: BatchMap | None

    def write(self, plan: BatchPlan | None = None) -> pd.DataFrame:
        """Write the tables and the report, and return sites.csv. Without a `plan`, any earlier one is removed."""
        study, record = self.batch.inputs.study, self.batch.record
        table = self._table()
        table.attrs["caveats"] = texts(self._gather("caveats"))
        tables = {"sites": table} | ({"plan": plan.plan_table, "scenarios": plan.scenarios_table} if plan else {})
        findings = [*self.doubts(), *self._gather("caveats"), *cautions.model_cautions(study.model)]
        shown_plan, shared = None, SharedResults()
        if joined := self.batch.joined:
            table.attrs["effects"] = joined["estimates"]["effects"]
            shared = shared._replace(estimates=joined["estimates"])
        if self.mapped:
            table.attrs["areas"], tables["areas"] = self.mapped.rows, pd.DataFrame(self.mapped.rows)
            shared = shared._replace(areas=study.areas, area_rows=self.mapped.rows)
            findings += self.mapped.findings
        if plan:
            shown_plan = summarise_plan(study, plan.rows, plan.sites, plan.totals)
            findings += plan.findings
        page = build_batch_page(study.title, table, findings, record["notes"], record["places"], shown_plan, shared)
        table.attrs["answer"] = page.verdict
        batch_writer.write_results(self.batch.folder, replace(page, sheets=tables, units=Units.of_study(study)))
        return table

    def doubts(self) -> list[Finding]:
        """Return the reasons for doubt, besides failure to converge, each with the sites that it holds for."""
        fits = [self.fits[site] for site in sorted(self.batch.sites)]
        doubts = []
        if conflicting := [fit for fit in fits if fit.conflicts]:
            names = sorted({name for fit in conflicting for name in fit.conflicts})
            doubts.append(about_fits.prior_conflict_at_sites([fit.site for fit in conflicting], len(fits), names))
        doubts += self._gather("doubts")
        if maybe_free := [fit.site for fit in fits if fit.may_be_free]:
            doubts.append(about_fits.sites_may_be_free(self.batch.inputs.study.prior_free, maybe_free))
        if unsolved := {fit.site: fit.unsolved for fit in fits if fit.unsolved}:
            doubts.append(about_sampling.simulations_unsolved(list(unsolved), max(unsolved.values()), MOST_UNSOLVED))
        errors = {fit.site: fit.probability_free_error or 0.0 for fit in fits}
        if imprecise := [site for site, error in errors.items() if error >= SMALL_ERROR]:
            doubts.append(about_fits.freedom_rough(imprecise, max(errors.values())))
        return doubts

    @cached_property
    def _findings(self) -> dict[str, list[Finding]]:
        """The findings of each fitted site, in order of name: the author's caveats, the fit's and the outlook's."""
        of_author = caveats.of_author(self.batch.inputs.study)
        return {
            site: [*of_author, *fit.findings, *self.outlooks.get(site, SiteOutlook()).findings]
            for site, fit in sorted(self.fits.items())
            if fit.is_fitted
        }

    def _gather(self, column: str) -> list[Finding]:
        """Return the findings of one column of sites.csv, each once, naming the sites that have it."""
        how_to_see = f"The column `{column}` of sites.csv has each site's."
        return gather_findings(self._findings, how_to_see, *_SEVERITIES[column])

    def _table(self) -> pd.DataFrame:
        table = pd.DataFrame([self._cells(site) for site in self.fits], dtype=object)
        table = table.reindex(columns=[*COLUMNS, *table.columns.intersection(_FINAL_R0_COLUMNS)])
        for column in table.columns:
            if column in ("examined", "positive"):
                table[column] = table[column].astype("Int64")
            elif not column.startswith("rounds_"):  # those mix whole numbers with text such as "over 50"
                table[column] = table[column].infer_objects()
        return table.astype({"method": object})

    def _cells(self, site: str) -> dict[str, object]:
        """Return a site's row of sites.csv, without the cells that are unknown."""
        fit, rows = self.fits[site], self.batch.sites.get(site, [])
        cells = to_json_value(fit) | to_json_value(self.outlooks.get(site, fit.stored_outlook))
        cells["conflicts"] = " ".join(fit.conflicts)
        cells["provisional"] = bool(rows) and all(row.is_provisional for row in rows)
        findings = [finding.at("") for finding in self._findings.get(site, ())]
        for column, severities in _SEVERITIES.items():
            cells[column] = " ".join(texts(findings, *severities))
        if counted := [row for row in rows if row.examined]:
            cells |= {column: sum(getattr(row, column) for row in counted) for column in ("examined", "positive")}
        draws = find_draws(self.batch.folder, site) if fit.is_fitted else None
        cells["draws_file"] = draws.relative_to(self.batch.folder).as_posix() if draws else ""
        return cells
