"""Draws of a model's derived names, the quantities that its file defines under [derived].

A name that depends only on parameters is evaluated at every draw. One that depends on the state has a single value
only if the fit assumes an equilibrium or a seasonal cycle, and is then evaluated there at some of the draws.
"""

import numpy as np

from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics import evaluate
from wormfit.spec.expressions import algebra
from wormfit.spec.measures import Measure

_POINTS, _POINTS_SEASONAL = 4096, 256  # draws times sites at which the settled state is found
_FEWEST_DRAWS = 32


def derived_draws(problem: Problem, draws: Draws) -> Draws:
    """Return each derived name's values by draw and, where they differ by site, by site."""
    model = problem.model
    parameters = model.values | {name: draws[name].reshape(len(draws[name]), -1) for name in problem.space.varied}
    expressions = {name: node for name, node in model.expanded.items() if name not in model.inputs}
    values, state_dependent = {}, []
    for name, node in expressions.items():
        if algebra.names(node) <= model.parameters.keys():
            with np.errstate(all="ignore"):
                values[name] = np.atleast_2d(algebra.evaluate(node, parameters))
        elif problem.regime.is_settled:
            state_dependent.append(Measure(name, "amount", (), node, is_given=True))
    if state_dependent:
        values |= _at_settled_state(problem, draws, tuple(state_dependent))
    return {name: values[name] for name in expressions if name in values}


def _at_settled_state(problem: Problem, draws: Draws, measures: tuple[Measure, ...]) -> Draws:
    """Return each measure at the equilibrium or, under a season, its mean over the cycle."""
    model, sites = problem.model, len(problem.design.sites)
    count = max((_POINTS_SEASONAL if model.period else _POINTS) // sites, _FEWEST_DRAWS)
    thinned = evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), count))
    columns = evaluate.once_settled(model, drawing.by_draw_and_site(problem, thinned), measures).T
    return {measure.name: column.reshape(-1, sites) for measure, column in zip(measures, columns, strict=True)}
