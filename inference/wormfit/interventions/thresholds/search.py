"""The search for the values of a parameter at which R0 = 1, and beyond which no endemic state is left.

The two differ where the endemic branch folds, as it does when worms must mate. The second is then where the margin of
persistence (`dynamics/bifurcation/persistence.py`) crosses 1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Shaped

from wormfit.dynamics import evaluate
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.bifurcation.residuals import CycleField, EquilibriumField
from wormfit.dynamics.r0 import under_rounds
from wormfit.errors import bad, option
from wormfit.interventions.site import admissible
from wormfit.interventions.site.site_posterior import ParameterDraws, SitePosterior
from wormfit.interventions.thresholds.crossings import Crossings, NumberAt, find_crossings, turning_points
from wormfit.interventions.thresholds.grids import grid_under_rounds, parameter_grid
from wormfit.spec.events import round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.times import require_interval

INTERVAL = "every"  # given in place of a parameter's name, for the time between rounds
_REFINEMENT, _REFINEMENT_WITH_SEASON = 400, 60  # of the fine grid
_FOLD_DRAWS, _FOLD_DRAWS_IF_PERIODIC = 100, 8  # in which a fold is followed; each costs more with a season or rounds


@dataclass(frozen=True)
class ThresholdSearch:
    """What a search found."""

    invasion: Crossings  # where R0 = 1
    elimination: Crossings  # the same object, unless the branch folds; then it may be of fewer draws
    searched: tuple[float, float]  # the range of the parameter
    r0: Float[np.ndarray, " draws"]  # at the parameter's present value
    is_control_needed: Bool[np.ndarray, " checked"]  # whether infection can persist at the present value
    is_contradicted: bool  # whether an independent check finds infection persisting beyond the threshold

    @property
    def has_fold(self) -> bool:
        """Whether `elimination` was searched for apart from `invasion`."""
        return self.elimination is not self.invasion


@dataclass(frozen=True)
class _Axis:
    """The draws' points, with one parameter free to move."""

    points: ParameterDraws
    name: str

    @property
    def present_values(self) -> Float[np.ndarray, " draws"]:
        return self.points[self.name]

    def at(self, values: Float[np.ndarray, "*shape"], draws: Shaped[np.ndarray, "*shape"]) -> ParameterDraws:
        """Return a flat set of points: each of the draws, with the parameter at the corresponding value."""
        return evaluate.subset(self.points, draws.astype(int).ravel()) | {self.name: values.ravel()}

    def along(self, number_of_points: Callable[[ParameterDraws], Float[np.ndarray, " points"]]) -> NumberAt:
        """Turn a function of points into a function of the parameter's values and their draws."""

        def number_at(values: np.ndarray, draws: np.ndarray) -> np.ndarray:
            return number_of_points(self.at(values, draws)).reshape(values.shape) if values.size else values

        return number_at


def search_r0(site: SitePosterior, name: str, between: tuple[float, float] | None) -> ThresholdSearch:
    """Search along a parameter, `between` two values or over all that it may take, with no rounds."""
    model, r0_time, draws = site.model, site.r0_time, np.arange(site.draw_count)
    axis, ends = _Axis(site.points_including([name]), name), between or admissible.parameter_bounds(model, name)

    def r0_of(points: ParameterDraws) -> np.ndarray:
        r0 = evaluate.reproduction_numbers(model, points, ["R0"], r0_time)["R0"]
        return np.where(r0 > -1e-9, np.clip(r0, 0.0, 1e300), np.nan)

    r0_at = axis.along(r0_of)
    margin_at = axis.along(lambda points: persistence.margin(model, points, r0_of(points), r0_time))

    # The coarse grid will do for all the draws if, in a few of them, R0 has no peak or trough on the fine one.
    coarse = parameter_grid(site, name, ends)
    fine = parameter_grid(site, name, ends, _REFINEMENT_WITH_SEASON if model.period else _REFINEMENT)
    few = evaluate.evenly(site.draw_count, 1 if model.period else 4)
    is_monotone = site.draw_count > len(few) and not turning_points(r0_at(*np.meshgrid(fine, few))).any()
    invasion = find_crossings(r0_at, coarse if is_monotone else fine, draws, axis.present_values)
    present_r0 = r0_at(axis.present_values, draws)

    elimination, is_needed, checked = invasion, present_r0 > 1, draws
    trial_values = np.append(coarse, [value for draw in few for value in invasion.all_values[draw][:4]])
    trial_points = axis.at(*np.meshgrid(trial_values, few))
    if persistence.has_fold(model, trial_points, r0_of(trial_points), r0_time):
        checked = evaluate.evenly(site.draw_count, _FOLD_DRAWS_IF_PERIODIC if model.period else _FOLD_DRAWS)
        grid = coarse if model.period or site.draw_count > 1 else np.union1d(coarse, fine[::8])
        elimination = find_crossings(margin_at, grid, checked, axis.present_values[checked])
        is_needed = margin_at(axis.present_values[checked], checked) > 1

    # The independent check: just beyond the threshold, even a heavy infection must die out.
    with_threshold = np.flatnonzero(np.isfinite(elimination.nearest))[: len(few)]
    is_contradicted = False
    if len(with_threshold):
        beyond = axis.at(elimination.beyond[with_threshold], checked[with_threshold])
        is_contradicted = bool(
            persistence.heavy_infection_persists(
                (CycleField if model.period else EquilibriumField)(model, beyond, r0_time)
            ).any()
        )
    return ThresholdSearch(invasion, elimination, (fine[0], fine[-1]), present_r0, is_needed, is_contradicted)


def search_r0_controlled(site: SitePosterior, name: str, between: tuple[float, float] | None) -> ThresholdSearch:
    """Search along a parameter, or along `INTERVAL`, for R0 under the rounds that go on for ever."""
    model, r0_time, draws = site.model, site.r0_time, np.arange(site.draw_count)
    axis, rounds, grid = _axis_under_rounds(site, name, between)

    def r0_of(points: ParameterDraws) -> np.ndarray:
        return under_rounds.r0_controlled(model, points, rounds, r0_time)

    r0_at = axis.along(r0_of)
    margin_at = axis.along(lambda points: under_rounds.margin(model, points, rounds, r0_of(points), r0_time))
    invasion = find_crossings(r0_at, grid, draws, axis.present_values)
    present_r0 = r0_at(axis.present_values, draws)

    elimination, is_needed = invasion, present_r0 > 1
    checked = evaluate.evenly(site.draw_count, _FOLD_DRAWS_IF_PERIODIC)
    checked_points = evaluate.subset(site.points, checked)
    untreated_r0 = evaluate.reproduction_numbers(model, checked_points, ["R0"], r0_time)["R0"]
    if persistence.has_fold(model, checked_points, untreated_r0, r0_time):  # otherwise none is sought under the rounds
        elimination = find_crossings(margin_at, grid, checked, axis.present_values[checked])
        is_needed = margin_at(axis.present_values[checked], checked) > 1

    with_threshold = np.flatnonzero(np.isfinite(invasion.nearest))[:1]
    is_contradicted = False
    if len(with_threshold):
        at_threshold = axis.at(invasion.nearest[with_threshold], with_threshold)
        is_contradicted = under_rounds.is_contradicted(model, at_threshold, rounds, 1.0, r0_time)
    searched = grid[0], grid[-1]
    return ThresholdSearch(invasion, elimination, searched, present_r0, is_needed, is_contradicted)


def _axis_under_rounds(
    site: SitePosterior, name: str, between: tuple[float, float] | None
) -> tuple[_Axis, list[Round], Float[np.ndarray, " values"]]:
    """Return what is moved, the lasting rounds, and the grid. A value of the rounds' own gives way to the one tried."""
    model, rounds = site.model, under_rounds.lasting_rounds(site.rounds)
    if name in model.parameters:
        points = site.points_including([name])
        values_of_rounds = [dict(series.overrides)[name] for series in rounds if name in dict(series.overrides)]
        if values_of_rounds:
            points[name] = np.full(site.draw_count, values_of_rounds[0])
        rounds = list(round_values.without_overrides(rounds, [name]))
        return _Axis(points, name), rounds, grid_under_rounds(site, rounds, name, between)
    if len(rounds) > 1 or model.period:
        fault = "the interval can be searched only for one series of rounds, in a model with no season."
        raise bad(model.name, fault, "Compare intervals with `wormfit scenarios`.")
    for end in between or ():
        require_interval(option("between"), end)
    every = rounds[0].every or 1.0
    axis = _Axis({**site.points, under_rounds.EVERY: np.full(site.draw_count, every)}, under_rounds.EVERY)
    return axis, rounds, np.geomspace(*(between or (every / 64, every * 16)), 11)
