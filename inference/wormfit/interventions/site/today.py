"""`as_of`: the one date from which every site looks ahead. Whatever happened up to the end of that date is past."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from wormfit.errors import option
from wormfit.observations.row import Row
from wormfit.spec import times
from wormfit.spec.events import round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.study import Study
from wormfit.spec.times import Clock, Moment

_INSTANT = 1e-9  # as a share of the time since the origin: too short to matter, yet enough to separate two instants
_AS_OF = option("as_of")


@dataclass(frozen=True)
class AsOf:
    """The date as a study has it. Each site turns it into its own model time with `place_on_clock`."""

    stated: Moment | None = None  # the date that the user gave, if any
    latest: tuple[Moment, ...] = ()  # otherwise the last day, and the last model time, of the surveys and the history


class Today(NamedTuple):
    """`as_of` in one site's model time."""

    clock: Clock  # the site's clock, which may have gained an origin
    time: float
    future_begins: float  # the same time or, if a past round falls at that very instant, just after it


def read_as_of(as_of: Moment | None) -> Moment | None:
    """Return the user's `as_of` as a date or a model time. Raise InputError if it is neither."""
    return None if as_of is None else times.moment_of(as_of, _AS_OF)


def study_as_of(study: Study, rows: Iterable[Row], override: Moment | None = None) -> AsOf:
    """Return the `override`, or else the study's date, or else the latest date of its survey rows and its history."""
    stated = read_as_of(study.outlook.as_of if override is None else override)
    if stated is not None:
        return AsOf(stated)
    rows = list(rows)
    varied = [name for name, parameter in study.model.parameters.items() if parameter.prior]
    history = (*(study.history or ()), *(study.history_elsewhere if study.areas else ()))
    rounds = round_values.effective_rounds(study.model, history, varied)
    days = [row.end for row in rows if row.time is None and row.end]
    days += [span[1] for series in rounds if (span := times.days_of(series.first))]
    model_times = [row.time for row in rows if row.time is not None]
    model_times += [series.first for series in rounds if isinstance(series.first, float)]
    latest: list[Moment] = [max(days)] if days else []
    if model_times:
        latest.append(float(max(model_times)))
    return AsOf(latest=tuple(latest))


def place_on_clock(as_of: AsOf, clock: Clock, rounds: Sequence[Round], is_settled: bool) -> Today:
    """Place the date on a site's clock. A settled fit with no dates is the same in any year, so it takes this one."""
    moments = as_of.latest if as_of.stated is None else (as_of.stated,)
    if clock.origin is None and is_settled:
        if isinstance(as_of.stated, int) and times.is_usual_year(as_of.stated):
            moments = (str(as_of.stated),)
        if days := next(filter(None, map(times.days_of, moments)), None):
            clock = replace(clock, origin=times.new_year(days[0]))
        elif as_of.stated is None:
            moments = ()
    if clock.origin is None and as_of.stated is None:  # without a calendar, only model times can be placed
        moments = tuple(moment for moment in moments if not times.days_of(moment))
    if not moments:
        return Today(clock, 0.0, 0.0)
    time, is_date = max((clock.end(moment, _AS_OF), clock.days(moment, _AS_OF) is not None) for moment in moments)
    just_after = time + _INSTANT * max(time, clock.month)

    def has_past_round_then(series: Round) -> bool:
        """A date ends as the next day begins. A round at that instant is past only if a survey delayed it."""
        rounds_of_next_day = len(replace(series, surveys=()).instants(time, just_after)) if is_date else 0
        return len(series.instants(time, just_after)) > rounds_of_next_day

    return Today(clock, time, just_after if any(map(has_past_round_then, rounds)) else time)
