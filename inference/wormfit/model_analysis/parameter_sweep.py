"""A sweep of one or two parameters over their ranges: the result of `wormfit.sweep`.

`sensitivity/sweeps.py` solves the model on the grid. This module builds the grid from what the user asked for, and
says what the reader of the table should know.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from wormfit.dynamics import cautions
from wormfit.errors import bad, option, require_count, require_known
from wormfit.findings import about_models, about_sampling
from wormfit.findings.finding import Finding
from wormfit.sensitivity import sweeps
from wormfit.spec.expressions.expression import number
from wormfit.spec.model import Model

Ranges = Mapping[str, Sequence[float | str] | None]  # each parameter's (low, high), or None for the model's own range


def sweep_parameters(model: Model, ranges: Ranges, points: int) -> tuple[pd.DataFrame, list[Finding]]:
    """Return a row for each point of a grid with `points` values along each range, and findings about the rows."""
    require_count(option("points"), points, 2, 1000)
    if len(ranges) not in (1, 2):
        raise bad(option("ranges"), f"got {len(ranges)} parameters.", "Sweep one or two.")
    axes = {name: _axis(model, name, ends, points) for name, ends in ranges.items()}
    rows = sweeps.sweep(model, axes)

    findings = []
    if model.has_mating and len(axes) == 2:
        findings.append(about_models.r0_omits_mating())
    if model.rounds:
        findings.append(about_models.states_without_rounds(model.name, ["threshold"]))
    findings += cautions.prevalence_cautions(model, model.hosts if len(axes) == 1 else ())
    # A breakpoint's columns are empty wherever there is no breakpoint, which is not a failure.
    required = rows.drop(columns=[name for name in rows if name.startswith("breakpoint_") and name not in axes])
    unsolved = int((~np.isfinite(required.select_dtypes(float))).any(axis=1).sum())
    if unsolved:
        findings.append(about_sampling.sweep_points_unsolved(unsolved, len(rows)))
    return rows, findings


def _axis(model: Model, name: str, ends: Sequence[float | str] | None, points: int) -> Float[np.ndarray, " points"]:
    """Return evenly spaced values of one parameter, and raise InputError if it has no usable range."""
    require_known(option("ranges"), "parameter", name, model.dynamic_parameters)
    if ends is None:
        ends = model.range_of(name) or ()
    where = f"{option('ranges')} {name}"
    bounds = [number(end, where) for end in ends]
    if len(bounds) != 2 or bounds[0] >= bounds[1]:
        remedy = f"Write {option('ranges', {name: ('LOW', 'HIGH')})}."
        raise bad(where, "there is no range from a low to a high value.", remedy)
    return np.linspace(bounds[0], bounds[1], points)
