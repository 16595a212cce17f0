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
        valid, infected = np.ones((len(next(iter(points.values()))), 1), bool), set(model.infected)
        rate = algebra.evaluator(values | {name: x + 1e-9 for name, x in start.items()})
        for flow in model.flows:
            valid = valid & np.isfinite(rate(flow.rate))
        # Net growth may rightly be negative. Each term of any other rate must be sound alone, so one infected
        # compartment is filled at a time, in all of its levels.
        flows = [flow for flow in model.flows if flow.source or flow.target in infected]
        kinds = {name: model.entries[name].name if name in model.entries else name for name in infected}
        read = [{kinds[name] for name in algebra.names(flow.rate) & infected} or {""} for flow in flows]
        for filled in set().union(*read):
            state = {name: 1e-9 * (kinds[name] == filled) if name in kinds else x + 1e-9 for name, x in start.items()}
            rate = algebra.evaluator(values | state)
            for flow in (flow for flow, own in zip(flows, read, strict=True) if filled in own):
                valid = valid & ~np.less(rate(flow.rate), 0)
    return np.asarray(valid.all(axis=1))
