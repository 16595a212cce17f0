"""Where to spend a budget, and what a further survey would tell."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from wormfit.api.arguments import Target
from wormfit.api.interventions import scenarios as comparing
from wormfit.api.targets import Subject
from wormfit.dynamics import evaluate
from wormfit.errors import bad, require_count, require_known, warn
from wormfit.interventions.outlook import Outlook
from wormfit.interventions.programme import allocation
from wormfit.interventions.programme.next_survey import value_of
from wormfit.interventions.scenarios import CARRYING_ON, DRAWS, NOTHING, has_costs
from wormfit.report.text import plain
from wormfit.runs.batches import plan
from wormfit.runs.inputs import generator
from wormfit.spec.times import Moment, moment_of
from wormfit.types import Allocation
from wormfit.wording import figure, listed

_SHARES = (0.0, 0.25, 0.5, 0.75, 0.9, 1.0, 1.1, 1.25, 1.5, 2.0)  # of the budget, that are also tried
_DRAWS = 4000


def allocate(
    target: Target,
    budget: float,
    *,
    scenarios: Sequence[str] | None = None,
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
        samples: How many of each site's draws to use.
        seed: The seed of the random numbers; 1 by default.
        workers: For a batch, the number of processes; by default it works in this one.
        scheduler: The address of your own Dask cluster.

    Returns:
        The `plan`, with a row for each site; its `cost` and `hosts_at_goal`; and the same for other `budgets`.

    Examples:
        >>> wormfit.allocate("districts", 2e6)["plan"]
    """
    if not (isinstance(budget, int | float) and np.isfinite(budget)):
        raise bad("--budget", f"got {budget!r}, expected a number.", "Give it in the unit of the costs.")
    subject = Subject(target, None, samples, DRAWS, None, workers, scheduler)
    chosen, outlook = comparing.chosen(subject, None), subject.outlook
    if not (chosen and has_costs(subject.model, chosen)):
        raise bad(
            "allocate",
            "the study has no scenarios with a cost.",
            'Give its event one, as in cost = "0.5 * coverage * hosts".',
        )
    for name in scenarios or ():
        require_known("--scenario", "scenario", name, [*chosen, NOTHING, CARRYING_ON])
    rows = comparing.rows_of(subject, chosen, outlook, seed)
    sites = {
        site: [x for name, x in own.items() if name in (scenarios or own)] for site, own in plan.by_site(rows).items()
    }
    options = {site: own for site, own in sites.items() if own}
    if not options or any(row.get("hosts") is None for own in options.values() for row in own):
        remedy = "Give the population its `size`, or give `site_values` a column `size`."
        raise bad("allocate", "it needs the number of hosts at each site, which is not known.", remedy)
    costs = [np.array([row["cost_mean"] for row in own]) for own in options.values()]
    gains = [np.array([row["hosts"] * row["probability_target"] for row in own]) for own in options.values()]
    if budget < (least := sum(own.min() for own in costs)):
        raise bad(
            "--budget",
            f"got {budget:g}, and the cheapest plan costs {figure(least)}.",
            f"Give {np.ceil(least):.0f} or more.",
        )

    def outcome(money: float) -> tuple[list[int], dict[str, float]]:
        picks = allocation.within(money, costs, gains)
        cost, gain = (sum(own[at] for own, at in zip(each, picks, strict=True)) for each in (costs, gains))
        return picks, {"budget": money, "cost": cost, "hosts_at_goal": gain}

    outcomes = {money: outcome(money) for money in sorted({max(least, share * budget) for share in _SHARES})}
    picked = {site: own[at] for (site, own), at in zip(options.items(), outcomes[budget][0], strict=True)}
    keys, doubts = (
        ("scenario", "cost_mean", "probability_target", "hosts"),
        {x["site"]: x.get("doubts", "") for x in rows},
    )
    table = [{"site": x, **{key: picked.get(x, {}).get(key) for key in keys}, "doubts": doubts[x]} for x in sites]
    if missing := [site for site in sites if site not in options]:
        warn(f"Sites with no result get nothing, and are not counted as at the goal: {listed(missing)}.")
    warn("The budget holds the plan's expected cost. Where surveys decide when to stop, the real cost may be higher.")
    return plain({**outcomes[budget][1], "plan": table, "budgets": [figures for _, figures in outcomes.values()]})


def next_survey(
    target: Target,
    examined: Sequence[int] | int,
    *,
    dates: Sequence[Moment] | None = None,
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
        dates: When; by default at the last observation and, unless nothing changes, some time later.
        among: The levels to examine; by default everybody, and then each age group or level.
        measure: The share that it sees; by default, prevalence.
        site: One site.
        samples: How many of the draws to use.
        seed: The seed of the random numbers; 1 by default.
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
    subject = Subject(target, None, samples, _DRAWS, site, workers, scheduler)
    if subject.study is None:
        raise bad("next-survey", "a model has no posterior to narrow.", "Give the folder of a run or a batch.")
    evaluate.with_r0(subject.model, ())
    moments, outlook = [moment_of(x, "--date") for x in dates or ()], subject.outlook
    deciding = comparing.chosen(subject, None), replace(outlook, elimination=False)
    examining, own_seed = Outlook(measure=measure, among=among), int(generator(seed).integers(2**31))
    work = partial(value_of, sizes=sizes, dates=moments, examining=examining, deciding=deciding, seed=own_seed)
    return pd.DataFrame(plain(subject.rows(work)))
