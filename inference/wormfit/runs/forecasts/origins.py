"""The origins of a backtest: when each is, the problem that is fitted there, and the rows that it must predict.

An origin is the moment from which a forecast is made. It is not the date of t = 0, which is also called the origin.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
from jaxtyping import Bool, Float

from wormfit.assembly.inputs import Inputs
from wormfit.bayes.model.populations import split_populations
from wormfit.bayes.model.posing import pose
from wormfit.bayes.model.problem import Problem
from wormfit.errors import Fault, InputError, bad, option
from wormfit.observations.row import Row
from wormfit.runs.forecasts.lengths import Length, read_length, step_from
from wormfit.spec import limits, times
from wormfit.spec.study import Study
from wormfit.surveys import matching
from wormfit.surveys.rows.rules import series_indices

_TOLERANCE = 1e-9  # in model time, by which a row may pass the end of its window


def _study_at_origin(study: Study, whole: Problem, moment: date | float) -> Study:
    """Return the study that is fitted at one origin. It keeps the choices that were made from all the rows."""
    regime = whole.regime
    return replace(
        study,
        hold_out=moment,
        covariates_until=moment,
        changing_columns=whole.study.changing_columns,
        origin=whole.origin,
        regime=regime.name,
        start=study.start if regime.is_settled else "settled" if regime.starts_settled else "initial",
    )


@dataclass(frozen=True)
class Schedule:
    """When a backtest forecasts, how far ahead, and the cycle of its baselines."""

    first: date | float
    ahead: Length
    every: Length
    cycle: Length


@dataclass(frozen=True)
class Origin:
    """One origin of a backtest. It is skipped if it has no row to predict, and then has no problem."""

    moment: date | float
    problem: Problem | None
    scored: tuple[int, ...]  # the indices of the problem's held-out rows that lie wholly within the window
    straddling: int  # rows that lie partly within the window
    unforeseen: int  # rows within the window that nothing before the origin can predict


def read_schedule(
    inputs: Inputs, whole: Problem, first: times.Moment, ahead: object, every: object, cycle: object
) -> Schedule:
    """Read the user's options. `whole` is the problem of fitting all the rows, and `every` may be None."""
    clock, period, where = whole.clock, whole.model.period, option("from_")
    moment = inputs.holding_out(times.moment_of(first, where)).study.hold_out
    assert moment is not None
    time, days = clock.start(moment, where), clock.days(moment, where)
    day = days[0] if days else clock.date_of(time)
    has_only_dates = all(row.time is None for row in whole.observations.rows)
    window = read_length(ahead, clock, period, option("ahead"))
    return Schedule(
        day if day and (days or has_only_dates) else time,
        window,
        window if every is None else read_length(every, clock, period, option("every")),
        read_length(cycle, clock, period, option("cycle")),
    )


def plan_origins(inputs: Inputs, whole: Problem, schedule: Schedule) -> list[Origin]:
    """Return the origins up to the start of the last row. Raise InputError if none has anything to predict."""
    rows, clock = whole.observations.rows, whole.clock
    spans = whole.design.spans[[row.is_dated for row in rows]]
    if not len(spans):
        remedy = "Give each row a `date` or a `time`, so that later rows can be predicted from earlier ones."
        raise bad(inputs.study.name, "there is nothing to predict, as no row has a date or a time.", remedy)
    first, last_start = _time_of(whole, schedule.first), float(spans[:, 0].max())
    last_row = clock.in_words(last_start)
    if first > last_start:
        problem = f"there is nothing to predict from {schedule.first} on, as the last row begins at {last_row}."
        raise bad(option("from_"), problem, "Give an earlier date or time.")
    if not _is_before(spans, first).any():
        first_end = clock.end_in_words(float(spans[:, 1].min()))
        problem = f"there is nothing to fit before {schedule.first}, as the first row ends at {first_end}."
        raise bad(option("from_"), problem, "Give a later date or time.")
    if (count := (last_start - first) // schedule.every.time + 1) > limits.BACKTEST_ORIGINS:
        problem = f"this gives {count:,.0f} origins, over the limit of {limits.BACKTEST_ORIGINS:,}."
        raise bad(option("every"), problem, f"Give a longer interval, or a later {option('from_')}.")
    survey, windows = _Survey(inputs, whole), {}  # the end of each origin's window
    for step in range(int(count) + 2):  # calendar months differ in length, so the count may be short
        moment = _on_a_row(step_from(schedule.first, clock, (step, schedule.every)), spans)
        if _time_of(whole, moment) <= last_start:
            windows[moment] = step_from(schedule.first, clock, (step, schedule.every), (1, schedule.ahead))
    origins = [survey.origin_at(moment, end) for moment, end in windows.items()]
    if not any(origin.scored for origin in origins):
        raise _nothing_to_predict(origins, schedule, clock.unit)
    return origins


def _on_a_row(moment: date | float, spans: Float[np.ndarray, "rows 2"]) -> date | float:
    """Move a model time to a row's start or end that it misses only by rounding, so that no later row is fitted."""
    if isinstance(moment, date):
        return moment
    near = spans[np.abs(spans - moment) < _TOLERANCE]
    return float(near.min()) if len(near) else moment


def _nothing_to_predict(origins: Sequence[Origin], schedule: Schedule, unit: str) -> InputError:
    """Return the error for a backtest that has later rows, none of which an origin can predict."""
    if any(origin.unforeseen for origin in origins):
        problem = (
            "there is nothing to predict, as the later rows are of sites or measurements that have no earlier row."
        )
        return bad(option("from_"), problem, "Give a date or time after their first rows.")
    problem = f"there is nothing to predict, as no row lies wholly within {schedule.ahead.in_words(unit)} of an origin."
    return bad(option("ahead"), problem, f"Look further ahead, or give {option('from_')} the start of a row.")


def _time_of(problem: Problem, moment: date | float) -> float:
    return problem.clock.at(moment) if isinstance(moment, date) else moment


def _is_before(spans: Float[np.ndarray, "rows 2"], time: float) -> Bool[np.ndarray, " rows"]:
    """Return which rows are complete before a time, so that a hold-out from then fits them."""
    return (spans[:, 0] < time) & (spans[:, 1] <= time)


def _is_within(spans: Float[np.ndarray, "rows 2"], start: float, end: float) -> Bool[np.ndarray, " rows"]:
    """Return which rows lie wholly within a window. An instant at its start does, and one at its end does not."""
    is_later = ~_is_before(spans, start) & (spans[:, 0] >= start - _TOLERANCE)
    return is_later & (spans[:, 0] < end - _TOLERANCE) & (spans[:, 1] <= end + _TOLERANCE)


def _method_key(row: Row) -> Hashable:
    return row.kind, row.population, row.measure


class _Survey:
    """All of a study's rows, from which each origin takes those that it fits and predicts."""

    def __init__(self, inputs: Inputs, whole: Problem) -> None:
        self.study, self.given, self.whole = inputs.study, inputs.rows, whole
        # The rows as given, in the same order, under the names of the model and of the fit's sites.
        self.named = split_populations(inputs.study, whole.observations.rows_as_given)[1]
        self.spans = np.array(matching.model_time_intervals(self.named, whole.clock, whole.model.period))
        self.is_dated = np.array([row.is_dated for row in self.named])

    def origin_at(self, moment: date | float, window_end: date | float) -> Origin:
        """Pose one origin's problem, from the rows up to the end of its window."""
        start, end = _time_of(self.whole, moment), _time_of(self.whole, window_end)
        spans = self.whole.design.spans[[row.is_dated for row in self.whole.observations.rows]]
        within = int(_is_within(spans, start, end).sum())
        straddling = int((~_is_before(spans, start) & (spans[:, 0] < end - _TOLERANCE)).sum()) - within
        is_earlier = ~self.is_dated | _is_before(self.spans, start)
        # A row that straddles the origin stays, because the interval of the next row may be counted from it.
        is_later = ~is_earlier & (self.spans[:, 1] <= end + _TOLERANCE) & (self.spans[:, 0] < end - _TOLERANCE)
        is_later = self._predictable(is_earlier, is_later, start, end)
        if not is_later.any():
            return Origin(moment, None, (), straddling, within)
        try:
            rows = [self.given[index] for index in np.flatnonzero(self._keeping_intervals(is_earlier | is_later))]
            problem = pose(_study_at_origin(self.study, self.whole, moment), rows)
        except InputError as error:
            summary = f"the rows before {moment} cannot be fitted, for the reason below."
            raise InputError(Fault(option("from_"), summary, "Give a later date or time."), *error.faults) from None
        held_spans = problem.with_held_rows.design.spans[problem.design.row_count :]
        scored = np.flatnonzero(_is_within(held_spans, _time_of(problem, moment), _time_of(problem, window_end)))
        unforeseen = max(within - len(scored), 0)
        return Origin(moment, problem if len(scored) else None, tuple(scored.tolist()), straddling, unforeseen)

    def _keeping_intervals(self, is_chosen: Bool[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
        """Choose also the rest of any series whose first interval is inferred from the spacing of its later rows."""
        chosen, whole = np.flatnonzero(is_chosen), self.whole
        spans = matching.model_time_intervals([self.named[index] for index in chosen], whole.clock, whole.model.period)
        misread = set(chosen[(np.array(spans) != self.spans[chosen]).any(axis=1)].tolist())
        is_kept = is_chosen.copy()
        for indices in series_indices(self.named):
            is_kept[indices] |= not misread.isdisjoint(indices)
        return is_kept

    def _predictable(
        self, is_earlier: Bool[np.ndarray, " rows"], is_later: Bool[np.ndarray, " rows"], start: float, end: float
    ) -> Bool[np.ndarray, " rows"]:
        """Return which later rows can be predicted from the earlier ones, without changing what is fitted."""
        known = matching.prepare_rows([self.named[index] for index in np.flatnonzero(is_earlier)], self.whole.origin)
        sites = {row.site for row in known}
        uninformed = self._uninformed_methods(start, end)
        chosen = is_later & np.array([row.site in sites and _method_key(row) not in uninformed for row in self.named])
        for indices in series_indices(self.named):
            earlier = [self.named[index] for index in indices if is_earlier[index]]
            later = [self.named[index] for index in indices if chosen[index]]
            if earlier and later:  # a running total that falls would correct the earlier ones
                prepare, origin = earlier[0].kind.prepare_series, self.whole.origin
                if prepare([*earlier, *later], origin)[: len(earlier)] != prepare(earlier, origin):
                    chosen[indices] = False
        return chosen

    def _uninformed_methods(self, start: float, end: float) -> set[Hashable]:
        """Return the ways of observing in a window that need a parameter, such as a noise, that no earlier row has."""
        rows, design = self.whole.observations.rows, self.whole.design

        def parameters(is_chosen: Bool[np.ndarray, " rows"]) -> dict[Hashable, set[str]]:
            groups: dict[Hashable, list[int]] = {}
            for index in np.flatnonzero(is_chosen).tolist():
                groups.setdefault(_method_key(rows[index]), []).append(index)
            return {
                key: set(rows[at[0]].kind.parameters([rows[i] for i in at], [design.measures[i] for i in at]))
                for key, at in groups.items()
            }

        is_dated = np.array([row.is_dated for row in rows])
        informed = set().union(*parameters(~is_dated | _is_before(design.spans, start)).values())
        lacking = self.whole.space.observation_parameters.keys() - informed
        later = parameters(is_dated & ~_is_before(design.spans, start) & (design.spans[:, 0] < end))
        return {key for key, needed in later.items() if needed & lacking}
