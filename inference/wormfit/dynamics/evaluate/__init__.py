"""Results for many parameter sets at once: NumPy in, NumPy out, compiled and in batches.

The rest of `dynamics` works on one parameter set, called a point. The other packages call it through this one.
A point that fails to solve gives NaN, for the caller to count (see `dynamics/unsolved.py`).
"""

from wormfit.dynamics.arrays import Points
from wormfit.dynamics.evaluate.batches import count, each, evenly, subset, with_stiff_fallback
from wormfit.dynamics.evaluate.halving import CheckedPaths, checked_paths
from wormfit.dynamics.evaluate.reproduction import (
    checked,
    has_large_mesh,
    parts_of_r0,
    reproduction_at_values,
    reproduction_numbers,
    sampler_resolution,
    season_resolution,
    with_r0,
)
from wormfit.dynamics.evaluate.settled import endemic_amounts, once_settled
from wormfit.dynamics.evaluate.trajectories import Paths, RoundsGiven, paths

__all__ = [
    "CheckedPaths",
    "Paths",
    "Points",
    "RoundsGiven",
    "checked",
    "checked_paths",
    "count",
    "each",
    "endemic_amounts",
    "evenly",
    "has_large_mesh",
    "once_settled",
    "parts_of_r0",
    "paths",
    "reproduction_at_values",
    "reproduction_numbers",
    "sampler_resolution",
    "season_resolution",
    "subset",
    "with_r0",
    "with_stiff_fallback",
]
