"""The tables that `wormfit.elasticities` returns: one number per parameter for a model, and an interval for a run.

`elasticities.py` does the differentiation.
"""

from wormfit.bayes.intervals import interval
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics import evaluate
from wormfit.errors import bad
from wormfit.sensitivity import elasticities
from wormfit.spec.model import Model
from wormfit.types import Interval


def model_elasticities(model: Model, form: str) -> dict[str, float]:
    """Return the elasticity of one form of R0 to each parameter, at the model's listed values."""
    if not evaluate.reproduction_at_values(model, [form])[form]:
        raise bad(model.name, f"{form} is 0, so it has no elasticities.", "Set values at which the parasite spreads.")
    by_parameter = elasticities.elasticities(model, {}, form, model.dynamic_parameters)
    return {name: float(values[0]) for name, values in by_parameter.items()}


def run_elasticities(problem: Problem, draws: Draws, form: str) -> dict[str, Interval]:
    """Return each elasticity's posterior median and 95% interval. With several sites, a key reads `beta[site]`."""
    intervals = {}
    for index, site in enumerate(problem.design.sites):
        by_parameter = elasticities.posterior_elasticities(
            problem, draws, index, form, problem.model.dynamic_parameters
        )
        suffix = f"[{site}]" if len(problem.design.sites) > 1 else ""
        for name, values in by_parameter.items():
            summary = interval(values)
            intervals[name + suffix] = Interval(median=summary["median"], low=summary["low"], high=summary["high"])
    return intervals
