"""The public functions that plan a programme: where to spend a budget, and what a further survey would tell."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from wormfit.api.arguments import Target
from wormfit.api.targets import ask_on_workers, choose_seed, open_posterior
from wormfit.errors import bad, option, require_count
from wormfit.findings.finding import tell
from wormfit.interventions.next_survey.query import NextSurveyQuery
from wormfit.interventions.plans.allocation import AllocationQuery
from wormfit.interventions.scenarios.query import ScenariosQuery
from wormfit.interventions.scenarios.results import SCENARIO_DRAWS
from wormfit.serialise import to_json_value
from wormfit.spec.times import Moment, moment_of
from wormfit.types import Allocation

_SURVEY_DRAWS = 4000
_LARGEST_SURVEY = 10_000


def allocate(
    target: Target,
    budget: float,
    *,
    scenarios: Sequence[str] | None = None,
    allow_stopping: bool = False,
    as_of: Moment | None = None,
    samples: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Allocation:
    """Choose a scenario for each site, so that the most hosts are expected to live in sites at the goal.

    Args:
        target: A batch's folder, or a run, whose study has scenarios and costs.
        budget: The most that the plan may be expected to cost.
        scenarios: The names of those to choose from; by default all, with doing nothing.
        allow_stopping: Let the plan withdraw treatment from a site that would then miss the goal.
        as_of: The date or model time from which to look ahead. By default it is the study's, or else the latest date
            of any survey or round of the history.
        samples: How many of each site's draws to use.
        seed: The seed of the random numbers; by default that of the fit.
        workers: The number of processes that share the sites; by default it works in this one.
        scheduler: The address of your own Dask cluster.

    Returns:
        The `plan`, with a row for each site; its `cost`, the money `unspent` and the `hosts_at_goal`; and the same
        for other `budgets`.

    Examples:
        >>> wormfit.allocate("districts", 2e6)["plan"]
    """
    if not (isinstance(budget, int | float) and math.isfinite(budget)):
        raise bad(option("budget"), f"got {budget!r}, expected a number.", "Give it in the unit of the costs.")
    samples = SCENARIO_DRAWS if samples is None else samples
    with open_posterior(target, samples, as_of=as_of, area_samples=samples) as posterior:
        query = AllocationQuery(budget, choose_seed(posterior, seed), tuple(scenarios or ()), allow_stopping)
        result = ask_on_workers(posterior, query, workers, scheduler)
    tell(*result.findings)
    return to_json_value(result)


def next_survey(
    target: Target,
    examined: Sequence[int] | int,
    *,
    clusters: int | None = None,
    dates: Sequence[Moment] | None = None,
    as_of: Moment | None = None,
    among: Mapping[str, Any] | None = None,
    measure: str | None = None,
    site: str | None = None,
    samples: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Say how much a further survey would narrow R0, and how often it would change the best scenario.

    Args:
        target: A run (a `Run` or its folder), or a batch's folder.
        examined: The sizes of survey to try.
        clusters: The number of villages that each survey is divided among. With `clustering`, it is by default the
            number that the site's surveys visited.
        dates: When; by default at `as_of` and, unless nothing changes, some time later.
        as_of: The date or model time from which to look ahead. By default it is the study's, or else the latest date
            of any survey or round of the history.
        among: The levels to examine; by default everybody, and then each age group or level.
        measure: The share that it sees; by default, prevalence.
        site: One site.
        samples: How many of the draws to use.
        seed: The seed of the random numbers; by default that of the fit.
        workers: The number of processes that share the sites; by default it works in this one.
        scheduler: The address of your own Dask cluster.

    Returns:
        A row for each site, date, group and size: the expected `narrowing` of R0's 95% interval and, where the study
        has scenarios, `probability_changed`. Areas come in order of that chance, with their `rank`.

    Examples:
        >>> wormfit.next_survey("runs/kirare", [100, 400])
    """
    sizes = [examined] if isinstance(examined, int) else list(examined)
    _check_survey_sizes(sizes, clusters)
    moments = [moment_of(date, option("dates")) for date in dates or ()]
    at_sites, in_areas = (_SURVEY_DRAWS, SCENARIO_DRAWS) if samples is None else (samples, samples)
    with open_posterior(target, at_sites, site=site, as_of=as_of, area_samples=in_areas) as posterior:
        outlook = replace(posterior.outlook, elimination=False)
        comparison = ScenariosQuery(posterior.scenarios, outlook, choose_seed(posterior, seed), advised=())
        query = NextSurveyQuery(sizes, comparison, clusters, moments, measure, among, posterior.has_areas)
        answers = ask_on_workers(posterior, query, workers, scheduler)
    answers.tell_findings()
    rows = pd.DataFrame(answers.to_rows())
    return _ranked(rows) if posterior.has_areas and "probability_changed" in rows else rows


def _ranked(rows: pd.DataFrame) -> pd.DataFrame:
    """Rank the areas for each design of survey, by the chance that it changes the decision, and sort them so."""
    ordered = rows.sort_values(["probability_changed", "narrowing"], ascending=False, ignore_index=True)
    ranks = ordered.groupby(["date", "among", "examined"], sort=False).cumcount() + 1
    ordered.insert(1, "rank", ranks.where(ordered["probability_changed"].notna()).astype("Int64"))
    return ordered


def _check_survey_sizes(sizes: Sequence[int], clusters: int | None) -> None:
    """Raise InputError unless there is a size, and every survey has at least one host for each cluster."""
    for size in sizes or [0]:
        require_count(option("examined"), size, 1, _LARGEST_SURVEY)
    if clusters is None:
        return
    require_count(option("clusters"), clusters, 1, _LARGEST_SURVEY)
    if clusters > min(sizes):
        fault = f"got {clusters:,}, expected no more than the {min(sizes):,} hosts examined."
        raise bad(
            option("clusters"), fault, f"Lower it, or give {option('examined')} as the total over all the clusters."
        )
