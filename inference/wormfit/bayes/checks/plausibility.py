"""Checks that the model can show what the survey saw at all. If it cannot, a fit would only return its priors."""

import numpy as np

from wormfit.bayes.sampling.plan import SolverPlan
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.errors import Fault, bad
from wormfit.wording import figure


def require_infection(plan: SolverPlan, draws: Draws) -> None:
    """Raise an InputError if the survey has positives, and none of these complete draws predicts any."""
    problem = plan.problem
    locations = plan.predict(draws)
    positive_rows = np.flatnonzero(problem.observations.values > 0)
    if not len(positive_rows) or not np.all(locations[:, positive_rows] < 1e-12):
        return
    if not problem.model.infected:
        text = (
            f"the measured quantity is 0 in {problem.model.name} at every draw tried, but the survey has values "
            "above 0."
        )
        remedy = "Check [initial] and [measures]."
    elif problem.regime.is_settled:
        text = f"in {problem.model.name} infection dies out at every draw tried, yet the survey has positives."
        remedy = (
            "A fit at equilibrium needs a supply of new susceptibles, and an R0 above 1. For an outbreak, give "
            "each row a `time`."
        )
    else:
        text = f"in {problem.model.name} nothing is ever infected, yet the survey has positives."
        remedy = "Put some infection in [initial]."
    raise bad(problem.study.name, text, remedy)


def measures_out_of_range(plan: SolverPlan, draws: Draws, allowed: float) -> list[Fault]:
    """Return a fault for each measure of the model file that is negative, or is a share above 1.

    The fault names the first row at which that happens in more than the `allowed` share of the complete draws.
    """
    rows, measures = plan.problem.observations.rows, plan.problem.design.measures
    if not any(measure.is_given for measure in measures):
        return []
    true = plan.predict(draws, true_values=True)
    faults: dict[str, Fault] = {}
    for row, measure, values in zip(rows, measures, true.T[: len(rows)], strict=True):
        is_outside = (values < -1e-6) | (values > measure.most + 1e-6)
        if not measure.is_given or is_outside.mean() <= allowed or measure.name in faults:
            continue
        text = f"the model gives {measure.name} as {figure(float(np.median(values[is_outside])))} here"
        if measure.is_share:
            remedy = "Divide it by the population's size, or make it an `amount`."
            faults[measure.name] = Fault(row.where, f"{text}, expected a share from 0 to 1.", remedy)
        else:
            remedy = "Correct its expression, or narrow the priors."
            faults[measure.name] = Fault(row.where, f"{text}, expected 0 or more.", remedy)
    return list(faults.values())
