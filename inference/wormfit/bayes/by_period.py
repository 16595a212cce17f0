"""R0 in each period of a fit whose formulas change the model's parameters over time.

A period's R0 is what R0 would be if that period's values lasted. Under a season it is therefore the seasonal R0.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from wormfit.bayes.model.draws import later_r0, only_scale_changes
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.bayes.unknowns.changes import LifeCycleChange
from wormfit.bayes.unknowns.space import ParameterSpace
from wormfit.dynamics import evaluate

# The most draws times sites times periods, by how R0 is found: as a multiple, afresh, or afresh under a season.
_MOST_MULTIPLES, _MOST_CONSTANT, _MOST_SEASONAL = 2_000_000, 500_000, 20_000
_FEWEST_DRAWS = 200


class ReportedPeriods(NamedTuple):
    """The periods for which R0 is given, in order of time."""

    labels: tuple[str, ...]
    spans: Float[np.ndarray, "periods 2"]  # the last ends with the data


def reported_periods(space: ParameterSpace) -> ReportedPeriods:
    """Return the periods of the model's finest walk or, with no walk, the spans between changes of the covariates."""
    changes = list(space.life_cycle_changes.values())
    timeline = changes[0].timeline
    if walks := [walk for change in changes for walk in change.walks]:
        periods = max((walk.periods for walk in walks), key=lambda periods: periods.fitted_count)
        labels, starts = periods.labels, periods.starts[: periods.fitted_count]
    else:
        every_start = np.unique(np.concatenate([each.starts[: each.steps_until(timeline.end)] for each in changes]))
        start_of_label = {str(timeline.clock.date_of(start) or f"{start:.6g}"): start for start in every_start}
        labels, starts = tuple(start_of_label), np.array(list(start_of_label.values()))
    return ReportedPeriods(labels, np.column_stack([starts, np.append(starts[1:], timeline.end)]))


def r0_by_period(space: ParameterSpace, draws: Draws) -> Float[np.ndarray, "draws sites periods"]:
    """Return R0 in each of the `reported_periods`, at all the draws or, if that is costly, at evenly spaced ones.

    A parameter that changes within a period is taken at its mean on the scale of its link. The model's own dated
    changes stand as they do in the middle of the period.
    """
    spans, sites = reported_periods(space).spans, range(len(space.sites))
    most = _MOST_SEASONAL if space.study.model.period else _MOST_CONSTANT
    affordable = (_MOST_MULTIPLES if only_scale_changes(space) else most) // (len(sites) * len(spans))
    draws = evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), max(affordable, _FEWEST_DRAWS)))
    by_period = []
    for start, end in spans:
        offsets = {name: _mean_offsets(change, draws, start, end) for name, change in space.life_cycle_changes.items()}
        by_period.append(later_r0(space, draws, np.full(len(sites), (start + end) / 2), offsets))
    return np.stack(by_period, axis=-1)


def _mean_offsets(change: LifeCycleChange, draws: Draws, start: float, end: float) -> Float[np.ndarray, "draws sites"]:
    overlaps = np.diff(np.clip(np.append(change.starts, np.inf), start, end))
    steps = np.flatnonzero(overlaps > 0)
    offsets = change.in_steps(draws, range(len(change.sites)), steps.tolist())
    return np.asarray(np.average(offsets, axis=-1, weights=overlaps[steps]))
