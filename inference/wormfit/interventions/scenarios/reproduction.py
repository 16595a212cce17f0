"""R0 under a scenario: as it starts, at the horizon, and under any rounds that go on for ever."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from wormfit.dynamics import evaluate
from wormfit.dynamics.r0 import under_rounds
from wormfit.dynamics.solvers import step_functions
from wormfit.dynamics.system import system_of
from wormfit.interventions.scenarios.changes import ScenarioChange
from wormfit.interventions.site.site_posterior import ParameterDraws, SitePosterior
from wormfit.spec.model import Model
from wormfit.spec.model_file import with_settings


def r0_under_change(
    site: SitePosterior, change: ScenarioChange, until: float
) -> tuple[dict[str, Float[np.ndarray, " draws"]], str | None]:
    """Return the reproduction numbers by name, and None; or no numbers, and the reason why the model has no R0.

    `R0` is always given, and `R0_final` where later changes may follow. `R0_controlled` is given under rounds that go
    on for ever and that no stopping rule may end, and `R0_controlled_final` if those rounds change with time.
    """
    model, points = site.model, change.points
    if system_of(model, points).no_r0:  # it may have one at these very values, as when nothing is imported
        model, points = _fix_constant_parameters(model, points)
        if reason := system_of(model, points).no_r0:
            return {}, reason
    times = {"R0": site.r0_time}
    if site.changing or (site.freeze_time is None and system_of(model, points).has_dated_changes):
        times = {"R0": max(site.r0_time, change.start), "R0_final": until * (1 - 1e-9)}
    if site.changing and change.start > max(site.r0_time, site.now):
        times["R0"] *= 1 + 1e-9  # a scenario that starts with a period has that period's values
    numbers = {name: evaluate.reproduction_numbers(model, points, ["R0"], time)["R0"] for name, time in times.items()}

    stoppable_events = change.events if change.switches else ()
    lasting = under_rounds.lasting_rounds([series for series in change.rounds if series.event not in stoppable_events])
    if lasting and not under_rounds.why_no_r0_controlled(model, lasting):
        controlled_times = {"R0_controlled": max(times.values())}
        if under_rounds.changing_events(model, lasting):
            controlled_times = {"R0_controlled": change.start, "R0_controlled_final": until}
        for name, time in controlled_times.items():
            r0_time = time if site.freeze_time is None else site.freeze_time
            in_period = step_functions.at(points, times["R0"] if name == "R0_controlled" else r0_time)
            rounds = under_rounds.continue_from(lasting, time)
            numbers[name] = under_rounds.r0_controlled(model, in_period, rounds, r0_time)
    return {name: np.broadcast_to(values, site.draw_count) for name, values in numbers.items()}, None


def _fix_constant_parameters(model: Model, points: ParameterDraws) -> tuple[Model, ParameterDraws]:
    """Move the parameters that are the same in every draw out of the points and into the model."""
    names = {*model.changeable} - step_functions.by_parameter(points).keys()
    constant = {name: float(values[0]) for name, values in points.items() if name in names and np.ptp(values) == 0}
    fixed_model = replace(with_settings(model, constant, "a scenario", in_rounds=False), name=model.name)
    return fixed_model, {name: values for name, values in points.items() if name not in constant}
