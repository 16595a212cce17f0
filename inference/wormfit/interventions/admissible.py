"""The values that a parameter may take."""

import math
from collections.abc import Mapping

import numpy as np

from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model

_UNITS = {"share": 1.0, "fraction": 1.0, "proportion": 1.0, "probability": 1.0, "percent": 100.0, "%": 100.0}


def bounds(model: Model, name: str) -> tuple[float, float]:
    """A control's own bounds; or else from 0 (if it is not negative now) to whatever its unit allows."""
    if model.control and name in model.control.bounds:
        return model.control.bounds[name]
    parameter = model.parameters[name]
    signed = parameter.value < 0 or bool(parameter.prior and parameter.prior.support[0] < 0)
    return -math.inf if signed else 0.0, _UNITS.get(parameter.unit, math.inf)


def has_valid_rates(model: Model, points: Mapping[str, np.ndarray], until: float) -> np.ndarray:
    """For each point: is every rate a number, 0 or more, with a little infection about, up to the time `until`?"""
    values = {**model.values, **{name: np.asarray(x)[:, None] for name, x in points.items()}}
    values["t"] = np.append(np.linspace(0, model.period or 0.0, 24), until + np.linspace(0, model.period or 0.0, 24))
    with np.errstate(all="ignore"):
        start = {name: algebra.evaluate(node, values) for name, node in model.initial.items()}
        valid = np.ones((len(next(iter(points.values()))), 1), bool)
        for flow in model.flows:
            if not (flow.source is None and flow.target not in model.infected):  # net growth may rightly be negative
                # Each term of a rate must be sound alone, so one infected compartment is filled at a time.
                for filled in algebra.names(flow.rate) & set(model.infected) or {""}:
                    state = {
                        name: 1e-9 * (name == filled) if name in model.infected else x + 1e-9
                        for name, x in start.items()
                    }
                    valid = valid & ~np.less(algebra.evaluate(flow.rate, values | state), 0)
            valid = valid & np.isfinite(
                algebra.evaluate(flow.rate, values | {name: x + 1e-9 for name, x in start.items()})
            )
    return np.asarray(valid.all(axis=1))
