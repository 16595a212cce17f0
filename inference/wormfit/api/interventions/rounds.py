"""How many more rounds of treatment."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from wormfit.api.arguments import Target, check_figures, draw
from wormfit.api.targets import Subject
from wormfit.dynamics import cautions
from wormfit.findings.finding import tell
from wormfit.interventions import further_rounds
from wormfit.interventions.outlook import Outlook, followed
from wormfit.report.figures import intervention_figures as figures
from wormfit.serialise import to_json_value
from wormfit.spec import schema
from wormfit.spec.events import round_rules
from wormfit.spec.expressions.expression import number
from wormfit.spec.files import PathLike
from wormfit.spec.model_file import Settings, with_settings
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
        site: One site of a run.
        samples: How many of a run's draws to use.
        set: For a run, the event's parameters and attendance in the further rounds, which are otherwise like the
            last real one. For a model, any parameter.
        plot: A .png, .svg or .pdf file for a figure.
        force: Replace what an earlier call wrote.
        workers: For a batch, the number of processes; by default it works in this one.
        scheduler: The address of your own Dask cluster.

    Returns:
        For each site, the rounds `to_goal` and `to_interrupt`, and the `probability` of the goal after each.
        Where attendance is not given, `if_missed` has the rounds with a plausible value of each of its names.

    Examples:
        >>> wormfit.rounds("runs/kirare", every=12, goal=0.01)
    """
    check_figures(force, plot)
    require_interval("--every", every)
    given = {"event": event, "first": first, "every": every, "who": None if who is None else dict(who)}
    outlook = Outlook(goal=goal, measure=measure, among=among)
    with Subject(target, None, samples, _DRAWS, site, workers, scheduler, as_of) as subject:
        if subject.study is None:
            rows = _rows(Subject(subject.model, set, samples, _DRAWS, as_of=as_of), given, {}, outlook)
        else:
            rows = _rows(subject, given, dict(set or {}), outlook)
    in_words = f"{100 * goal:g}%" if followed(subject.model, outlook).watched.is_share else f"{goal:g}"
    draw(plot, force, lambda: figures.further_rounds([row for row in rows if "level" in row], in_words), subject.doubt)
    return pd.DataFrame(rows)


def _rows(
    subject: Subject, given: Mapping[str, Any], values: dict[str, float | str], outlook: Outlook
) -> list[dict[str, Any]]:
    """`given` has the keys of a table of rounds, and `values` are their parameters and any attendance."""
    model = subject.model
    missing = {x: number(values.pop(x), f"--set {x}") for x in (*model.addable, *model.attendance.names) if x in values}
    with_settings(model, missing, "--set")
    given = {**given, "set": values}
    series = round_rules.read_round(
        schema.validate(schema.RoundTable, {key: x for key, x in given.items() if x is not None}, "rounds"),
        model,
        "rounds",
    )
    round_rules.check(model, [series])
    watched = followed(model, outlook).watched
    if not missing:
        tell(*cautions.of_attendance(model))
    if watched.is_share and not watched.is_given:
        tell(*cautions.of_prevalence(model, watched.populations))
    rows = subject.rows(partial(further_rounds.asked, series=series, outlook=outlook, missing=missing))
    return list(to_json_value([row | {"measure": outlook.measure or watched.name.partition("[")[0]} for row in rows]))
