"""A model's deterministic trajectory from its initial state: the result of `wormfit.simulate`."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from wormfit.dynamics.verify.trajectory import trajectory
from wormfit.spec.model import Model
from wormfit.spec.model_file import for_short_time


def simulate_model(model: Model, times: Float[np.ndarray, " times"]) -> pd.DataFrame:
    """Return a table with `t` and each compartment and measure."""
    return pd.DataFrame({"t": times, **trajectory(for_short_time(model, float(times[-1])), times)})
