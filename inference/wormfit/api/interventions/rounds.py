"""The public function that counts further rounds of treatment."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from wormfit.api.arguments import Target, check_figures, draw
from wormfit.api.targets import ask_on_workers, open_posterior, posterior_of_model
from wormfit.errors import option
from wormfit.interventions.further_rounds.query import FurtherRoundsQuery
from wormfit.interventions.scenarios.results import SCENARIO_DRAWS
from wormfit.interventions.site.outlook import Outlook, choose_measures
from wormfit.interventions.site.today import read_as_of
from wormfit.spec import schema
from wormfit.spec.events import round_rules
from wormfit.spec.expressions.expression import number
from wormfit.spec.files import PathLike
from wormfit.spec.model import Model
from wormfit.spec.model_file import Settings, load_model, with_settings
from wormfit.spec.times import Moment, require_interval

_DRAWS = 1024


def rounds(
    target: Target,
    every: float,
    goal: float,
    *,
    event: str | None = None,
    first: Moment | None = None,
    as_of: Moment | None = None,
    measure: str | None = None,
    who: Mapping[str, Any] | None = None,
    among: Mapping[str, Any] | None = None,
    site: str | None = None,
    samples: int | None = None,
    set: Settings | None = None,
    plot: PathLike | None = None,
    force: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Count the further rounds of treatment that a goal needs. A model starts settled, and is treated at t = 0.

    Args:
        target: A model (a file, a bundled name or a loaded one), a run (a `Run` or its folder), or a batch's folder.
        every: The time between rounds, in the model's unit.
        goal: The level to reach one interval after the last round; 1% is 0.01.
        event: The event, if the model has several.
        first: When the first further round falls: a date, a month, a year or a model time.
        as_of: The date or model time from which to look ahead. By default it is the study's, or else the latest date
            of any survey or round of the history.
        measure: The measure that the goal is for; by default, prevalence.
        who: The levels that are treated, as in {"age": "5-14"}. By default, those of the last real round; {} is all.
        among: The levels whose prevalence or measure the goal is for.
        site: One site of a run or a batch.
        samples: How many of a run's draws to use.
        set: For a run, the event's parameters and attendance in the further rounds, which are otherwise like the
            last real one. For a model, any parameter.
        plot: A .png, .svg or .pdf file for a figure.
        force: Replace what an earlier call wrote.
        workers: The number of processes that share the sites; by default it works in this one.
        scheduler: The address of your own Dask cluster.

    Returns:
        For each site, the rounds `to_goal` and `to_interrupt`, and the `probability` of the goal after each.
        Where attendance is not given, `if_missed` has the rounds with a plausible value of each of its names.

    Examples:
        >>> wormfit.rounds("runs/kirare", every=12, goal=0.01)
    """
    check_figures(force, plot)
    require_interval(option("every"), every)
    table = {"event": event, "first": first, "every": every, "who": None if who is None else dict(who)}
    outlook = Outlook(goal=goal, measure=measure, among=among)
    at_sites, in_areas = (_DRAWS, SCENARIO_DRAWS) if samples is None else (samples, samples)
    with open_posterior(target, at_sites, site=site, as_of=as_of, area_samples=in_areas) as posterior:
        values_of_rounds = set or {}
        if posterior.study is None:  # for a model, `set` changes the model itself
            posterior = posterior_of_model(load_model(posterior.model, set), as_of=read_as_of(as_of))
            values_of_rounds = {}
        query = _read_query(posterior.model, table, values_of_rounds, outlook)
        answers = ask_on_workers(posterior, query, workers, scheduler)
    answers.tell_findings()
    measures = choose_measures(posterior.model, outlook)
    rows = [row | {"measure": measure or measures.watched_name} for row in answers.to_rows()]
    answered = [row | {"is_share": measures.watched.is_share} for row in rows if "level" in row]
    if plot:
        from wormfit.report.figures import intervention_figures as figures  # Matplotlib is slow to import

        draw(plot, force, lambda: figures.draw_further_rounds(answered), posterior.doubt)
    return pd.DataFrame(rows)


def _read_query(model: Model, table: Mapping[str, object], values: Settings, outlook: Outlook) -> FurtherRoundsQuery:
    """Check the rounds as a [[rounds]] `table` of a model file is checked. `values` may also hold their attendance."""
    names_of_attendance = (*model.addable, *model.attendance.names)
    attendance = {
        name: number(values[name], f"{option('set')} {name}") for name in names_of_attendance if name in values
    }
    with_settings(model, attendance, option("set"))  # for the errors that it raises
    written = {key: value for key, value in table.items() if value is not None}
    written["set"] = {name: value for name, value in values.items() if name not in attendance}
    series = round_rules.read_round(schema.validate(schema.RoundTable, written, "rounds"), model, "rounds")
    round_rules.check(model, [series])
    return FurtherRoundsQuery(series, outlook, attendance)
