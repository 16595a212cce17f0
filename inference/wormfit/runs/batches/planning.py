"""What a batch works out once its sites are fitted: each site's outlook, and the plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from wormfit.cluster import Spread
from wormfit.errors import one_line
from wormfit.findings import about_runs
from wormfit.findings.finding import Finding
from wormfit.interventions import outlook, scenarios
from wormfit.interventions.programme import plans
from wormfit.interventions.setting import Answer
from wormfit.runs.batches import output, site, stored
from wormfit.serialise import INTERNAL, OPTIONAL, to_json_value
from wormfit.types import PlannedSite

StoredBatch = Any


@dataclass(frozen=True)
class SiteOutlook:
    """The cells of sites.csv that look ahead, as `to_json_value` writes them. An unknown cell is left out."""

    prevalence_median: float | None = field(default=None, metadata=OPTIONAL)
    prevalence_low: float | None = field(default=None, metadata=OPTIONAL)
    prevalence_high: float | None = field(default=None, metadata=OPTIONAL)
    rounds_median: int | str | None = field(default=None, metadata=OPTIONAL)
    rounds_low: int | str | None = field(default=None, metadata=OPTIONAL)
    rounds_high: int | str | None = field(default=None, metadata=OPTIONAL)
    as_of: str | None = field(default=None, metadata=OPTIONAL)
    goal: float | None = field(default=None, metadata=OPTIONAL)
    probability_below_goal: float | None = field(default=None, metadata=OPTIONAL)
    findings: tuple[Finding, ...] = field(default=(), metadata=INTERNAL)


OUTLOOK_COLUMNS = [name for name in SiteOutlook.__dataclass_fields__ if name != "findings"]


@dataclass(frozen=True)
class BatchPlan:
    """A study's scenarios at every site. The report takes `rows`, `sites` and `totals`, which are plain JSON."""

    rows: Sequence[Mapping[str, Any]]
    sites: list[PlannedSite]  # attrs["plan"]
    totals: Sequence[Mapping[str, Any]]  # attrs["totals"]
    findings: list[Finding]
    plan_table: pd.DataFrame  # plan.csv
    scenarios_table: pd.DataFrame  # scenarios.csv


def look_ahead(batch: StoredBatch, spread: Spread) -> dict[str, SiteOutlook]:
    """Return the outlook of each site that converged and has its draws. Nothing is told to the user."""
    opened = stored.Batch(batch.folder, batch.inputs)
    question = stored.Question(partial(site.look_ahead, outlook=outlook.of_study(batch.inputs.study)), scenarios.DRAWS)
    return {
        name: SiteOutlook(**result.rows[0], findings=tuple(result.findings))
        if isinstance(result, Answer)
        else SiteOutlook(findings=(about_runs.site_failed(one_line(result)),))
        for name, result in opened.answers(question, opened.sites, spread).items()
    }


def make_plan(batch: StoredBatch, spread: Spread) -> BatchPlan:
    """Compare the study's scenarios at every site, and tell the user their findings. Some site must have converged."""
    study = batch.inputs.study
    work = partial(scenarios.compare, scenarios=study.scenarios, outlook=outlook.of_study(study), seed=batch.inputs.seed)
    rows, findings = stored.Batch(batch.folder, batch.inputs).ask(stored.Question(work, scenarios.DRAWS), None, spread)
    sites, totals = to_json_value([plans.best_plan(rows), plans.totals(rows)])
    return BatchPlan(rows, sites, totals, findings, output._plan_table(rows), pd.DataFrame(scenarios.for_a_table(rows)))
