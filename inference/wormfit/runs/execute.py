"""A study from its inputs to its results."""

import time
from typing import Any

import numpy as np

from wormfit import progress
from wormfit.bayes import accuracy, posterior
from wormfit.bayes import draws as drawing
from wormfit.bayes.accuracy import Plan
from wormfit.bayes.checks import check
from wormfit.bayes.draws import Draws
from wormfit.bayes.fit import fit, prepare
from wormfit.bayes.freedom import probability_free
from wormfit.bayes.problem import Problem
from wormfit.dynamics import evaluate
from wormfit.dynamics.runtime import engine
from wormfit.interventions import scenarios
from wormfit.interventions.setting import of_run
from wormfit.report.results import SITES_SHOWN, Results
from wormfit.report.text import plain
from wormfit.runs import summary as summarising
from wormfit.runs.inputs import Inputs
from wormfit.runs.season import fitted_season
from wormfit.sensitivity import analysis
from wormfit.sensitivity.elasticities import of_draws
from wormfit.sensitivity.outputs import Output
from wormfit.wording import chance, listed

PRIOR_DRAWS = 1000


@engine()
def execute(inputs: Inputs, problem: Problem) -> Results:
    started, seed, study = time.perf_counter(), inputs.seed, problem.study
    random = np.random.default_rng([seed, 1])
    prior = drawing.from_prior(problem, PRIOR_DRAWS, random, stratified=True)
    summary: dict[str, Any]
    if study.scenarios:  # a fault in one is refused now, and not after the fit
        middle = drawing.completed(problem, drawing.from_prior(problem, 2, random, central=0.1))
        scenarios.check(of_run(problem, middle, 2)[0], study.scenarios, scenarios.Outlook(**study.outlook.model_dump()))
    if study.sampler.prior_only:
        plan = prepare(problem, random)
        draws = prior = _with_new_site(problem, drawing.completed(problem, prior), random)
        groups, statistics = {}, {}
        summary = summarising.of_draws(problem, draws, seed) | {"prior_only": True, "seconds": {"sampling": 0.0}}
        summary["warnings"].insert(0, "No data were fitted: every number here comes from the priors alone.")
    else:
        fitted = fit(problem, seed)
        plan, statistics = fitted.plan, fitted.statistics
        draws = fitted.draws = _with_new_site(problem, fitted.draws, random)
        prior = _with_new_site(problem, drawing.completed(problem, prior), random)
        groups = posterior.groups(problem, "posterior", draws, fitted.expected, fitted.settings.chains, random)
        summary = summarising.of_fit(fitted, seed)
        _add_freedom(summary, plan, draws)
    expected = _prior_expectations(plan, prior)
    if failed := int((~np.isfinite(expected).all(axis=1)).sum()):
        summary["warnings"].append(
            f"{failed} of {PRIOR_DRAWS:,} draws from the prior failed to solve, and are left out of its predictions."
        )
    tree = posterior.tree(problem, groups | posterior.groups(problem, "prior", prior, expected, 1, random), statistics)

    summary["warnings"] += inputs.notes
    summary["findings"] = []
    if not study.sampler.prior_only and summary["converged"]:  # what an unconverged fit seems to show is no finding
        simulated = {
            stage: posterior.flat(tree[f"{stage}_predictive"])[posterior.OBSERVED] for stage in ("posterior", "prior")
        }
        checked = check(problem, draws, prior, simulated, posterior.flat(tree["log_likelihood"])[posterior.OBSERVED])
        summary["checks"], summary["findings"] = checked.figures, checked.findings
        summary["warnings"] += checked.problems
    if season := fitted_season(plan, draws):
        summary["season"] = season
    if study.scenarios:
        outlook, settings = scenarios.Outlook(**study.outlook.model_dump()), of_run(problem, draws, scenarios.DRAWS)
        compared = [scenarios.compare(each, study.scenarios, outlook, random) for each in settings]
        summary["scenarios"] = [row for each in compared for row in each.rows]
        summary["warnings"] += dict.fromkeys(note for each in compared for note in (*each.doubts, *each.notes))
    found, summary["elasticities"] = _sensitivity(problem, draws, random)
    summary["sensitivity_notes"] = found.notes
    summary["warnings"] += [note for note in found.notes if "failed to solve" in note] + summary["findings"]
    summary["seconds"] = {"total": time.perf_counter() - started, **summary["seconds"]}
    tree.attrs |= {"title": summary["title"], "notes": "\n".join([*summary["warnings"], *summary["caveats"]])}
    return Results(problem, tree, plain(summary), found.rows)


def _add_freedom(summary: dict[str, Any], plan: Plan, draws: Draws) -> None:
    chances = summary["probability_free"] = probability_free(plan, draws)
    for site, probability in chances.items():
        summary["R0"][site] |= {"probability_free": probability, "conditional_on": "R0 > 1"}
    if likely := [f"{site} ({chance(probability)})" for site, probability in chances.items() if probability >= 0.01]:
        summary["warnings"].append(
            f"From a prior chance of {plan.problem.study.prior_free:.0%}, there is a chance of no infection "
            f"at {listed(likely, 5)}; "
            "R0 there is conditional on R0 > 1."
        )


def _with_new_site(problem: Problem, draws: Draws, random: np.random.Generator) -> Draws:
    return {**draws, "R0_new_site": drawing.new_sites(problem, draws, 1, random)[:, 0]} if problem.is_pooled else draws


def _prior_expectations(plan: Plan, prior: Draws) -> np.ndarray:
    """The fast solver is enough for a picture of the prior, except where it is too stiff."""
    expected = np.array(drawing.expectations(plan.expectation, prior, plan.longest))
    if plan.is_fixed_step and (failed := ~np.isfinite(expected).all(axis=1)).any():
        expected[failed] = accuracy.exact_expectations(plan, evaluate.subset(prior, failed))
    return expected


def _sensitivity(
    problem: Problem, draws: Draws, random: np.random.Generator
) -> tuple[analysis.Analysis, dict[str, Any]]:
    model, analyses, local = problem.model, [], {}
    names = [name for name in problem.varied if name in model.dynamic_parameters]
    samples = analysis.SAMPLES // (2 if model.period or len(problem.sites) > SITES_SHOWN else 1)
    with progress.bar("Sensitivity"):
        for form in ("R0", "R0_final")[: 1 + ("R0_final" in draws)]:
            output = Output(model, form, last_time=problem.last_time)
            analyses += [
                analysis.of_run(problem, draws, output, design, None, samples, random)
                for design in ("posterior", "joint")
            ]
            local[form] = {
                site: {
                    name: posterior.interval(x)
                    for name, x in of_draws(problem, drawing.at_site(problem, draws, index), form, names).items()
                }
                for index, site in enumerate(problem.sites)
            }
    return analysis.joined(analyses), local
