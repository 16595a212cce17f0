"""What a model does at its listed values."""

from typing import Any

import numpy as np
import pandas as pd

from wormfit.api.arguments import time_grid
from wormfit.errors import SolveError
from wormfit.spec.model_file import ModelLike, Settings, load_model


def r0(model: ModelLike, *, set: Settings | None = None) -> dict[str, Any]:
    """`R0`, `R0_averaged`, `R0_per_generation`, `R0_published`, and each host's part in `by_host`."""
    loaded = load_model(model, set)
    from wormfit.dynamics.evaluate import reproduction_at_values
    from wormfit.dynamics.reproduction import NAMES

    numbers = reproduction_at_values(loaded, (*NAMES, "by_host"))
    by_host = dict(zip(loaded.hosts, numbers["by_host"].tolist(), strict=True))
    return {**{name: float(numbers[name]) for name in NAMES}, "by_host": by_host}


def simulate(
    model: ModelLike, until: float, *, every: float | None = None, set: Settings | None = None
) -> pd.DataFrame:
    """The trajectory from the model's initial state: `t`, and a column for each compartment."""
    loaded, times = load_model(model, set), time_grid(until, every)
    from wormfit.dynamics.evaluate import trajectories

    amounts = {name: path[0] for name, path in trajectories(loaded, {}, times)[0].items()}
    if not all(np.isfinite(path).all() for path in amounts.values()):
        raise SolveError(
            f"{loaded.name}: neither the ordinary nor the stiff solver reached t = {until:g}. "
            "Look for a rate that divides by 0, or a compartment that grows without bound."
        )
    for population in loaded.populations.values():
        noise = 1e-7 * max(np.abs(amounts[name]).max() for name in population.compartments)
        for name in population.compartments:
            if (negative := amounts[name] < -noise).any():
                raise SolveError(
                    f"{loaded.name}: {name} is negative by t = {times[negative][0]:g}. "
                    f"No rate may be negative, and a flow out of {name} must stop when it is empty."
                )
    return pd.DataFrame({"t": times, **{name: np.maximum(amounts[name], 0.0) for name in loaded.compartments}})
