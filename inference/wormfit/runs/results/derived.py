"""Estimates of a model's derived names: those that are constant, and in a settled fit all of them."""

import numpy as np

from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.problem import Problem
from wormfit.dynamics import evaluate
from wormfit.spec.expressions import algebra
from wormfit.spec.measures import Measure

_POINTS, _POINTS_SEASON = 4096, 256  # draws times sites at which the settled state is found
_FEWEST_DRAWS = 32


def of_draws(problem: Problem, draws: Draws) -> Draws:
    """By draw and, where it differs by site, by site. Under a season a settled one is its mean over the cycle."""
    model, found, moving = problem.model, {}, []
    values = model.values | {name: draws[name].reshape(len(draws[name]), -1) for name in problem.varied}
    derived = {name: node for name, node in model.expanded.items() if name not in model.inputs}
    for name, node in derived.items():
        if algebra.names(node) <= model.parameters.keys():
            with np.errstate(all="ignore"):
                found[name] = np.atleast_2d(algebra.evaluate(node, values))
        elif problem.regime.is_settled:
            moving.append(Measure(name, "amount", (), node, is_given=True))
    if moving:
        count = max((_POINTS_SEASON if model.period else _POINTS) // len(problem.sites), _FEWEST_DRAWS)
        some = evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), count))
        settled = evaluate.once_settled(model, drawing.by_draw_and_site(problem, some), tuple(moving))
        found |= {x.name: column.reshape(-1, len(problem.sites)) for x, column in zip(moving, settled.T, strict=True)}
    return {name: found[name] for name in derived if name in found}
