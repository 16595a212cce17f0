"""Putting surveys before or after the rounds whose dates they overlap, by narrowing the dates of both.

Dates are often known only by month or year, so the user is asked which came first. This file applies the answers.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import NamedTuple

from wormfit import regimes
from wormfit.bayes.model import origins
from wormfit.errors import InputError, bad, option
from wormfit.observations.row import Row
from wormfit.spec import times
from wormfit.spec.events import round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.study import Study
from wormfit.spec.times import Clock, Days
from wormfit.surveys.questions import answers_to

_DAY = timedelta(1)


class _Occasion(NamedTuple):
    """One round: the day on which the fit puts it, and the days on which it may have been."""

    day: date
    days: Days
    is_of_history: bool  # rather than of the model file, whose rounds cannot be moved


def order_surveys_and_rounds(
    study: Study, rows: Sequence[Row], answers: Sequence[str | None]
) -> tuple[list[Row], tuple[Round, ...]]:
    """Return one site's rows and history, with each row wholly on the side of its rounds that its answer names.

    A round that is known only by its month or year stays in the middle of that time, unless a survey is in the way.
    A row with no answer is asked about if its dates hold that day, or if it may or may not be the site's baseline.
    """
    site, rows = rows[0].site, list(rows)
    history = study.history_at(site)
    spans = {
        index: (row.start, row.end)
        for index, row in enumerate(rows)
        if row.start and row.end and row.time is None and row.kind.form != "flows" and answers[index] != "throughout"
    }
    if not (spans and study.rounds_at(site)):
        return rows, history
    clock = regimes.choose_regime(study, rows).clock(study.model, origins.choose_origin(study, rows))
    occasions = _occasions(study, site, clock, max(end for _, end in spans.values()))
    for occasion in reversed(occasions) if "after" in answers else occasions:
        overlapping = {index: span for index, span in spans.items() if _overlaps(span, occasion)}
        for index, (start, end) in overlapping.items():
            if answers[index] is None and (occasion == occasions[0] or start <= occasion.day <= end):
                raise _question(rows[index], occasion)
        answered = {index: span for index, span in overlapping.items() if answers[index]}
        before = [span for index, span in answered.items() if answers[index] == "before"]
        after = [span for index, span in answered.items() if answers[index] == "after"]
        days, day = _days_left_for_round(occasion, before, after), occasion.day
        if days != occasion.days:
            day = _day_of(clock, clock.middle(days, site))
            is_impossible = any(start > day for start, _ in before) or any(end < day for _, end in after)
            if is_impossible or not occasion.is_of_history:
                problem = f"the round of {_in_words(occasion.days)} cannot be put on the stated side of this survey."
                raise bad(rows[min(answered)].where, problem, "Give the round its month or its day.")
            history = tuple(replace(past, first=days) if past.first == occasion.days else past for past in history)
        spans |= {index: _days_left_for_survey(span, day, answers[index]) for index, span in answered.items()}
    for index, (start, end) in spans.items():
        rows[index] = replace(rows[index], start=start, end=end)
    if origins.choose_origin(study, rows) != clock.origin:
        problem = "the survey's dates begin in a year before its round, so they do not fix when t = 0 is."
        raise bad(rows[0].where, problem, f"Give the survey one year, or give {option('origin', str(clock.origin))}.")
    return rows, history


def _days_left_for_survey(span: Days, day_of_round: date, answer: str | None) -> Days:
    """Return the part of a survey's dates that is before a round if that is the answer, and otherwise after it."""
    start, end = span
    if answer == "before":
        return start, max(start, min(end, day_of_round - _DAY))
    return max(start, day_of_round + _DAY), max(end, day_of_round + _DAY)


def _day_of(clock: Clock, time: float) -> date:
    return clock.date_of(time) or date.max


def _occasions(study: Study, site: str, clock: Clock, last: date) -> list[_Occasion]:
    """Return the site's real rounds up to a year after the `last` day of its surveys, in order."""
    model, occasions = study.model, set()
    varied = [name for name, parameter in model.parameters.items() if parameter.prior]
    for series in round_values.effective_rounds(model, study.rounds_at(site), varied):
        try:
            timed, first = series.in_model_time(clock), series.with_years(model.time_unit).first
            instants = timed.instants(0.0, clock.at(last) + model.year)
        except InputError:  # posing the problem reports this, and in a batch only for its own site
            continue
        stated_days = times.days_of(first)
        half_span = timed.start - clock.at(stated_days[0]) if stated_days else 0.0
        for time in map(float, instants):
            day = _day_of(clock, time)
            if stated_days and not series.every:
                days = stated_days
            elif half_span:
                days = _day_of(clock, time - half_span), _day_of(clock, time + half_span) - _DAY
            else:
                days = day, day
            occasions.add(_Occasion(day, days, series not in model.rounds))
    return sorted(occasions)


def _overlaps(span: Days, occasion: _Occasion) -> bool:
    """Return whether a round may fall within a survey's dates.

    A round with an exact day takes place as that day begins, or after a survey of that one day.
    """
    first, last = occasion.days
    return span[0] < first <= span[1] if first == last else span[0] <= last and first <= span[1]


def _days_left_for_round(occasion: _Occasion, before: Sequence[Days], after: Sequence[Days]) -> Days:
    """Return the days that are left for a round, given the surveys that came `before` it and `after` it."""
    first, last = occasion.days
    if all(start < occasion.day for start, _ in before) and all(end > occasion.day for _, end in after):
        return first, last
    latest_start = max((start for start, _ in before), default=None)
    earliest_end = min((end for _, end in after), default=None)
    if latest_start:
        first = min(min(end for start, end in before if start == latest_start) + _DAY, last)
    if earliest_end:
        last = max(max(start for start, end in after if end == earliest_end) - _DAY, first)
    return first, last


def _in_words(days: Days) -> str:
    return str(days[0]) if days[0] == days[1] else f"{days[0]} to {days[1]}"


def _question(row: Row, occasion: _Occasion) -> InputError:
    """Return the error that asks whether a survey came before or after a round."""
    assert row.start and row.end
    return bad(
        row.where,
        f"the survey ({_in_words((row.start, row.end))}) may be before or after a round ({_in_words(occasion.days)}).",
        "Give both their months or days, or answer for every such survey.",
        *answers_to("timing"),
    )
