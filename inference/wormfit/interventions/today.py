"""`as_of`: the one date from which every site looks ahead. Whatever happened up to the end of it is past."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from wormfit.observations.row import Row
from wormfit.spec import times
from wormfit.spec.events import round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.study import Study
from wormfit.spec.times import Clock, Moment

_INSTANT = 1e-9  # of the time since the origin: a step too short to matter, which still separates two instants


@dataclass(frozen=True)
class AsOf:
    """The date as a study has it. Each site turns it into its own model time."""

    stated: Moment | None = None  # by the user
    latest: tuple[Moment, ...] = ()  # of the surveys and the history: the last day, and the last model time


class Today(NamedTuple):
    """`as_of` at one site."""

    clock: Clock
    time: float
    future_begins: float  # the same time or, if a past round falls at that very instant, just after it


def stated(given: Moment | None) -> Moment | None:
    return None if given is None else times.moment_of(given, "--as-of")


def of_study(study: Study, rows: Iterable[Row], given: Moment | None = None) -> AsOf:
    """Return the date that is `given`, or else the study's, or else the latest of its surveys and history."""
    if (moment := stated(study.outlook.as_of if given is None else given)) is not None:
        return AsOf(moment)
    rows = list(rows)
    varied = [name for name, parameter in study.model.parameters.items() if parameter.prior]
    rounds = round_values.real(study.model, study.history or (), varied)
    days = [row.end for row in rows if row.time is None and row.end]
    days += [span[1] for each in rounds if (span := times.days_of(each.first))]
    model_times = [row.time for row in rows if row.time is not None]
    model_times += [each.first for each in rounds if isinstance(each.first, float)]
    latest: list[Moment] = [max(days)] if days else []
    return AsOf(latest=(*latest, float(max(model_times))) if model_times else tuple(latest))


def at_site(as_of: AsOf, clock: Clock, rounds: Sequence[Round], is_settled: bool) -> Today:
    """Place the date on a site's clock. A settled fit with no dates is the same in any year, so it takes this one."""
    moments = as_of.latest if as_of.stated is None else (as_of.stated,)
    if clock.origin is None and is_settled:
        if isinstance(as_of.stated, int) and times.is_usual_year(as_of.stated):
            moments = (str(as_of.stated),)
        if days := next(filter(None, map(times.days_of, moments)), None):
            clock = replace(clock, origin=times.new_year(days[0]))
        elif as_of.stated is None:
            moments = ()
    if clock.origin is None and as_of.stated is None:
        moments = tuple(moment for moment in moments if not times.days_of(moment))
    if not moments:
        return Today(clock, 0.0, 0.0)
    time, is_date = max((clock.end(x, "--as-of"), clock.days(x, "--as-of") is not None) for x in moments)
    just_after = time + _INSTANT * max(time, clock.month)

    def has_past_round_then(each: Round) -> bool:
        """A date ends as the next day begins. A round is then past only if it was put off until after a survey."""
        of_next_day = len(replace(each, surveys=()).instants(time, just_after)) if is_date else 0
        return len(each.instants(time, just_after)) > of_next_day

    return Today(clock, time, just_after if any(map(has_past_round_then, rounds)) else time)
