"""How far R0 would move under other priors or other fixed values, by reweighting the draws and without refitting."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from wormfit.bayes.model import likelihood
from wormfit.bayes.model.draws import complete_draws
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling import accuracy
from wormfit.bayes.sampling.plan import SolverPlan
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics import evaluate
from wormfit.dynamics.solvers import mesh
from wormfit.spec.strata.levels import parse_entry

WIDTHS = {"narrower": 0.8, "wider": 1.25}  # of a prior, on the scale where it is a standard normal
MOST_FIXED = 16  # fixed parameters that are tested
_MOST_ENTRIES = 64  # of those parameters in all, counting each level of a stratified one
_FEWEST_EFFECTIVE_DRAWS = 100  # after reweighting
_DRAWS = 64
_RELATIVE_STEP = 1e-3  # of the finite difference


@dataclass(frozen=True)
class FixedValueInfluence:
    """How the fitted R0 depends on the parameters that were fixed."""

    elasticities: dict[str, dict[str, float]]  # by site and parameter: the percentage change in R0 for 1% more of it
    untried: list[str]  # parameters that were over the limits, or whose solves failed


def r0_under_prior_widths(
    problem: Problem, draws: Draws, form: str, site: int
) -> dict[str, dict[str, dict[str, float] | None]]:
    """Return the median and 95% interval of a form of R0, for each prior and each change of its width in `WIDTHS`.

    An entry is None where too few draws bear the weight.
    """
    r0 = draws[form][:, site]
    intervals = {}
    for name, prior in problem.space.priors.items():
        scores = np.clip(prior.normal_scores(draws[name]), -8, 8).reshape(len(r0), -1)
        squares = np.square(scores).sum(axis=1)
        intervals[name] = {
            change: _reweighted_interval(r0, (1 - width**-2) * squares / 2) for change, width in WIDTHS.items()
        }
    return intervals


def _reweighted_interval(
    values: Float[np.ndarray, " draws"], log_weights: Float[np.ndarray, " draws"]
) -> dict[str, float] | None:
    weights = np.exp(log_weights - log_weights.max())
    if not weights.sum() ** 2 >= _FEWEST_EFFECTIVE_DRAWS * np.square(weights).sum():
        return None
    median, low, high = np.quantile(values, [0.5, 0.025, 0.975], weights=weights, method="inverted_cdf")
    return {"median": median, "low": low, "high": high}


def fixed_parameters_in_use(problem: Problem) -> dict[str, list[str]]:
    """Return the fixed parameters other than 0 that the fit uses, each with its entries for any strata's levels."""
    model = problem.model
    used = set(model.dynamic_parameters)
    for event, stated_values in {
        (series.event, series.overrides) for rounds in problem.real_rounds for series in rounds
    }:
        used |= set(model.parameters_of([event])) - dict(stated_values).keys()
    used -= {*model.attendance.names, *(table.selector for table in model.inputs.values())}
    entries: dict[str, list[str]] = {}
    for name in model.parameters:
        if name in used and problem.space.fixed.get(name):
            entries.setdefault(parse_entry(name)[0], []).append(name)
    return entries


def influence_of_fixed_values(plan: SolverPlan, draws: Draws) -> FixedValueInfluence:
    """Return the elasticity of the fitted R0 in each fixed parameter.

    A small change in one reweights the draws by the change in their likelihood, and may also move R0 within each draw.
    """
    problem = plan.problem
    in_use = fixed_parameters_in_use(problem)
    tried = _within_limits(in_use)
    if not tried:
        return FixedValueInfluence({}, list(in_use))
    log_likelihoods, log_r0 = _solve_with_each_lowered(plan, draws, list(tried.values()))
    likelihood_slopes = (log_likelihoods[0] - log_likelihoods[1:]) / _RELATIVE_STEP
    direct_slopes = (log_r0[0] - log_r0[1:]).mean(axis=1) / _RELATIVE_STEP
    elasticities = direct_slopes + likelihood_slopes @ (log_r0[0] - log_r0[0].mean(axis=0)) / _DRAWS
    by_name = {name: values for name, values in zip(tried, elasticities, strict=True) if np.isfinite(values).all()}
    by_site = {
        site: {name: float(values[index]) for name, values in by_name.items()}
        for index, site in enumerate(problem.design.sites)
    }
    return FixedValueInfluence(by_site, [name for name in in_use if name not in by_name])


def _within_limits(parameters: dict[str, list[str]]) -> dict[str, list[str]]:
    """Choose as many of the parameters as can be afforded, beginning with those that have the fewest entries."""
    chosen: dict[str, list[str]] = {}
    for name in sorted(parameters, key=lambda name: len(parameters[name])):
        if len(chosen) < MOST_FIXED and sum(map(len, chosen.values())) + len(parameters[name]) <= _MOST_ENTRIES:
            chosen[name] = parameters[name]
    return chosen


def _solve_with_each_lowered(
    plan: SolverPlan, draws: Draws, entries_by_parameter: list[list[str]]
) -> tuple[Float[np.ndarray, "cases draws"], Float[np.ndarray, "cases draws sites"]]:
    """Return the log likelihood and log R0 at some draws: first as fitted, then with each parameter a step lower."""
    space, case_count = plan.problem.space, len(entries_by_parameter) + 1
    # Draws that are spread evenly over R0 give a covariance with it far less noise than random ones would.
    order = np.argsort(np.log(draws["R0"]).mean(axis=1))
    chosen = order[((np.arange(_DRAWS) + 0.5) * len(order) / _DRAWS).astype(int)]
    cases = evaluate.subset({name: draws[name] for name in space.unknown_names}, np.tile(chosen, case_count))
    for case, entries in enumerate(entries_by_parameter, 1):
        is_lowered = np.repeat(np.arange(case_count) == case, _DRAWS)
        cases |= {entry: space.fixed[entry] * np.where(is_lowered, 1 - _RELATIVE_STEP, 1.0) for entry in entries}
    perturbed = tuple(entry for entries in entries_by_parameter for entry in entries)
    problem = replace(plan.problem, chosen_space=replace(space, perturbed=perturbed))
    cases = complete_draws(problem, cases)
    locations = _solve_cases(replace(plan, problem=problem), cases)
    with np.errstate(all="ignore"):
        log_likelihoods = likelihood.log_likelihood(problem, locations, cases).sum(axis=1)
        return log_likelihoods.reshape(case_count, _DRAWS), np.log(cases["R0"]).reshape(case_count, _DRAWS, -1)


def _solve_cases(plan: SolverPlan, cases: Draws) -> Float[np.ndarray, "cases columns"]:
    """Return the locations for cases that differ slightly, accurately enough for their differences.

    The error of fixed steps is nearly the same in each case and cancels, unless a case moves a change off its stop.
    """
    if plan.is_fixed_step and not mesh.timing_parameters(plan.layout.system, plan.problem.regime.frozen):
        return plan.with_step(plan.longest_step / 2).predict(cases)
    return accuracy.exact_expectations(plan, cases)
