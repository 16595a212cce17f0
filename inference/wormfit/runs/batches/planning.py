"""What a batch works out once its sites are fitted: each site's outlook for sites.csv, the map and the plan.

All come from the same queries that a user can ask of the batch later, and are kept in the same cache.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import pandas as pd

from wormfit import progress
from wormfit.cluster import Executor
from wormfit.errors import one_line
from wormfit.findings import about_runs
from wormfit.findings.finding import Finding
from wormfit.interventions.answers import Answer, Answers
from wormfit.interventions.areas.mapping import draws_for_map, rows_of_map
from wormfit.interventions.areas.posterior import MappedAreas
from wormfit.interventions.asking import SiteQuery, ask
from wormfit.interventions.further_rounds.query import RoundsAsBeforeQuery
from wormfit.interventions.further_rounds.results import MOST_ROUNDS
from wormfit.interventions.plans.choice import trusted_candidates
from wormfit.interventions.plans.site_plans import SitePlan, plan_best_scenarios
from wormfit.interventions.plans.totals import total_scenarios
from wormfit.interventions.present.level import PresentLevelQuery, has_present_level
from wormfit.interventions.scenarios.query import ScenariosQuery
from wormfit.interventions.scenarios.results import SCENARIO_DRAWS, ScenarioResult, keep_table_cells
from wormfit.interventions.site.outlook import Outlook, study_outlook
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.runs.batches.batch_posterior import posterior_of_batch, region_of_batch
from wormfit.runs.results.surviving import surviving
from wormfit.serialise import INTERNAL, OPTIONAL, to_json_value
from wormfit.store.batches.batch_folder import StoredBatch
from wormfit.types import JsonValue, PlannedSite


@dataclass(frozen=True)
class SiteOutlook:
    """The cells of sites.csv that look ahead, as `to_json_value` writes them. An unknown cell is left out."""

    prevalence_median: float | None = field(default=None, metadata=OPTIONAL)
    prevalence_low: float | None = field(default=None, metadata=OPTIONAL)
    prevalence_high: float | None = field(default=None, metadata=OPTIONAL)
    rounds_median: int | str | None = field(default=None, metadata=OPTIONAL)  # a number, or words such as "over 50"
    rounds_low: int | str | None = field(default=None, metadata=OPTIONAL)
    rounds_high: int | str | None = field(default=None, metadata=OPTIONAL)
    as_of: str | None = field(default=None, metadata=OPTIONAL)
    goal: float | None = field(default=None, metadata=OPTIONAL)
    probability_below_goal: float | None = field(default=None, metadata=OPTIONAL)
    findings: tuple[Finding, ...] = field(default=(), metadata=INTERNAL)


OUTLOOK_COLUMNS = [column.name for column in fields(SiteOutlook) if column.metadata != INTERNAL]


@dataclass(frozen=True)
class BatchPlan:
    """A study's scenarios at every site. The report takes `rows`, `sites` and `totals`, which are plain JSON."""

    rows: list[dict[str, JsonValue]]  # for each site and scenario
    sites: list[PlannedSite]  # each site's best scenario
    totals: list[dict[str, JsonValue]]  # for each scenario, and last for each site's best
    findings: list[Finding]
    plan_table: pd.DataFrame  # plan.csv
    scenarios_table: pd.DataFrame  # scenarios.csv


@dataclass(frozen=True)
class BatchMap:
    """The rows of areas.csv, as plain JSON, and the findings about them."""

    rows: list[dict[str, JsonValue]]
    findings: list[Finding]


@dataclass(frozen=True)
class _OutlookQuery(SiteQuery[SiteOutlook]):
    """The present level and the further rounds together, so that each site is read once. Either may fail alone."""

    outlook: Outlook

    result_type = SiteOutlook

    def answer_at(self, site: SitePosterior) -> Answer[SiteOutlook]:
        cells = SiteOutlook()
        findings: list[Finding] = []
        with surviving("The present prevalence", findings, is_answer=True):
            answer = PresentLevelQuery(self.outlook).answer_at(site)
            findings += answer.findings
            if answer.results and not answer.doubts:
                present = answer.results[0]
                cells = SiteOutlook(
                    prevalence_median=present.level.median,
                    prevalence_low=present.level.low,
                    prevalence_high=present.level.high,
                    as_of=present.as_of,
                    goal=present.goal,
                    probability_below_goal=present.probability_below_goal,
                )
        with surviving("The count of further rounds", findings, is_answer=True):
            further = RoundsAsBeforeQuery(self.outlook).count_at(site)
            findings += further.findings
            if further.results:
                count = further.results[0]
                median, low, high = (_cell_of_rounds(end) for end in (count.median, count.low, count.high))
                cells = replace(cells, rounds_median=median, rounds_low=low, rounds_high=high)
        return Answer([cells], findings)


def _cell_of_rounds(count: int | None) -> int | str:
    return f"over {MOST_ROUNDS}" if count is None else count


@progress.stage("Looking ahead")
def look_ahead(batch: StoredBatch, spread: Executor) -> dict[str, SiteOutlook]:
    """Return the outlook of each site that converged and has its draws. Nothing is told to the user."""
    posterior = posterior_of_batch(batch, SCENARIO_DRAWS)
    answers = ask(posterior, _OutlookQuery(posterior.outlook), spread)
    outlooks = {
        site: replace(answer.results[0], findings=tuple(answer.findings)) for site, answer in answers.by_site.items()
    }
    for site, error in answers.errors.items():
        outlooks[site] = SiteOutlook(findings=(about_runs.site_failed(one_line(error)),))
    return outlooks


@progress.stage("Mapping")
def map_the_areas(batch: StoredBatch, spread: Executor) -> BatchMap | None:
    """Return the level in each of the study's areas, and tell the user its findings; None if there is none to give."""
    study = batch.inputs.study
    outlook = study_outlook(study)
    if not (study.areas and has_present_level(study.model, outlook) and any(x.converged for x in batch.fits.values())):
        return None
    rows, answers = rows_of_map(_areas_of_batch(batch, draws_for_map(study)), outlook, spread)
    return BatchMap(to_json_value(rows), answers.tell_findings())


def _areas_of_batch(batch: StoredBatch, samples: int) -> MappedAreas:
    sites, region = region_of_batch(batch, samples, None, batch.inputs.seed)
    assert region.study.areas
    return MappedAreas(region, region.study.areas, sites)


@progress.stage("Comparing scenarios")
def make_plan(batch: StoredBatch, spread: Executor) -> BatchPlan:
    """Compare the study's scenarios in every area, or else at every site, and tell the user their findings.

    Some site must have converged.
    """
    if batch.inputs.study.areas:
        posterior = _areas_of_batch(batch, SCENARIO_DRAWS).posterior()
    else:
        posterior = posterior_of_batch(batch, SCENARIO_DRAWS)
    answers = ask(posterior, ScenariosQuery(posterior.scenarios, posterior.outlook, batch.inputs.seed), spread)
    findings = answers.tell_findings()
    rows, plan = answers.to_rows(), plan_best_scenarios(answers)
    return BatchPlan(
        rows=rows,
        sites=to_json_value(plan),
        totals=to_json_value(total_scenarios(answers)),
        findings=findings,
        plan_table=_plan_table(answers, plan),
        scenarios_table=pd.DataFrame(keep_table_cells(rows)),
    )


def _plan_table(answers: Answers[ScenarioResult], plan: Sequence[SitePlan]) -> pd.DataFrame:
    """Return each site's best scenario with its figures, then every scenario's main figures, and last its doubts."""
    rows = []
    for site_plan in plan:
        cells = {"site": site_plan.site, "best": site_plan.scenario or ""} | to_json_value(site_plan)
        del cells["scenario"]
        for result, outcome in trusted_candidates(answers.results_at(site_plan.site)):
            for key in ("probability_target", "rounds_mean", "cost_mean", "rebounding"):
                if (value := getattr(outcome, key)) is not None:
                    cells[f"{result.scenario}: {key}"] = value
        rows.append(cells)
    table = pd.DataFrame(rows)
    return table[[*table.columns.drop("doubts"), "doubts"]]
