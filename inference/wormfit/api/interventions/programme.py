"""Where to spend a budget, and what a further survey would tell."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from wormfit import wording
from wormfit.api.arguments import Target
from wormfit.api.interventions import scenarios as comparing
from wormfit.api.targets import Subject
from wormfit.dynamics import evaluate
from wormfit.errors import InputError, SolveError, bad, require_count, require_known
from wormfit.findings import about_plans
from wormfit.findings.finding import tell
from wormfit.interventions.outlook import Outlook
from wormfit.interventions.programme import allocation, choice, plans
from wormfit.interventions.programme.choice import Row
from wormfit.interventions.programme.next_survey import value_of
from wormfit.interventions.scenarios import CARRYING_ON, DRAWS, NOTHING, has_costs
from wormfit.serialise import to_json_value
from wormfit.spec.times import Moment, moment_of
from wormfit.types import Allocation, Spending

_SHARES = (0.0, 0.25, 0.5, 0.75, 0.9, 1.0, 1.1, 1.25, 1.5, 2.0)  # of the budget, that are also tried
_DRAWS = 4000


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
        workers: For a batch, the number of processes; by default it works in this one.
        scheduler: The address of your own Dask cluster.

    Returns:
        The `plan`, with a row for each site; its `cost`, the money `unspent` and the `hosts_at_goal`; and the same
        for other `budgets`.

    Examples:
        >>> wormfit.allocate("districts", 2e6)["plan"]
    """
    if not (isinstance(budget, int | float) and np.isfinite(budget)):
        raise bad("--budget", f"got {budget!r}, expected a number.", "Give it in the unit of the costs.")
    with Subject(target, None, samples, DRAWS, None, workers, scheduler, as_of) as subject:
        chosen, outlook = comparing.chosen(subject, None), subject.outlook
        if not (chosen and has_costs(subject.model, chosen)):
            remedy = 'Give its event one, as in cost = "0.5 * coverage * hosts".'
            raise bad("allocate", "the study has no scenarios with a cost.", remedy)
        for name in scenarios or ():
            require_known("--scenario", "scenario", name, [*chosen, NOTHING, CARRYING_ON])
        sites = plans.by_site(comparing.rows_of(subject, chosen, outlook, seed))
    options = {site: allowed for site, rows in sites.items() if (allowed := _options(rows, scenarios, allow_stopping))}
    if not options:
        raise SolveError("No site has an answer under these scenarios, so there is no plan.")
    if any(row["hosts"] is None for rows in options.values() for row in rows):
        remedy = "Give the population its `size`, or give `site_values` a column `size`."
        raise bad("allocate", "it needs the number of hosts at each site, which is not known.", remedy)
    least = allocation.least_budget(list(options.values()))
    if budget < least * (1 - 1e-12):
        without_guard = [_options(sites[site], scenarios, allow_stopping=True) for site in options]
        raise _too_small(budget, least, allocation.least_budget(without_guard), outlook.currency)
    picked = dict(zip(options, allocation.allocate(budget, list(options.values())), strict=True))
    budgets = {budget: _spending(budget, list(picked.values()))}
    for money in sorted({max(least, share * budget) for share in _SHARES} - {budget}):
        try:
            budgets[money] = _spending(money, allocation.allocate(money, list(options.values())))
        except SolveError as error:
            tell(about_plans.other_budget_failed(money, str(error)))
    if missing := [site for site in sites if site not in options]:
        tell(about_plans.sites_without_plan(missing))
    if any(row["cost_low"] != row["cost_high"] for row in picked.values()):
        tell(about_plans.budget_holds_expected_cost())
    cost = plans.totals_of(list(picked.values()))["cost"]
    answer = {**budgets[budget], "cost_low": cost["low"], "cost_high": cost["high"], "currency": outlook.currency}
    answer["as_of"] = next(iter(picked.values()))["as_of"]
    answer["plan"] = [plans.planned_site(rows, picked.get(x), choice.options(rows)) for x, rows in sites.items()]
    return to_json_value(answer | {"budgets": [budgets[money] for money in sorted(budgets)]})


def _options(rows: Sequence[Row], names: Sequence[str] | None, allow_stopping: bool) -> list[Row]:
    """Return the scenarios that a site may be given. A site that has had no rounds carries on by doing nothing."""
    if names and CARRYING_ON in names and all(row.get("scenario") != CARRYING_ON for row in rows):
        names = [*names, NOTHING]
    named = [row for row in choice.options(rows) if not names or row["scenario"] in names]
    safe = [row for row in named if allow_stopping or allocation.is_safe(row)]
    if named and not safe and not any(row.get("error") for row in rows):
        problem = f"every scenario that it may choose withdraws treatment from {rows[0]['site']}, which still needs it."
        remedy = f'Allow one whose rounds go on, as with --scenario "{CARRYING_ON}". Or give --allow-stopping.'
        raise bad("allocate", problem, remedy)
    return safe


def _too_small(budget: float, least: float, least_if_stopping: float, currency: str) -> InputError:
    enough, given = f"{math.ceil(least * (1 - 1e-13))} {currency}".strip(), wording.money(budget)
    if least_if_stopping >= least:
        return bad("--budget", f"got {given}, and the cheapest plan costs more.", f"Give {enough} or more.")
    problem = f"got {given}, which cannot keep treatment going at the sites that still need it."
    return bad("--budget", problem, f"Give {enough} or more. Or give --allow-stopping, to let the plan withdraw it.")


def _spending(budget: float, plan: Sequence[Row]) -> Spending:
    cost, at_goal = sum(row["cost_mean"] for row in plan), sum(row["hosts"] * row["probability_target"] for row in plan)
    return {"budget": budget, "cost": cost, "unspent": max(budget - cost, 0.0), "hosts_at_goal": at_goal}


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
        workers: For a batch, the number of processes; by default it works in this one.
        scheduler: The address of your own Dask cluster.

    Returns:
        A row for each site, date, group and size: the expected `narrowing` of R0's 95% interval and, where the study
        has scenarios, `probability_changed`.

    Examples:
        >>> wormfit.next_survey("runs/kirare", [100, 400])
    """
    sizes = [examined] if isinstance(examined, int) else list(examined)
    for size in sizes or [0]:
        require_count("--examined", size, 1, 10_000)
    if clusters is not None:
        require_count("--clusters", clusters, 1, 10_000)
        if clusters > min(sizes):
            problem = f"got {clusters:,}, expected no more than the {min(sizes):,} hosts examined."
            raise bad("--clusters", problem, "Lower it, or give --examined as the total over all the clusters.")
    with Subject(target, None, samples, _DRAWS, site, workers, scheduler, as_of) as subject:
        if subject.study is None:
            raise bad("next-survey", "a model has no posterior to narrow.", "Give the folder of a run or a batch.")
        evaluate.with_r0(subject.model, ())
        work = partial(
            value_of,
            sizes=sizes,
            clusters=clusters,
            dates=[moment_of(x, "--date") for x in dates or ()],
            examining=Outlook(measure=measure, among=among),
            deciding=(comparing.chosen(subject, None), replace(subject.outlook, elimination=False)),
            seed=subject.seed(seed),
        )
        return pd.DataFrame(to_json_value(subject.rows(work)))
