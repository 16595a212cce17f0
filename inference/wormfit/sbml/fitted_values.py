"""The single set of values with which one site of a run is exported, since SBML has no place for a posterior."""

from dataclasses import replace

import numpy as np

from wormfit.dynamics import evaluate
from wormfit.dynamics.solvers import step_functions
from wormfit.dynamics.system import system_of
from wormfit.errors import option, require_count
from wormfit.findings import about_change, about_models
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.sbml.exporting import ExportCase
from wormfit.spec.inputs import InputSeries
from wormfit.spec.model import Model


def fitted_case(site: SitePosterior, draw: int | None, doubt: str) -> tuple[Model, ExportCase]:
    """Return a site's model, and the values, rounds and initial state to export it with.

    The values are those of one draw, numbered from 1, or else each parameter's median. `doubt` is any reason to
    distrust the run, which the exported file repeats.
    """
    if draw is None:
        points = {name: np.median(values, axis=0, keepdims=True) for name, values in site.points_over_time.items()}
        source = "each parameter's median. Together these need not give the median R0, or fit the data as one draw does"
    else:
        require_count(option("draw"), draw, 1, site.draw_count)
        points = evaluate.subset(site.points_over_time, [draw - 1])
        source = f"draw {draw} of {site.draw_count}"
    site = site.with_points(points)

    notes = [about_models.exported_values(site.name, source)]
    if doubt:
        notes.append(about_models.exported_run_in_doubt(doubt))
    initial_state = None
    if site.regime.starts_settled:
        initial_state = site.state_at(0.0)[0].tolist()
        notes.append(about_models.exported_settled())
    if site.freeze_time is not None and system_of(site.model).has_dated_changes:
        notes.append(about_models.exported_dated_changes())
    changes = [
        _as_series(name, function[0], site.r0_time) for name, function in step_functions.by_parameter(points).items()
    ]
    if changes:
        notes.append(about_change.exported_changes([series.name for series in changes]))
    parameters = {name: float(values[0]) for name, values in step_functions.at(points, 0.0).items()}
    case = ExportCase(parameters, site.rounds, initial_state, notes, changes)
    return replace(site.model, origin=site.clock.origin), case


def _as_series(name: str, step_function: np.ndarray, until: float) -> InputSeries:
    """Return one draw's step function as an input, without the steps that start from the time `until` on."""
    starts, values = step_function[:, step_function[0] < until]
    return InputSeries(name, np.maximum(starts, 0.0), values, True, None, (0.0, np.inf))
