"""Whether the model can show what the survey holds at all. If not, a fit would only return its priors."""

from dataclasses import replace

import numpy as np

from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.expected import Expectation
from wormfit.bayes.sampling.accuracy import Plan
from wormfit.errors import Fault, bad
from wormfit.wording import figure


def require_infection(plan: Plan, draws: Draws) -> None:
    problem = plan.problem
    expected = drawing.expectations(plan.expectation, drawing.completed(problem, draws), plan.longest)
    seen = np.flatnonzero(problem.observed > 0)
    if not len(seen) or not np.all(expected[:, seen] < 1e-12):
        return
    if not problem.model.infected:
        text = f"what the rows measure is 0 in {problem.model.name} at every draw tried, yet the survey has some."
        remedy = "Check [initial] and [measures]."
    elif problem.regime.is_settled:
        text = f"in {problem.model.name} infection dies out at every draw tried, yet the survey has positives."
        remedy = "A settled fit needs new susceptibles and R0 above 1. For an outbreak, give each row a `time`."
    else:
        text = f"in {problem.model.name} nothing is ever infected, yet the survey has positives."
        remedy = "Put some infection in [initial]."
    raise bad(problem.study.name, text, remedy)


def out_of_range(plan: Plan, draws: Draws, allowed: float) -> list[Fault]:
    """The first row of each measure that is negative, or a share above 1, in more than the `allowed` share of the
    completed draws."""
    problem = plan.problem
    if not any(measure.is_given for measure in problem.measures):
        return []
    true = drawing.expectations(Expectation(problem, replace(plan.solver, adjusted=False)), draws, plan.longest)
    faults: dict[str, Fault] = {}
    for row, measure, values in zip(problem.rows, problem.measures, true.T[: len(problem.rows)], strict=True):
        outside = (values < -1e-6) | (values > measure.most + 1e-6)
        if measure.is_given and outside.mean() > allowed:
            found = f"the model gives {measure.name} as {figure(float(np.median(values[outside])))} here"
            if measure.is_share:
                fault = (
                    f"{found}, expected a share from 0 to 1.",
                    "Divide it by the population's size, or make it an `amount`.",
                )
            else:
                fault = f"{found}, expected 0 or more.", "Correct its expression, or narrow the priors."
            faults.setdefault(measure.name, Fault(row.where, *fault))
    return list(faults.values())
