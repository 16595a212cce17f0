"""Scenarios: parameter changes from a start time, followed over the draws and held against doing nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from wormfit.bayes.posterior import interval
from wormfit.dynamics import evaluate
from wormfit.dynamics.trajectory import Tally
from wormfit.errors import bad, require_known
from wormfit.interventions import admissible
from wormfit.interventions.setting import Setting
from wormfit.interventions.stochastic import ensemble
from wormfit.spec import algebra
from wormfit.spec.model import Scenario

NOTHING = "doing nothing"
DRAWS = 256
YEARS = 10  # the horizon when none is given
_INTERVALS = 60


@dataclass(frozen=True)
class Outlook:
    until: date | float | None = None
    every: float | None = None
    goal: float | None = None  # a prevalence; by default a tenth of where doing nothing starts
    population: str | None = None
    elimination: bool = False


def changed(setting: Setting, name: str, scenario: Scenario, names: set[str]) -> dict[str, np.ndarray]:
    """Each draw's parameters under a scenario."""
    model, before = setting.model, setting.with_values(names)
    with np.errstate(all="ignore"):
        new = {
            key: algebra.evaluate(node, model.values | before) + np.zeros(setting.count)
            for key, node in scenario.changes.items()
        }
    if new and not admissible.has_valid_rates(model, before | new, setting.frozen).all():
        shown = ", ".join(f"{key} = {np.median(values):g}" for key, values in new.items())
        raise bad(f"scenario {name!r}", f"with {shown}, a rate is negative or not a number.", "Check its values.")
    return before | new


def check(setting: Setting, scenarios: Mapping[str, Scenario], outlook: Outlook) -> tuple[dict[str, float], np.ndarray]:
    """Refuse what cannot be run; give each scenario's start, and the edges of the intervals."""
    if NOTHING in scenarios:
        raise bad(f"scenario {NOTHING!r}", "wormfit uses this name itself.", "Rename it.")
    starts = {
        name: setting.now if scenario.start is None else setting.time_of(scenario.start, f"scenario {name!r}")
        for name, scenario in scenarios.items()
    }
    for name, scenario in scenarios.items():
        changed(setting, name, scenario, set(scenario.changes))
    if outlook.elimination:
        setting.model.require_individuals(setting.model.populations, "the chance of elimination")
    return starts, _times(setting, starts, outlook)


def compare(
    setting: Setting, scenarios: Mapping[str, Scenario], outlook: Outlook, random: np.random.Generator
) -> list[dict[str, Any]]:
    """A row for doing nothing, and one for each scenario."""
    model, population = setting.model, outlook.population or setting.model.hosts[0]
    require_known("--population", "population", population, model.populations)
    starts, times = check(setting, scenarios, outlook)
    names = {key for scenario in scenarios.values() for key in scenario.changes}
    before, state = setting.with_values(names), setting.state_at(times[0])
    counted = "cases" if model.populations[population].reported else "infections"
    tallies = Tally("prevalence", population), Tally(counted, population)
    size = model.populations[population].size
    individuals = np.reshape(1.0 if size is None else algebra.evaluate(size, model.values | before), (-1, 1))

    def follow(after: Mapping[str, np.ndarray], start: float) -> tuple[np.ndarray, np.ndarray]:
        """Mean prevalence, and cases, in each interval."""
        totals, current = np.zeros((2, setting.count, len(times))), state
        for points, span in ((before, np.minimum(times, start)), (after, np.maximum(times, start))):
            if span[-1] > span[0]:
                path = evaluate.paths(
                    model, points, span, start=current, tallies=tallies, frozen=setting.held, tolerance=1e-8
                )
                totals, current = totals + path.totals, path.end
        gains = np.maximum(np.diff(totals), 0.0)
        return gains[0] / np.diff(times), gains[1] * individuals

    # Doing nothing is solved in the same two pieces as each scenario, so that no change averts exactly nothing.
    baselines = {start: follow(before, start) for start in {times[0], *starts.values()}}
    target = float(np.nanmedian(baselines[times[0]][0][:, 0]) / 10) if outlook.goal is None else outlook.goal
    plans = {NOTHING: (before, times[0])} | {
        name: (changed(setting, name, scenarios[name], names), starts[name]) for name in scenarios
    }
    common = {"site": setting.site, "population": population, "counted": counted, "until": times[-1], "target": target}
    rows = []
    for name, (after, start) in plans.items():
        prevalence, cases = baselines[start] if name == NOTHING else follow(after, start)
        r0 = evaluate.reproduction_numbers(model, after, ["R0"], setting.frozen)["R0"]
        solved = np.isfinite(r0) & np.isfinite(cases + baselines[start][1]).all(axis=1)
        row = {"scenario": name, "start": start, **common, "failed_draws": int((~solved).sum())}
        rows.append(
            row
            | _outcomes(
                r0[solved], prevalence[solved], cases[solved], baselines[start][1][solved], times - start, target
            )
        )
        rows[-1] |= {"t": times.tolist(), "meaning": scenarios[name].meaning if name in scenarios else ""}
    if outlook.elimination:
        for row, chance in zip(
            rows, _elimination(setting, before, list(plans.values()), state, times, random), strict=True
        ):
            row["probability_eliminated"] = chance
    return rows


def _times(setting: Setting, starts: Mapping[str, float], outlook: Outlook) -> np.ndarray:
    model, first = setting.model, min(setting.now, *starts.values())
    if outlook.until is None:
        until = max(starts.values()) + YEARS * model.year
    else:
        until = setting.time_of(outlook.until, "--until", inclusive=True)
    for name, start in starts.items():
        if start >= until:
            problem = f"it starts at time {start:g}, and the outlook ends at {until:g}."
            raise bad(f"scenario {name!r}", problem, "Give a later --until, as a date or in model time.")
    usual = model.period if model.period and until - first >= 3 * model.period else (until - first) / _INTERVALS
    every = usual if outlook.every is None else outlook.every
    if not 0 < (until - first) / (every or np.inf) <= 5000:
        raise bad("--every", f"got {every:g}.", "Give a time above 0 that makes at most 5,000 intervals.")
    # The last interval takes up any remainder, so that it is never a sliver.
    return np.append(first + every * np.arange(max(round((until - first) / every), 1)), until)


def _outcomes(
    r0: np.ndarray, prevalence: np.ndarray, cases: np.ndarray, baseline: np.ndarray, since: np.ndarray, target: float
) -> dict[str, Any]:
    if not len(r0):
        return {}
    stays = np.logical_and.accumulate(prevalence[:, ::-1] <= target, axis=1)[:, ::-1]
    waits = np.where(stays[:, 0], 0.0, np.maximum(since[1:][stays.argmax(axis=1)], 0.0))
    figures = {
        "R0": interval(r0),
        "cases": interval(cases.sum(axis=1)),
        "cases_averted": interval(baseline.sum(axis=1) - cases.sum(axis=1)),
        "time_to_target": interval(np.where(stays[:, -1], waits, np.inf)),
    }
    bands = {"prevalence": prevalence, "cases": cases}
    return {
        **{f"{name}_{end}": value for name, ends in figures.items() for end, value in ends.items()},
        "probability_below_1": float((r0 < 1).mean()),
        "probability_target": float(stays[:, -1].mean()),
        "curves": {
            name: dict(
                zip(("median", "low", "high"), np.quantile(x, [0.5, 0.025, 0.975], axis=0).tolist(), strict=True)
            )
            for name, x in bands.items()
        },
    }


def _elimination(
    setting: Setting,
    before: Mapping[str, np.ndarray],
    plans: list[tuple[Any, float]],
    state: np.ndarray,
    times: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """For each plan, the share of stochastic runs (one for each draw) with no infection left at the end."""
    solved = np.flatnonzero(np.isfinite(state).all(axis=1))
    draws = np.resize(solved, max(len(solved), DRAWS))
    every = np.tile(draws, len(plans))
    after = {name: np.concatenate([points[name][draws] for points, _ in plans]) for name in before}
    change = np.repeat([start for _, start in plans], len(draws)), after
    runs = ensemble(
        setting.model,
        evaluate.subset(before, every),
        state[every],
        times[[0, -1]],
        random,
        change,
        setting.held,
        until_eliminated=True,
    )
    return np.isfinite(runs.eliminated).reshape(len(plans), -1).mean(axis=1)


def failures(rows: list[dict[str, Any]]) -> list[str]:
    failed = (row for row in rows if row["failed_draws"])
    return [
        f"{row['failed_draws']} draws failed to solve under {row['scenario']!r}, and are left out of it."
        for row in failed
    ]
