"""How far R0 would move under other assumptions, from the draws that there are."""

from dataclasses import replace
from typing import Any

import numpy as np

from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model import likelihood
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling import accuracy
from wormfit.bayes.sampling.accuracy import Plan
from wormfit.dynamics import evaluate
from wormfit.spec.model_file import with_changes
from wormfit.spec.strata.levels import unlabelled

WIDTHS = {"narrower": 0.8, "wider": 1.25}  # of a prior, on the scale where it is a standard normal
_FEWEST_EFFECTIVE = 100  # draws, after reweighting
_DRAWS, _STEP = 64, 1e-3
MOST_FIXED, _MOST_ENTRIES = 16, 64  # names, and their entries in all


def of_prior_widths(problem: Problem, draws: Draws, form: str, site: int) -> dict[str, dict[str, Any]]:
    """By prior and change of width: R0's median and 95% interval, or None where too few draws bear the weight."""
    r0, found = draws[form][:, site], dict[str, dict[str, Any]]()
    for name, prior in problem.priors.items():
        scores = np.clip(prior.normal_scores(draws[name]), -8, 8).reshape(len(r0), -1)
        found[name] = {}
        for change, width in WIDTHS.items():
            logs = (1 - width**-2) * np.square(scores).sum(axis=1) / 2
            weights = np.exp(logs - logs.max())
            ends = np.quantile(r0, [0.5, 0.025, 0.975], weights=weights, method="inverted_cdf")
            is_sound = weights.sum() ** 2 >= _FEWEST_EFFECTIVE * np.square(weights).sum()
            found[name][change] = dict(zip(("median", "low", "high"), ends, strict=True)) if is_sound else None
    return found


def fixed_names(problem: Problem) -> dict[str, list[str]]:
    """The fixed parameters that the fit uses, each with its entries."""
    model, found = problem.model, dict[str, list[str]]()
    rounds = {(each.event, each.own) for own in problem.real_rounds for each in own}
    in_rounds = {name for event, own in rounds for name in model.parameters_of([event]) if name not in dict(own)}
    used = {*model.dynamic_parameters, *in_rounds} - {
        *model.attendance.names,
        *(x.selector for x in model.inputs.values()),
    }
    for name in (name for name in model.parameters if name in used and problem.fixed.get(name)):
        found.setdefault(unlabelled(name)[0], []).append(name)
    return found


def of_fixed_values(plan: Plan, draws: Draws) -> dict[str, Any]:
    """By site, the percentage change in the fitted R0 for 1% more of each fixed value; and those that are `untried`.

    A small change in one reweights the draws by the change in their likelihood, and may move R0 within each.
    """
    problem, tried = plan.problem, dict[str, list[str]]()
    for name, entries in sorted((every := fixed_names(problem)).items(), key=lambda pair: len(pair[1])):
        if len(tried) < MOST_FIXED and sum(map(len, tried.values())) + len(entries) <= _MOST_ENTRIES:
            tried[name] = entries
    if not tried:
        return {"elasticities": {}, "untried": list(every)}
    values = {entry: problem.fixed[entry] for entries in tried.values() for entry in entries}
    ranges = {entry: sorted((value, value * (1 - 2 * _STEP))) for entry, value in values.items()}
    freed = {x: {"prior": {"dist": "uniform", "lower": low, "upper": high}} for x, (low, high) in ranges.items()}
    model = with_changes(problem.model, {"parameters": freed}, problem.model.name)
    wider = replace(problem, study=replace(problem.study, model=model))

    # Draws that are spread evenly over R0 give a covariance with it far less noise than random ones would.
    order = np.argsort(np.log(draws["R0"]).mean(axis=1))
    chosen = order[((np.arange(_DRAWS) + 0.5) * len(order) / _DRAWS).astype(int)]
    unknowns = {name: draws[name] for name in dict.fromkeys([*problem.own_priors, *problem.priors, *problem.groups])}
    cases = evaluate.subset(unknowns, np.tile(chosen, len(tried) + 1))
    for case, entries in enumerate(tried.values(), 1):
        lowered = np.repeat(np.arange(len(tried) + 1) == case, _DRAWS)
        cases |= {entry: values[entry] * np.where(lowered, 1 - _STEP, 1.0) for entry in entries}
    cases = drawing.completed(wider, cases)
    expected = accuracy.exact_expectations(replace(plan, problem=wider), cases)
    with np.errstate(all="ignore"):
        scores = likelihood.log_likelihood(wider, expected, cases).sum(axis=1).reshape(-1, _DRAWS)
        logs = np.log(cases["R0"]).reshape(-1, _DRAWS, len(problem.sites))
    slopes, direct = (scores[0] - scores[1:]) / _STEP, (logs[0] - logs[1:]).mean(axis=1) / _STEP
    moved = direct + slopes @ (logs[0] - logs[0].mean(axis=0)) / _DRAWS
    by_name = {name: own for name, own in zip(tried, moved, strict=True) if np.isfinite(own).all()}
    by_site = {site: {name: own[at] for name, own in by_name.items()} for at, site in enumerate(problem.sites)}
    return {"elasticities": by_site, "untried": [name for name in every if name not in by_name]}
