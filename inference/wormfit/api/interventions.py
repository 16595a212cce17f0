"""What would stop transmission, for a model or under a run's posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd

from wormfit.api.arguments import Target, check_figures, draw, time_grid
from wormfit.api.doubts import checked_r0
from wormfit.api.targets import only, settings_of
from wormfit.bayes.posterior import interval, mean_and_error
from wormfit.dynamics import cautions, evaluate
from wormfit.dynamics.r0 import under_rounds
from wormfit.errors import SolveError, bad, require_count, require_known, warn
from wormfit.interventions import branching, setting, stochastic, thresholds
from wormfit.interventions import scenarios as comparing
from wormfit.interventions.outlook import Outlook
from wormfit.interventions.setting import Setting
from wormfit.report.figures import intervention_figures as figures
from wormfit.report.text import plain
from wormfit.runs.inputs import generator
from wormfit.spec import schema
from wormfit.spec.events.rounds import stacked, timetable
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.expression import number
from wormfit.spec.files import PathLike
from wormfit.spec.model import Model
from wormfit.spec.model_file import Settings
from wormfit.spec.rules import burdens
from wormfit.spec.rules.model import read_scenario
from wormfit.spec.times import Moment
from wormfit.types import Extinction, SiteThreshold, Threshold
from wormfit.wording import figure

if TYPE_CHECKING:
    from wormfit.runs.run import Run

_TREATED_DRAWS = 64  # for a threshold under rounds, which takes many solves for each


def _count_failures(values: np.ndarray, where: Setting) -> None:
    failed = np.isnan(values).reshape(len(values), -1).any(axis=1)
    if failed.all():
        raise SolveError(f"{where.model.name}: this could not be solved. Check the model with `wormfit r0`.")
    if failed.any():
        warn(f"{failed.sum()} of {len(failed)} draws failed to solve at {where.site}, and are left out.")


def scenarios(
    target: Target,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    until: Moment | None = None,
    every: float | None = None,
    goal: float | None = None,
    population: str | None = None,
    measure: str | None = None,
    among: Mapping[str, Any] | None = None,
    elimination: bool | None = None,
    site: str | None = None,
    samples: int | None = None,
    set: Settings | None = None,
    seed: int | None = None,
    plot: PathLike | None = None,
    force: bool = False,
) -> pd.DataFrame:
    """Compare measures of control with doing nothing. A run that has none gets a forecast.

    Args:
        target: A model (a file, a bundled name or a loaded one), or a run (a `Run` or its folder).
        scenarios: {name: {"set": {...}, "start": ...}}; by default the study's, or else the model's.
        until: The horizon, as a date or a model time.
        every: The time between results, in the model's unit.
        goal: The level to reach; 1% is 0.01.
        population: The population to watch.
        measure: The measure that the goal is for; by default, prevalence.
        among: The levels in which the goal is watched, as in {"age": "5-14"}.
        elimination: Also find the chance of elimination, by stochastic runs.
        site: One site of a run.
        samples: How many of a run's draws to use.
        set: Values at which to fix parameters, by name.
        seed: The seed of the random numbers; 1 by default.
        plot: A .png, .svg or .pdf file for a figure.
        force: Replace what an earlier call wrote.

    Returns:
        A row for each scenario and site.

    Example:
        >>> wormfit.scenarios("onchocerciasis", {"traps": {"set": {"theta": 0.3}}})
    """
    check_figures(force, plot)
    settings, results = settings_of(target, set, samples, comparing.DRAWS, site)
    model, outlook = settings[0].model, Outlook()
    chosen = {
        name: read_scenario(
            schema.validate(schema.ScenarioTable, table, f"scenario {name!r}"),
            model,
            model.changeable,
            f"scenario {name!r}",
        )
        for name, table in (scenarios or {}).items()
    }
    chosen = chosen or dict((results and results.problem.study.scenarios) or model.scenarios)
    if not chosen and not results:
        raise bad(model.name, "there is no scenario.", 'Give one, as in --scenario "name: PARAMETER=VALUE".')
    if results:
        outlook = Outlook(**results.problem.study.outlook.model_dump())
    if measure not in (None, outlook.measure):
        outlook = replace(outlook, goal=None)  # the study's goal was for another measure
    given: dict[str, Any] = {
        "until": until,
        "every": every,
        "goal": goal,
        "population": population,
        "measure": measure,
        "among": among,
        "elimination": elimination,
    }
    outlook, random = (
        replace(outlook, **{name: value for name, value in given.items() if value is not None}),
        generator(seed),
    )
    compared = [comparing.compare(each, chosen, outlook, random) for each in settings]
    rows = plain([row for each in compared for row in each.rows])
    for reason in dict.fromkeys(row["no_R0"] for row in rows if "no_R0" in row and chosen):
        warn(f"There is no R0 to compare. {reason}")
    if not results and rows[0].get("R0_median") is not None:
        checked_r0(model, rows[0]["R0_median"])
    for note in dict.fromkeys(note for each in compared for note in each.notes):
        warn(note)
    for doubt in dict.fromkeys(doubt for each in compared for doubt in each.doubts):
        warn(doubt, untrusted=True)
    draw(plot, force, lambda: figures.scenario_curves(rows, model, settings[0].clock), results.doubt if results else "")
    frame = pd.DataFrame(rows)
    frame.attrs["table"] = (
        figures.scenario_table(rows, model) if chosen else figures.forecast_table(rows, model, settings[0].clock)
    )
    return frame


@overload
def threshold(
    target: Model,
    parameter: str,
    *,
    between: Sequence[float | str] | None = None,
    samples: int | None = None,
    set: Settings | None = None,
) -> Threshold: ...


@overload
def threshold(
    target: "Run",
    parameter: str,
    *,
    between: Sequence[float | str] | None = None,
    samples: int | None = None,
    set: Settings | None = None,
) -> dict[str, SiteThreshold]: ...


@overload
def threshold(
    target: PathLike,
    parameter: str,
    *,
    between: Sequence[float | str] | None = None,
    samples: int | None = None,
    set: Settings | None = None,
) -> dict[str, Any]: ...


def threshold(
    target: Target,
    parameter: str,
    *,
    between: Sequence[float | str] | None = None,
    samples: int | None = None,
    set: Settings | None = None,
) -> Mapping[str, Any]:
    """Find the value of a parameter at which R0 = 1.

    Args:
        target: A model (a file, a bundled name or a loaded one), or a run (a `Run` or its folder).
        parameter: Its name, or "every" for the interval between rounds.
        between: The lowest and highest value to try.
        samples: How many of a run's draws to use.
        set: Values at which to fix parameters, by name.

    Returns:
        For a model a `Threshold`, with its `value`; for a run, a `SiteThreshold` for each site. None means nowhere.
        `elimination` is where the last endemic state goes.

    Example:
        >>> wormfit.threshold("onchocerciasis", "theta")["value"]
    """
    settings, results = settings_of(target, set, samples, 500)
    is_treated = any(under_rounds.lasting(each.rounds) for each in settings)
    if is_treated and samples is None and results:
        settings = setting.of_run(results.problem, results.draws, _TREATED_DRAWS)
    settings = [each.with_attendance([parameter]) for each in settings]
    evaluate.with_r0(settings[0].model, settings[0].points)
    model = settings[0].model
    of_flows = algebra.names_in(flow.rate for flow in model.flows)
    if not is_treated and parameter in {thresholds.INTERVAL, *model.event_parameters} - of_flows | {
        *model.attendance.names
    }:
        remedy = "Give the model or the study [[rounds]] with `every`, and with no `count` or `last`."
        raise bad("threshold", f"{parameter} acts only in rounds, and none go on for ever.", remedy)
    require_known(
        "threshold",
        "parameter",
        parameter,
        [*model.changeable, thresholds.INTERVAL] if is_treated else model.dynamic_parameters,
    )
    if is_treated:
        assumed = [] if parameter in model.attendance.names else cautions.of_attendance(model)
        warn(" ".join(["R0 here is R0_controlled, under the rounds that go on for ever.", *assumed]))
        first = settings[0]
        for message in under_rounds.of_changes(model, under_rounds.lasting(first.rounds), first.frozen, first.clock):
            warn(message)
    ends = [number(end, "--between") for end in between or ()]
    if between is not None and (len(ends) != 2 or ends[0] >= ends[1]):
        raise bad("--between", "expected a low and a high value.", "Write --between LOW:HIGH.")
    answer: dict[str, Any] = {}
    for each in settings:
        search = thresholds.of_r0_controlled if is_treated else thresholds.thresholds
        found = search(each, parameter, (ends[0], ends[1]) if ends else None)
        _count_failures(found.invasion.values, each)
        if found.contradicted:
            warn(
                f"Heavy infection persists beyond the threshold found for {parameter}, so do not use it. "
                "`wormfit equilibrium --sweep` shows where it ends.",
                untrusted=True,
            )
        for message in found.warnings:
            warn(message)
        if any(len(crossings) > 1 for crossings in found.invasion.every):
            warn(f"R0 crosses 1 more than once along {parameter}. The threshold is the nearest to its present value.")
        if results:
            answer[each.site] = _threshold_of_run(found, parameter, each.site, model.has_mating)
        else:
            answer = _threshold_of_model(found, parameter, each.model)
    return plain(answer)


def _range_searched(found: thresholds.Thresholds, parameter: str) -> str:
    return f"value of {parameter} from {found.searched[0]:.4g} to {found.searched[1]:.4g}"


def _threshold_of_model(found: thresholds.Thresholds, parameter: str, model: Model) -> dict[str, Any]:
    invasion, value, elimination = found.invasion, found.invasion.values[0], found.elimination.values[0]
    if np.isfinite(found.r0[0]) and not under_rounds.lasting(model.rounds):
        checked_r0(model, found.r0[0])
    answer = {"value": value, "elimination": elimination, "crossings": invasion.every[0], "R0": found.r0[0]}
    answer["control_needed"], span = found.needed[0], f"{figure(invasion.lowest[0])} and {figure(invasion.highest[0])}"
    if not np.isfinite(value) and not found.needed[0] and found.r0[0] > 1:
        answer["reason"] = f"No control is needed: R0 is {figure(found.r0[0])}, too low for worms that must mate."
    elif not np.isfinite(value) and not found.needed[0]:
        answer["reason"] = (
            f"No control is needed: R0 is {figure(found.r0[0])}, below 1 already. At every "
            f"{_range_searched(found, parameter)} it stays between {span}."
        )
    elif not np.isfinite(value):
        answer["reason"] = f"No admissible {_range_searched(found, parameter)} brings R0 to 1: it stays between {span}."
    if model.has_mating and np.isfinite(elimination):
        warn(f"R0 leaves mating out, so infection ends before R0 = 1: at {parameter} = {elimination:.7g}.")
    elif np.isfinite(value) and not np.isclose(value, elimination, rtol=1e-5, atol=0):
        needs = f"{parameter} = {elimination:.7g}" if np.isfinite(elimination) else f"more than {parameter} can give"
        warn(f"R0 = 1 only stops an invasion. To eliminate infection that is established needs {needs}.")
    return answer | {"R0_range": [invasion.lowest[0], invasion.highest[0]]}


def _threshold_of_run(found: thresholds.Thresholds, parameter: str, site: str, has_mating: bool) -> dict[str, Any]:
    values = found.invasion.values
    reached, error = mean_and_error((np.isfinite(values) | (found.r0 < 1))[~np.isnan(values)])
    needless, needless_error = mean_and_error(~found.needed)
    if reached < 1:
        warn(
            f"At {site}, in {1 - reached:.1%} of the draws no admissible {_range_searched(found, parameter)} brings "
            "R0 to 1."
        )
    if needless > 0:
        low = "too low for worms that must mate" if has_mating else "below 1 already"
        warn(f"At {site}, no control is needed in {needless:.1%} of the draws, where R0 is {low}.")
    if has_mating:
        warn(f"At {site}, infection ends before R0 = 1, as R0 leaves mating out: `elimination` is where it does.")
    elif found.folds:
        warn(f"At {site}, R0 = 1 may only stop an invasion: `elimination` is what established infection needs.")
    return interval(values) | {
        "probability_attainable": reached,
        "probability_attainable_error": error,
        "probability_not_needed": needless,
        "probability_not_needed_error": needless_error,
        "elimination": interval(found.elimination.values),
    }


def extinction(
    target: Target, introduce: Mapping[str, int], *, samples: int | None = None, set: Settings | None = None
) -> Extinction:
    """Find the chance that an introduction dies out.

    Args:
        target: A model (a file, a bundled name or a loaded one), or a run (a `Run` or its folder).
        introduce: The number introduced, by compartment.
        samples: How many of a run's draws to use.
        set: Values at which to fix parameters, by name.

    Returns:
        Its `probability`: for a seasonal model on a day at random, and `by_month`. For a run it is the mean over the
        draws, and `sites` gives each site's.

    Example:
        >>> wormfit.extinction("thelaziasis-dogs-foxes", {"I_d": 1})["probability"]
    """
    settings, results = settings_of(target, set, samples, 128)
    sites = {}
    for each in settings:
        chances = branching.extinction(each, introduce)
        _count_failures(chances, each)
        sites[each.site] = {"probability": np.nanmean(chances), **(interval(chances.mean(axis=1)) if results else {})}
        sites[each.site] |= {"probability_error": mean_and_error(chances.mean(axis=1))[1]} if results else {}
        sites[each.site] |= {"by_month": np.nanmean(chances, axis=0)} if each.model.period else {}
    overall = {
        key: np.mean([site[key] for site in sites.values()], axis=0)
        for key in ("probability", "probability_error", "by_month")
        if key in sites[each.site]
    }
    return plain(overall | ({"sites": sites} if results else {}))


def simulate_stochastic(
    target: Target,
    until: float,
    *,
    runs: int = 200,
    every: float | None = None,
    site: str | None = None,
    set: Settings | None = None,
    seed: int | None = None,
    plot: PathLike | None = None,
    force: bool = False,
) -> pd.DataFrame:
    """Follow a model in whole individuals, with chance.

    Args:
        target: A model (a file, a bundled name or a loaded one), or a run (a `Run` or its folder).
        until: The last time, in the model's unit.
        runs: The number of runs.
        every: The time between results, in the model's unit.
        site: One site of a run.
        set: Values at which to fix parameters, by name.
        seed: The seed of the random numbers; 1 by default.
        plot: A .png, .svg or .pdf file for a figure.
        force: Replace what an earlier call wrote.

    Returns:
        `run`, `t` and each compartment. `.attrs["elimination"]` says when infection ended.

    Example:
        >>> wormfit.simulate_stochastic("thelaziasis", 365, runs=50)
    """
    check_figures(force, plot)
    require_count("--runs", runs, 1, 10**6)
    settings, results = settings_of(target, set, runs, runs, site)
    where = only(settings)
    model, times = where.model, where.now + time_grid(until, every, usual=100)
    for message in burdens.require_whole_individuals(model, "a stochastic run"):
        warn(message)
    if runs * len(times) * len(model.compartments) > 5e7:
        raise bad("--runs", "that many runs and times would not fit in memory.", "Use fewer, or a larger --every.")
    draws = np.arange(runs) % where.count
    found = stochastic.ensemble(
        model,
        evaluate.subset(where.points, draws),
        where.state_at(where.now)[draws],
        times,
        generator(seed),
        frozen=where.held,
        timetables=stacked([timetable(model, where.rounds, times[0], times[-1], times)]).repeat(runs, axis=0),
    )
    frame = pd.DataFrame(
        model.as_shown(dict(zip(model.compartments, found.counts.reshape(-1, len(model.compartments)).T, strict=True)))
    )
    frame.insert(0, "t", np.tile(times, runs))
    frame.insert(0, "run number" if "run" in frame else "run", np.repeat(np.arange(1, runs + 1), len(times)))
    ended = found.eliminated
    chance = dict(zip(("probability", "probability_error"), mean_and_error(np.isfinite(ended)), strict=True))
    frame.attrs["elimination"] = plain({**chance, **interval(ended), "times": ended})
    of_hosts = [name in model.infected and model.population_of[name] in model.hosts for name in model.compartments]
    infected = found.counts[:, :, of_hosts].sum(axis=2)
    draw(plot, force, lambda: figures.stochastic_runs(model, times, infected, ended), results.doubt if results else "")
    return frame
