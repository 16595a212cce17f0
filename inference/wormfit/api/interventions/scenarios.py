"""Measures of control, against doing nothing."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from wormfit.api.arguments import Target, check_figures, draw
from wormfit.api.doubts import checked_r0
from wormfit.api.targets import Subject
from wormfit.errors import bad
from wormfit.findings import about_plans
from wormfit.findings.finding import tell
from wormfit.interventions import scenarios as comparing
from wormfit.interventions.outlook import Outlook
from wormfit.interventions.programme import plans
from wormfit.report.figures import intervention_figures as figures
from wormfit.serialise import to_json_value
from wormfit.spec import schema
from wormfit.spec.files import PathLike
from wormfit.spec.model import Scenario
from wormfit.spec.model_file import Settings
from wormfit.spec.rules.model import read_scenario
from wormfit.spec.times import Moment


def scenarios(
    target: Target,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    as_of: Moment | None = None,
    until: Moment | None = None,
    every: float | None = None,
    goal: float | None = None,
    population: str | None = None,
    measure: str | None = None,
    among: Mapping[str, Any] | None = None,
    elimination: bool | None = None,
    discount: float | None = None,
    site: str | None = None,
    samples: int | None = None,
    set: Settings | None = None,
    seed: int | None = None,
    plot: PathLike | None = None,
    force: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Compare measures of control with doing nothing. A run that has none gets a forecast.

    Args:
        target: A model (a file, a bundled name or a loaded one), a run (a `Run` or its folder), or a batch's folder.
        scenarios: {name: {"set": {...}, "start": ...}}; by default the study's, or else the model's.
        as_of: The date or model time from which to look ahead. By default it is the study's, or else the latest date
            of any survey or round of the history.
        until: The horizon, as a date or a model time.
        every: The time between results, in the model's unit.
        goal: The level to reach; 1% is 0.01.
        population: The population to watch.
        measure: The measure that the goal is for; by default, prevalence.
        among: The levels in which the goal is watched, as in {"age": "5-14"}.
        elimination: Also find the chance of elimination, by stochastic runs.
        discount: The rate at which costs are discounted, for each year.
        site: One site of a run.
        samples: How many of a run's draws to use.
        set: Values at which to fix parameters, by name.
        seed: The seed of the random numbers; by default that of the fit, or else 1.
        plot: A .png, .svg or .pdf file for a figure.
        force: Replace what an earlier call wrote.
        workers: For a batch, the number of processes; by default it works in this one.
        scheduler: The address of your own Dask cluster.

    Returns:
        A row for each scenario and site. `.attrs["plan"]` has each site's best scenario and, for a batch,
        `.attrs["totals"]` the totals. A batch's tables and report are left as they are.

    Examples:
        >>> wormfit.scenarios("onchocerciasis", {"traps": {"set": {"theta": 0.3}}})
    """
    check_figures(force, plot)
    if discount is not None and not 0 <= discount < 1:
        raise bad("--discount", f"got {discount:g}, expected 0 or more, and below 1.", "Write 3% as 0.03.")
    with Subject(target, set, samples, comparing.DRAWS, site, workers, scheduler, as_of) as subject:
        model, outlook, listed = subject.model, subject.outlook, chosen(subject, scenarios)
        if not listed and not subject.results:
            raise bad(model.name, "there is no scenario.", 'Give one, as in --scenario "name: PARAMETER=VALUE".')
        if plot and subject.batch:
            raise bad("--plot", "a batch keeps no curves.", "Drop it: the batch's report.html has the map.")
        if measure not in (None, outlook.measure):
            outlook = replace(outlook, goal=None)  # the study's goal was for another measure
        given: dict[str, Any] = {"until": until, "every": every, "goal": goal, "population": population}
        given |= {"measure": measure, "among": among, "elimination": elimination, "discount": discount}
        outlook = replace(outlook, **{name: value for name, value in given.items() if value is not None})
        rows = rows_of(subject, listed, outlook, seed)
    for reason in dict.fromkeys(row["no_R0"] for row in rows if "no_R0" in row and listed):
        tell(about_plans.no_r0_to_compare(reason))
    if not subject.study and rows[0].get("R0_median") is not None:
        checked_r0(model, rows[0]["R0_median"])
    frame = pd.DataFrame(comparing.without_draws(rows))
    frame.attrs["lines"] = figures.scenario_lines(rows, model) if listed else []
    frame.attrs["plan"] = to_json_value(plans.best_plan(rows)) if listed else []
    if subject.batch:
        frame.attrs["totals"] = to_json_value(plans.totals(rows))
        return frame
    clock = subject.settings[0].clock
    if any("curves" in row for row in rows):
        draw(plot, force, lambda: figures.scenario_curves(rows, model, clock), subject.doubt)
    frame.attrs["table"] = figures.scenario_table(rows, model) if listed else figures.forecast_table(rows, model, clock)
    return frame


def chosen(subject: Subject, given: Mapping[str, Mapping[str, Any]] | None) -> dict[str, Scenario]:
    """Those that are given, or else the study's, or else the model's."""
    model, found = subject.model, {}
    for name, table in (given or {}).items():
        where = f"scenario {name!r}"
        found[name] = read_scenario(schema.validate(schema.ScenarioTable, table, where), model, model.changeable, where)
    return found or dict((subject.study and subject.study.scenarios) or model.scenarios)


def rows_of(
    subject: Subject, scenarios: Mapping[str, Scenario], outlook: Outlook, seed: int | None
) -> list[dict[str, Any]]:
    rows = subject.rows(partial(comparing.compare, scenarios=scenarios, outlook=outlook, seed=subject.seed(seed)))
    return [{key: x if key == "by_draw" else to_json_value(x) for key, x in row.items()} for row in rows]
