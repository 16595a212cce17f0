"""Sensitivity analyses, of a model or of a run."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from wormfit.api.arguments import model_or_run, time_grid
from wormfit.errors import require_count, require_known, warn
from wormfit.runs.inputs import generator
from wormfit.sensitivity import analysis
from wormfit.sensitivity.outputs import Output
from wormfit.spec import limits
from wormfit.spec.model import Model
from wormfit.spec.model_file import Settings


def prcc(
    target: Any,
    *,
    output: str | None = None,
    design: str | None = None,
    samples: int | None = None,
    vary: Sequence[str] | None = None,
    until: float | None = None,
    every: float | None = None,
    set: Settings | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Partial rank correlations, over a model's ranges or a run's draws."""
    subject = model_or_run(target, set)
    times = None if until is None else time_grid(until, every, usual=20)[1:]
    if not isinstance(subject, Model):
        from wormfit.runs.run import sensitivity_of

        return sensitivity_of(subject, design or "posterior", output or "R0", times, samples, vary, seed).rows
    require_known("--design", "design for a model", design or "ranges", ["ranges"])
    require_count("--samples", samples := analysis.SAMPLES if samples is None else samples, 10, limits.SAMPLES)
    found = analysis.of_ranges(Output(subject, output or "R0", times), vary, samples, generator(seed))
    for note in found.notes:
        warn(note)
    return found.rows
