"""A study from its inputs to its results. Once the draws exist, nothing that fails can lose them."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from wormfit import progress, regimes
from wormfit.bayes import accuracy, posterior
from wormfit.bayes import draws as drawing
from wormfit.bayes.accuracy import Plan
from wormfit.bayes.checks import check
from wormfit.bayes.draws import Draws
from wormfit.bayes.fit import fit, prepare
from wormfit.bayes.freedom import probability_free
from wormfit.bayes.problem import Problem
from wormfit.dynamics import cautions, controlled, evaluate
from wormfit.dynamics.runtime import beside, engine
from wormfit.errors import failure_in_words
from wormfit.interventions import scenarios
from wormfit.interventions.outlook import Outlook
from wormfit.interventions.setting import of_run
from wormfit.report.results import PRCC_COLUMNS, SITES_SHOWN, Results
from wormfit.report.text import plain
from wormfit.runs import breakpoints, curves, derived, held_out, programme, second_routes
from wormfit.runs import summary as summarising
from wormfit.runs.inputs import Inputs
from wormfit.runs.season import fitted_season
from wormfit.sensitivity import analysis
from wormfit.sensitivity.elasticities import of_draws
from wormfit.sensitivity.outputs import usual_outputs
from wormfit.wording import chance, listed

PRIOR_DRAWS = 1000
UNFINISHED = "This run was stopped before its checks and analyses. Its draws are whole; repeat it for the rest."


@engine()
def execute(inputs: Inputs, problem: Problem, keep: Callable[[Results], object] = lambda _: None) -> Results:
    """`keep` is given the results as soon as they hold the draws."""
    study = problem.study
    if study.scenarios:  # a fault in one is refused now, and not after the fit
        middle = drawing.completed(problem, drawing.from_prior(problem, 2, np.random.default_rng(0), central=0.1))
        scenarios.check(of_run(problem, middle, 2)[0], study.scenarios, Outlook(**study.outlook.model_dump()))
    work = _Execution(inputs, problem)
    keep(work.results(UNFINISHED))
    steps: dict[str, Callable[[], None]] = {
        "The second check of R0": work.check_again,
        "The estimate of derived names": work.add_derived,
        "The chance that a site is free": work.add_freedom,
        "Prediction from the priors": work.predict_from_prior,
        "The check of the fit against its data": work.check_fit,
        "Prediction of the rows held out": work.predict_held_rows,
        "The burden against its breakpoint": work.add_breakpoint,
        "R0 under the rounds": work.add_controlled,
        "The fitted season": work.add_season,
        "The comparison of scenarios": work.add_scenarios,
        "The sensitivity analysis": work.add_sensitivity,
    }
    # These draw no random numbers and read nothing that the steps write, so they can go on beside them.
    apart = {"The count of further rounds": work.further_rounds, "The fitted curve": work.curves}
    with beside(*apart.values()) as results:
        steps |= {name: partial(work.add_when_done, result) for name, result in zip(apart, results, strict=True)}
        for name, step in steps.items():
            try:
                step()
            except Exception as error:
                work.summary["warnings"].append(failure_in_words(name, error))
    return work.results()


class _Execution:
    """A run in the making. It starts with the draws, and each later step adds to the summary."""

    def __init__(self, inputs: Inputs, problem: Problem) -> None:
        self.problem, self.started, self.random = problem, time.perf_counter(), np.random.default_rng([inputs.seed, 1])
        prior = drawing.from_prior(problem, PRIOR_DRAWS, self.random, stratified=True)
        self.has_fold = False
        self.is_fitted, self.prcc = not problem.study.sampler.prior_only, pd.DataFrame(columns=PRCC_COLUMNS)
        if self.is_fitted:
            fitted = fit(problem, inputs.seed)
            self.plan, self.statistics = fitted.plan, fitted.statistics
            self.draws = fitted.draws = self._with_new_site(fitted.draws)
            self.groups = posterior.groups(
                problem, "posterior", self.draws, fitted.expected, fitted.settings.chains, self.random
            )
            self.summary, self.prior = summarising.of_fit(fitted, inputs.seed), prior
        else:
            self.plan, self.statistics, self.groups, self.prior = prepare(problem, self.random), {}, {}, prior
            self.draws = self._predict_from_prior()[0]
            self.summary = summarising.of_draws(problem, self.draws, inputs.seed)
            self.summary |= {"prior_only": True, "seconds": {"sampling": 0.0}}
            self.summary["warnings"].insert(0, "No data were fitted: every number here comes from the priors alone.")
        self.has_converged = self.is_fitted and self.summary["converged"]  # a second route may yet doubt it
        self.summary["warnings"] += [*inputs.notes, *problem.notes, *cautions.of_model(problem.model)]
        self.summary |= {
            "reading": inputs.reading,
            "findings": [],
            "derived": {},
            "elasticities": {},
            "sensitivity_notes": [],
        }

    def results(self, *more: str) -> Results:
        summary: dict[str, Any] = self.summary | {
            "warnings": [*more, *self.summary["warnings"], *self.summary["findings"]]
        }
        summary["seconds"] = {"total": time.perf_counter() - self.started, **summary["seconds"]}
        tree = posterior.tree(self.problem, self.groups, self.statistics)
        tree.attrs |= {"title": summary["title"], "notes": "\n".join([*summary["warnings"], *summary["caveats"]])}
        return Results(self.problem, tree, plain(summary), self.prcc)

    def _with_new_site(self, draws: Draws) -> Draws:
        if not self.problem.is_pooled:
            return draws
        new = drawing.new_sites(self.problem, draws, 1, self.random)[:, 0]
        if "R0_to_persist" in draws:  # then what is pooled is R0 over that, which is taken from any one site
            new = new * draws["R0_to_persist"][np.arange(len(new)), np.arange(len(new)) % len(self.problem.sites)]
        return {**draws, "R0_new_site": new}

    def check_again(self) -> None:
        found = second_routes.examine(self.problem, self.draws)
        self.has_fold = bool(np.any(found.to_persist != 1))
        self.summary["R0_to_persist"] = (
            {} if self.problem.no_r0 else summarising.by_site(self.problem, found.to_persist)
        )
        self.summary["warnings"] = [*found.doubts, *self.summary["warnings"], *found.notes]
        self.summary["second_routes"] = {"doubts": found.doubts}
        if found.doubts and self.is_fitted:
            self.summary["converged"] = False

    def add_derived(self) -> None:
        self.summary["derived"] = summarising.estimates(self.problem, derived.of_draws(self.problem, self.draws))

    def add_freedom(self) -> None:
        if not self.is_fitted:
            return
        summary, chances = self.summary, probability_free(self.plan, self.draws)
        summary["probability_free"] = {site: found.probability for site, found in chances.items()}
        condition = regimes.persisting(self.problem.model)
        for site, (probability, error) in chances.items():
            added = {"probability_free": probability, "probability_free_error": error, "conditional_on": condition}
            summary["R0"][site] |= added
        if likely := [f"{site} ({chance(*found)})" for site, found in chances.items() if found.probability >= 0.01]:
            summary["warnings"].append(
                f"From a prior chance of {self.problem.study.prior_free:.0%}, there is a chance of no infection "
                f"at {listed(likely, 5)}; R0 there is conditional on {condition}."
            )

    def _predict_from_prior(self) -> tuple[Draws, int]:
        """The completed draws from the prior, and how many failed to solve."""
        if "prior" not in self.groups:
            self.prior = self._with_new_site(drawing.completed(self.problem, self.prior))
            expected = _prior_expectations(self.plan, self.prior)
            self.groups |= posterior.groups(self.problem, "prior", self.prior, expected, 1, self.random)
        return self.prior, int((~np.isfinite(self._rows("prior_predictive", "expected")).all(axis=1)).sum())

    def predict_from_prior(self) -> None:
        if failed := self._predict_from_prior()[1]:
            self.summary["warnings"].append(
                f"{failed} of {PRIOR_DRAWS:,} draws from the prior failed to solve, and are left out of its "
                "predictions."
            )

    def _rows(self, group: str, name: str = posterior.OBSERVED) -> np.ndarray:
        return posterior.flat(self.groups[group])[name]

    def check_fit(self) -> None:
        if not (self.is_fitted and self.summary["converged"]):  # what an unconverged fit seems to show is no finding
            return
        simulated = {stage: self._rows(f"{stage}_predictive") for stage in ("posterior", "prior")}
        expected = self._rows("posterior_predictive", "expected")
        checked = check(self.problem, self.draws, self.prior, simulated, self._rows("log_likelihood"), expected)
        self.summary["checks"], self.summary["findings"] = checked.figures, checked.findings
        self.summary["checks"]["problems"] = checked.problems
        self.summary["warnings"] += [text for texts in checked.problems.values() for text in texts]

    def predict_held_rows(self) -> None:
        if self.problem.held and self.is_fitted:
            rows, self.summary["held_out"], notes = held_out.predicted(self.plan, self.draws, self.random)
            self.groups["predictions"] = posterior.of_held_rows(self.problem, rows, self.summary["sampler"]["chains"])
            self.summary["warnings"] += notes
            self.summary.get("checks", {}).get("problems", {})["held_out"] = notes

    def add_breakpoint(self) -> None:
        if self.has_fold and (found := breakpoints.of_run(self.problem, self.draws)):
            self.summary["breakpoint"] = found

    def add_controlled(self) -> None:
        lasting = controlled.lasting(self.problem.rounds[0])  # a history's rounds end, so these are every site's
        if lasting and not self.problem.no_r0:
            settings = of_run(self.problem, self.draws, scenarios.DRAWS)
            numbers = [controlled.r0_controlled(x.model, x.points, lasting, x.frozen) for x in settings]
            self.summary["R0_controlled"] = summarising.by_site(self.problem, np.column_stack(numbers))

    def curves(self) -> dict[str, Any]:
        found = curves.of_run(self.plan, self.draws)
        return {"curves": found} if found else {}

    def further_rounds(self) -> dict[str, Any]:
        if not (any(self.problem.rounds) and self.has_converged):
            return {}
        rows, doubts = programme.further(self.problem, self.draws)
        return {"further_rounds": rows, "warnings": doubts}

    def add_when_done(self, task: Future[dict[str, Any]]) -> None:
        with progress.bar("Forecasting"):
            found = task.result()
        self.summary |= found | {"warnings": [*self.summary["warnings"], *found.get("warnings", ())]}

    def add_season(self) -> None:
        if season := fitted_season(self.plan, self.draws):
            self.summary["season"] = season

    def add_scenarios(self) -> None:
        if not (study := self.problem.study).scenarios:
            return
        outlook, settings = (
            Outlook(**study.outlook.model_dump()),
            of_run(self.problem, self.draws, scenarios.DRAWS),
        )
        compared = [scenarios.compare(each, study.scenarios, outlook, self.random) for each in settings]
        self.summary["scenarios"] = [row for each in compared for row in each.rows]
        self.summary["warnings"] += dict.fromkeys(note for each in compared for note in (*each.doubts, *each.notes))

    def add_sensitivity(self) -> None:
        found, self.summary["elasticities"] = _sensitivity(self.problem, self.draws, self.random)
        self.prcc, self.summary["sensitivity_notes"] = found.rows, found.notes
        self.summary["warnings"] += [note for note in found.notes if "failed to solve" in note]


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
    if not names:
        return analysis.Analysis(pd.DataFrame(columns=PRCC_COLUMNS), []), {}
    with progress.bar("Sensitivity"):
        for output in usual_outputs(problem, draws):
            analyses += [
                analysis.of_run(problem, draws, output, design, None, samples, random)
                for design in ("posterior", "joint")
            ]
            if problem.no_r0:
                continue
            form = output.name
            local[form] = {
                site: {
                    name: posterior.interval(x)
                    for name, x in of_draws(problem, drawing.at_site(problem, draws, index), form, names).items()
                }
                for index, site in enumerate(problem.sites)
            }
    return analysis.joined(analyses), local
