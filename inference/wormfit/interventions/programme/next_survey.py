"""What a further survey would tell. The draws are weighted by the chance of each count that it could find."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wormfit.dynamics import evaluate
from wormfit.errors import bad
from wormfit.interventions import scenarios as comparing
from wormfit.interventions.outlook import Outlook, followed
from wormfit.interventions.programme import allocation
from wormfit.interventions.programme.stopping import positives
from wormfit.interventions.setting import Answer, Setting
from wormfit.spec.events import aims
from wormfit.spec.measures import Measure
from wormfit.spec.model import Scenario
from wormfit.spec.strata import selection
from wormfit.spec.times import Moment

_AGES = {"under 5": (0.0, 5.0), "5-14": (5.0, 15.0), "15+": (15.0, np.inf)}
_MOST_LEVELS = 12
_FEW_DRAWS = 50  # effective ones, below which an interval's width is rough


def _groups(setting: Setting, outlook: Outlook) -> dict[str, Measure]:
    """Whom it could examine."""
    model, whole = setting.model, followed(setting.model, outlook).watched
    if not whole.is_share:
        raise bad("--measure", f"a survey counts positives, and {whole.name} is not a share.", "Name a share.")
    found = {aims.in_words(aims.read(outlook.among or {}, model, "--among")): whole}
    for name, stratum in () if outlook.among else selection.strata_of(model, whole).items():
        if len(stratum.levels) <= (4 if stratum.is_age else _MOST_LEVELS):
            found |= {f"{name} {x}": selection.among(model, whole, ((name, x),), None, name) for x in stratum.levels}
        elif stratum.is_age:
            bands = {label: ages for label, ages in _AGES.items() if ages[1] > stratum.breaks[0]}
            found |= {f"{name} {x}": selection.among(model, whole, (), ages, name) for x, ages in bands.items()}
    return found


def _widths(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the central 95%, under each row of weights."""
    order = np.argsort(values)
    below = weights[:, order].cumsum(axis=1) - weights[:, order] / 2
    return np.array([np.ptp(np.interp([0.025, 0.975], own, values[order])) for own in below])


def _weights(setting: Setting, examined: int, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chance of each count that may be found, and under it each draw's weight."""
    table = positives(setting.test, examined, share).pmf(np.arange(examined + 1)[:, None])
    table = table[table.mean(axis=1) > 1e-9]
    return table.mean(axis=1), table / table.sum(axis=1, keepdims=True)


def value_of(
    setting: Setting,
    sizes: Sequence[int],
    dates: Sequence[Moment],
    examining: Outlook,
    deciding: tuple[Mapping[str, Scenario], Outlook],
    seed: int,
) -> Answer:
    """A row for each date, group and size. Until then, only the rounds that are already planned are given."""
    model, groups, found = setting.model, _groups(setting, examining), Answer()
    times = [setting.clock.middle(x, "--date") for x in dates] or [setting.now]
    if not dates and not setting.regime.is_constant:
        times.append(setting.now + (model.period / 2 if model.period else model.year))
    if min(times) < setting.now - 1e-9 * setting.now:
        problem = f"{setting.clock.in_words(min(times))} is before the last observation at {setting.site}."
        raise bad("--date", problem, f"Give {setting.clock.in_words(setting.now)} or later.")
    times = sorted(set(times))
    options: dict[str, Any] = {"tallies": tuple(groups.values()), "frozen": setting.held, "rounds": setting.rounds}
    start, moments = setting.state_at(setting.now), np.array([setting.now, *times])
    shares = evaluate.paths(model, setting.points, moments, start=start, tolerance=1e-8, **options).values
    r0 = evaluate.reproduction_numbers(model, setting.points, ["R0"])["R0"]
    if not (np.isfinite(shares).all() and np.isfinite(r0).all()):
        return Answer(doubts=[f"At {setting.site}, some draws failed to solve, so a survey cannot be judged."])
    width = _widths(r0, np.full((1, len(r0)), 1 / len(r0)))[0]
    few, kept, choices = setting.some(comparing.DRAWS), evaluate.evenly(setting.count, comparing.DRAWS), None
    if deciding[0]:
        compared = comparing.compare(few, *deciding, np.random.default_rng(seed))
        found.doubts += compared.doubts
        choices = _Choices([row for row in compared.rows if "by_draw" in row])
    for at, time in enumerate(times, 1):
        for (label, share), examined in ((pair, n) for pair in zip(groups, shares, strict=True) for n in sizes):
            chances, weights = _weights(setting, examined, share[:, at])
            after = float(chances @ _widths(r0, weights))
            row = {"site": setting.site, "date": setting.clock.in_words(time), "time": time, "among": label}
            row |= {"examined": examined, "R0_width": width, "R0_width_after": after, "narrowing": 1 - after / width}
            found.rows.append(row | (choices.after(*_weights(few, examined, share[kept, at])) if choices else {}))
            if chances @ (1 / np.square(weights).sum(axis=1)) < _FEW_DRAWS:
                found.notes.append(f"A survey of {examined:,} would leave few of the draws, so its figures are rough.")
    return found


class _Choices:
    def __init__(self, rows: Sequence[Mapping[str, Any]]) -> None:
        self.names = [row["scenario"] for row in rows]
        self.at_goal = np.nan_to_num(np.array([row["by_draw"]["at_goal"] for row in rows], float))
        self.costs = np.nan_to_num(
            np.array([row["by_draw"].get("cost", row["by_draw"]["rounds"]) for row in rows], float)
        )

    def after(self, chances: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
        now = int(allocation.best(self.at_goal.mean(axis=1), self.costs.mean(axis=1)))
        then = allocation.best(self.at_goal @ weights.T, self.costs @ weights.T)
        return {"best_now": self.names[now], "probability_changed": float(chances @ (then != now))}
