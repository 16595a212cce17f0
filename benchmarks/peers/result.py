"""The last line that a peer prints."""

import json

import numpy as np
from arviz_stats.base import array_stats


def finish(draws: dict[str, np.ndarray], divergences: int) -> None:
    """Each of `draws` is by chain and draw."""
    ess = min(float(array_stats.ess(np.asarray(values))) for values in draws.values())
    medians = {name: float(np.median(values)) for name, values in draws.items()}
    print(json.dumps({"min_ess_bulk": ess, "divergences": divergences, "medians": medians}))
