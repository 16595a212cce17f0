"""The values that a parameter may take in a scenario, or in the search for a threshold."""

import math

import numpy as np
from jaxtyping import Bool

from wormfit.interventions.site.site_posterior import ParameterDraws
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model

_MOST_OF_UNIT = {"share": 1.0, "fraction": 1.0, "proportion": 1.0, "probability": 1.0, "percent": 100.0, "%": 100.0}
_NO_INFECTION = ""  # in place of a compartment to fill, for the flows whose rates use no infected one
_TRACE = 1e-9  # an amount that keeps a compartment from being empty


def parameter_bounds(model: Model, name: str) -> tuple[float, float]:
    """Return the least and the greatest value of a parameter.

    A parameter that the model's [control] table lists has its bounds there. Any other parameter runs from 0, or from
    minus infinity if its value or prior is negative, to the limit of its unit, such as 1 for a share.
    """
    if model.control and name in model.control.bounds:
        return model.control.bounds[name]
    parameter = model.parameters[name]
    may_be_negative = parameter.value < 0 or bool(parameter.prior and parameter.prior.support[0] < 0)
    return -math.inf if may_be_negative else 0.0, _MOST_OF_UNIT.get(parameter.unit, math.inf)


def has_valid_rates(model: Model, points: ParameterDraws, time: float) -> Bool[np.ndarray, " draws"]:
    """Return whether the rates are valid in each draw, at the initial state with a little infection added.

    Every rate must be finite. None may be negative, except a net inflow to an uninfected compartment, such as logistic
    growth. The rates are tried at t = 0 and at `time`, and through one season from each.
    """
    values = {**model.values, **{name: np.asarray(column)[:, None] for name, column in points.items()}}
    season = np.linspace(0, model.period or 0.0, 24)
    values["t"] = np.append(season, time + season)
    infected = set(model.infected)
    is_valid = np.ones((len(next(iter(points.values()))), 1), bool)
    with np.errstate(all="ignore"):
        initial = {name: algebra.evaluate(node, values) + _TRACE for name, node in model.initial.items()}
        rate_of = algebra.evaluator(values | initial)
        for flow in model.flows:
            is_valid = is_valid & np.isfinite(rate_of(flow.rate))

        # In a rate such as `beta * (I + (1 - cut) * C)`, a cut above 1 makes one term negative, which the other term
        # could hide. So the infected compartments are filled one at a time, each in all of its levels.
        all_flows = model.with_memoryless_ageing.flows
        flows = [flow for flow in all_flows if flow.source is not None or flow.target in infected]
        base_names = {name: model.entries[name].name if name in model.entries else name for name in infected}
        read_by_flow = [
            {base_names[name] for name in algebra.names(flow.rate) & infected} or {_NO_INFECTION} for flow in flows
        ]
        for filled in set().union(*read_by_flow):
            infection = {name: _TRACE if base_names[name] == filled else 0.0 for name in initial if name in infected}
            rate_of = algebra.evaluator(values | initial | infection)
            for flow, names_read in zip(flows, read_by_flow, strict=True):
                if filled in names_read:
                    is_valid = is_valid & ~np.less(rate_of(flow.rate), 0)
    return np.asarray(is_valid.all(axis=1))
