"""What a further survey would tell. The draws are weighted by the chance of each count that it could find."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wormfit.dynamics import evaluate
from wormfit.errors import bad
from wormfit.findings import about_plans
from wormfit.interventions import scenarios as comparing
from wormfit.interventions.outlook import Outlook, followed, horizon
from wormfit.interventions.programme import choice
from wormfit.interventions.programme.surveying import count_chances, plan_survey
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


def _weights(chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the chances by draw and count, return each likely count's chance, and each draw's weight under it."""
    table = chances.T[chances.mean(axis=0) > 1e-9]
    return table.mean(axis=1), table / table.sum(axis=1, keepdims=True)


def _times(setting: Setting, dates: Sequence[Moment], until: float) -> list[float]:
    """Return when the surveys would be. A month or a year means its middle, or `as_of` if that is later within it."""
    model, clock = setting.model, setting.clock
    if not dates:
        later = setting.now + (model.period / 2 if model.period else model.year)
        return [setting.now] if setting.regime.is_constant or later > until else [setting.now, later]
    for date in dates:
        if clock.end(date, "--date") < setting.as_of * (1 - 1e-9):
            problem = f"{date} is before as_of, {setting.as_of_in_words}."
            raise bad("--date", problem, "Give a later date, or an earlier --as-of.")
        if clock.start(date, "--date") > until:
            problem = f"{date} is after the horizon, {clock.end_in_words(until)}, so the survey could change no plan."
            raise bad("--date", problem, "Give an earlier date, or a later `until` in the study's [outlook].")
    return sorted({max(clock.middle(date, "--date"), setting.now) for date in dates})


def value_of(
    setting: Setting,
    sizes: Sequence[int],
    clusters: int | None,
    dates: Sequence[Moment],
    examining: Outlook,
    deciding: tuple[Mapping[str, Scenario], Outlook],
    seed: int,
) -> Answer:
    """Return a row for each date, group and size. Until then, only the rounds that are already planned are given."""
    model, groups, answer = setting.model, _groups(setting, examining), Answer()
    times = _times(setting, dates, horizon(setting, deciding[1], is_forecast=False) if deciding[0] else np.inf)
    surveys = [plan_survey(setting, examined, clusters, None, "next-survey", "--clusters") for examined in sizes]
    answer.findings += [each for survey in surveys for each in survey.findings]
    tallies = tuple(groups.values())
    options: dict[str, Any] = {"tallies": tallies, "frozen": setting.held, "rounds": setting.rounds}
    start, moments = setting.state_at(setting.now), np.array([setting.now, *times])
    shares = np.array(evaluate.paths(model, setting.points, moments, start=start, tolerance=1e-8, **options).values)
    r0 = evaluate.reproduction_numbers(model, setting.points, ["R0"])["R0"]
    solved = np.isfinite(shares).all(axis=(0, 2)) & np.isfinite(r0)

    def cause(draw: int) -> str:
        return setting.why_unsolved(draw, tallies, times[-1]) if np.isfinite(r0[draw]) else "R0 could not be computed"

    answer.add_unsolved(~solved, setting.site_name, "", cause)
    if answer.doubts:
        return answer
    draws, choices = np.flatnonzero(solved), None
    width = _widths(r0[draws], np.full((1, len(draws)), 1 / len(draws)))[0]
    few = evaluate.evenly(len(draws), comparing.DRAWS)
    if deciding[0]:
        some = replace(setting, points=evaluate.subset(setting.points, draws[few]))
        compared = comparing.compare(replace(some, test=evaluate.subset(setting.test, draws[few])), *deciding, seed)
        answer.findings += [each for each in compared.all_findings if each.is_untrusted]
        choices = _Choices(rows) if (rows := choice.options(compared.rows)) else None
    for at, time in enumerate(times, 1):
        for (label, share), survey in ((pair, x) for pair in zip(groups, shares, strict=True) for x in surveys):
            by_count = count_chances(survey, draws, share[draws, at], survey.examined)
            chances, weights = _weights(by_count)
            after = float(chances @ _widths(r0[draws], weights))
            row = {"site": setting.site, "date": setting.clock.in_words(time), "time": time, "among": label}
            row |= {"examined": survey.examined, "clusters": survey.clusters}
            row |= {"R0_width": width, "R0_width_after": after, "narrowing": 1 - after / width}
            answer.rows.append(row | (choices.after(*_weights(by_count[few])) if choices else {}))
            if chances @ (1 / np.square(weights).sum(axis=1)) < _FEW_DRAWS:
                answer.findings.append(about_plans.survey_figures_rough(survey.examined))
    return answer


class _Choices:
    """A site's scenarios, with their outcomes in each draw."""

    def __init__(self, rows: Sequence[choice.Row]) -> None:
        self.names = [row["scenario"] for row in rows]
        keys = "at_goal", "cost" if "cost" in rows[0]["by_draw"] else "rounds", "infection_averted", "rebounding"
        outcomes = np.array([[row["by_draw"][key] for row in rows] for key in keys], float)
        self.outcomes = np.where(np.isnan(outcomes), np.nanmean(outcomes, axis=2, keepdims=True), outcomes)

    def after(self, chances: np.ndarray, weights: np.ndarray) -> dict[str, str | float]:
        now = int(choice.best(choice.Prospects(*self.outcomes.mean(axis=2))))
        then = choice.best(choice.Prospects(*self.outcomes @ weights.T))
        return {"best_now": self.names[now], "probability_changed": float(chances @ (then != now))}
