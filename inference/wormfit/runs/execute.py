"""A study from its inputs to its results. Once the draws exist, nothing that fails can lose them."""

import copy
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from wormfit import progress, regimes
from wormfit.bayes import posterior
from wormfit.bayes.checks import assumptions
from wormfit.bayes.fit import fit, prepare
from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling import accuracy
from wormfit.dynamics import cautions
from wormfit.dynamics.r0 import under_rounds
from wormfit.dynamics.xla import beside, engine
from wormfit.findings import about_assumptions, about_runs
from wormfit.findings.finding import Finding, texts
from wormfit.interventions import scenarios
from wormfit.interventions.setting import of_run
from wormfit.observations.row import DEFAULT_SITE
from wormfit.report.results import PRCC_COLUMNS, SITES_SHOWN, Results
from wormfit.runs.inputs import Inputs
from wormfit.runs.results import (
    assessment,
    breakpoints,
    caveats,
    curves,
    derived,
    effects,
    held_out,
    programme,
    resistance,
)
from wormfit.runs.results import summary as summarising
from wormfit.runs.results.programme import Addition
from wormfit.runs.results.season import fitted_season
from wormfit.runs.results.surviving import surviving
from wormfit.sensitivity import analysis
from wormfit.sensitivity.elasticities import of_draws
from wormfit.sensitivity.outputs import usual_outputs
from wormfit.serialise import to_json_value
from wormfit.store import stored_findings
from wormfit.wording import estimate, listed


@engine()
def execute(
    inputs: Inputs, problem: Problem, keep: Callable[[Results], object] = lambda _: None, earlier: Results | None = None
) -> Results:
    """`keep` is given the results as soon as they hold the draws. With such `earlier` results, nothing is sampled."""
    programme.check_outlook(problem)
    work = _Execution(inputs, problem, earlier)
    keep(work.results(about_runs.run_unfinished()))
    steps: dict[str, Callable[[], None]] = {
        "The checks": work.add_assessment,
        "The summary of effects": work.add_effects,
        "The estimate of derived names": work.add_derived,
        "The verdict on resistance": work.add_resistance,
        "Prediction of the rows held out": work.predict_held_rows,
        "The burden against its breakpoint": work.add_breakpoint,
        "R0 under the rounds": work.add_controlled,
        "The fitted season": work.add_season,
        "The comparison of scenarios": work.add_scenarios,
        "The sensitivity analysis": work.add_sensitivity,
    }
    # These draw no random numbers and read nothing that the steps write, so they can go on beside them.
    apart: dict[str, Callable[[], Addition]] = {
        "The count of further rounds": partial(work.if_converged, programme.further_rounds),
        "The present level": partial(work.if_converged, programme.present_levels),
        "The fitted curve": work.curves,
        "The effect of the fixed values": work.fixed_values,
    }
    with beside(*apart.values()) as results:
        steps |= {name: partial(work.add_when_done, result) for name, result in zip(apart, results, strict=True)}
        for name, step in steps.items():
            with surviving(name, work.findings, is_answer=True):
                step()
    return work.results()


class _Execution:
    """A run in the making. It starts with the draws, and each later step adds to the summary."""

    drawn: posterior.Predicted
    summary: dict[str, Any]

    def __init__(self, inputs: Inputs, problem: Problem, earlier: Results | None) -> None:
        self.problem, self.started, self.random = problem, time.perf_counter(), np.random.default_rng([inputs.seed, 1])
        self._prior = drawing.from_prior(problem, drawing.PRIOR_DRAWS, self.random, stratified=True)
        self.has_fold, self.prcc = False, pd.DataFrame(columns=PRCC_COLUMNS)
        self.seed, self.findings = inputs.seed, list[Finding]()
        self.is_fitted, self.groups = not problem.study.sampler.prior_only, dict[str, Any]()
        if earlier:
            self._go_on(inputs, earlier)
        else:
            self._begin(inputs)
        self.draws = self.drawn.draws
        self.has_converged = self.is_fitted and self.summary["converged"]  # a second route may yet doubt it

    def _begin(self, inputs: Inputs) -> None:
        problem = self.problem
        if self.is_fitted:
            fitted = fit(problem, inputs.seed)
            self.plan, self.statistics = fitted.plan, fitted.statistics
            self._take_posterior(fitted.draws, fitted.expected)
            self.summary = summarising.of_fit(replace(fitted, draws=self.drawn.draws), inputs.seed)
            self.findings += [*fitted.failures, *fitted.findings]
        else:
            self.plan, self.statistics = prepare(problem, self.random), {}
            self.drawn = self.prior
            self.summary = summarising.of_draws(problem, self.drawn.draws, inputs.seed)
            self.summary |= {"prior_only": True, "seconds": {"sampling": 0.0}}
            self.findings.append(about_assumptions.prior_only())
        self.findings += [*caveats.provisional(problem), *inputs.findings, *problem.findings]
        self.findings += cautions.of_model(problem.model)
        self.findings += [*caveats.of_author(problem.study), *caveats.caveats_of_fit(problem)]
        self.summary |= {"reading": inputs.reading, "derived": {}, "elasticities": {}}
        self.summary |= {"sensitivity_notes": [], "sensitivity_codes": []}

    def _go_on(self, inputs: Inputs, earlier: Results) -> None:
        self.summary = copy.deepcopy(earlier.summary)
        self.findings += [each for each in earlier.findings if not each.is_a(about_runs.run_unfinished)]
        self.started -= self.summary["seconds"].pop("total")
        self.plan = prepare(self.problem, np.random.default_rng(inputs.seed)).as_recorded(self.summary["solver"])
        self.statistics = {str(name): x.values for name, x in earlier.tree["sample_stats"].data_vars.items()}
        self._take_posterior(earlier.draws, accuracy.exact_expectations(self.plan, earlier.draws))

    def _take_posterior(self, draws: Draws, location: np.ndarray) -> None:
        self.drawn = posterior.predicted(self.problem, self._with_new_site(draws), location, self.random)
        self.groups = posterior.groups(self.problem, "posterior", self.drawn, len(self.statistics["diverging"]))

    @cached_property
    def prior(self) -> posterior.Predicted:
        draws = self._with_new_site(drawing.completed(self.problem, self._prior))
        found = posterior.predicted(self.problem, draws, accuracy.prior_expectations(self.plan, draws), self.random)
        self.groups |= posterior.groups(self.problem, "prior", found, 1)
        return found

    def results(self, *more: Finding) -> Results:
        findings = [*more, *self.findings]
        summary = {**self.summary, **stored_findings.summary_entries(findings)}
        summary["seconds"] = {"total": time.perf_counter() - self.started, **summary["seconds"]}
        tree = posterior.tree(self.problem, self.groups, self.statistics)
        tree.attrs |= {"title": summary["title"], "notes": "\n".join([*summary["warnings"], *summary["caveats"]])}
        return Results(self.problem, tree, to_json_value(summary), self.prcc, findings)

    def _with_new_site(self, draws: Draws) -> Draws:
        if not self.problem.is_pooled:
            return draws
        new = self.problem.effect_on_r0.at_a_new_site(draws, self.random.normal(size=len(draws["R0"])))
        if "R0_to_persist" in draws:  # then what is pooled is R0 over that, which is taken from any one site
            new = new * draws["R0_to_persist"][np.arange(len(new)), np.arange(len(new)) % len(self.problem.sites)]
        return {**draws, "R0_new_site": new}

    def add_assessment(self) -> None:
        problem, summary = self.problem, self.summary
        found = assessment.assess(self.plan, self.drawn, lambda: self.prior, self.has_converged)
        self.findings += [*found.doubts, *found.of_freedom, *found.findings]
        if found.to_persist is not None:
            self.has_fold = bool(np.any(found.to_persist != 1))
            summary["R0_to_persist"] = {} if problem.no_r0 else summarising.by_site(problem, found.to_persist)
            summary["second_routes"] = {"doubts": texts(found.doubts)}
        if found.doubts and self.is_fitted:
            summary["converged"] = False
        if found.free is not None:
            summary["probability_free"] = {site: chance.probability for site, chance in found.free.items()}
            for site, (probability, error) in found.free.items():
                summary["R0"][site] |= {"probability_free": probability, "probability_free_error": error}
                summary["R0"][site]["conditional_on"] = regimes.persisting(problem.model)
        if found.checks:
            problems = {check: texts(findings) for check, findings in found.checks.problems.items()}
            summary["checks"] = found.checks.figures | {"problems": problems}
        if self.is_fitted and summary["converged"] and not problem.no_r0:
            values = (
                f"{estimate(x)}{'' if site == DEFAULT_SITE else f' at {site}'}" for site, x in summary["R0"].items()
            )
            progress.say(f"The fit converged. Its report and any warnings are to come. R0 is {listed(values, 4)}.")

    def add_effects(self) -> None:
        self.summary |= effects.of_draws(self.problem, self.draws)
        self.findings += effects.doubts(self.problem, self.draws) if self.has_converged else []

    def add_derived(self) -> None:
        self.summary["derived"] = summarising.estimates(self.problem, derived.of_draws(self.problem, self.draws))

    def add_resistance(self) -> None:
        if (test := self.problem.model.resistance) and self.is_fitted and self.summary["converged"]:
            self.summary["resistance"] = resistance.of_draws(self.problem, self.draws, test)

    def predict_held_rows(self) -> None:
        if self.problem.held and self.is_fitted:
            rows, self.summary["held_out"], misses = held_out.predicted(self.plan, self.draws, self.random)
            self.groups["predictions"] = posterior.of_held_rows(self.problem, rows, self.summary["sampler"]["chains"])
            self.findings += misses
            self.summary.get("checks", {}).get("problems", {})["held_out"] = texts(misses)

    def add_breakpoint(self) -> None:
        if self.has_fold and (found := breakpoints.of_run(self.problem, self.draws)):
            self.summary["breakpoint"] = found

    def add_controlled(self) -> None:
        lasting = under_rounds.lasting(self.problem.rounds[0])  # a history's rounds end, so these are every site's
        if lasting and not self.problem.no_r0:
            settings = of_run(self.problem, self.draws, scenarios.DRAWS)
            numbers = [under_rounds.r0_controlled(x.model, x.points, lasting, x.frozen) for x in settings]
            for setting, values in zip(settings, numbers, strict=True):
                self.findings += under_rounds.of_changes(setting.model, lasting, setting.frozen, setting.clock)
                self.findings += setting.unsolved(values, "R0_controlled").findings
            self.summary["R0_controlled"] = summarising.by_site(self.problem, np.column_stack(numbers))

    def curves(self) -> Addition:
        fitted = curves.of_run(self.plan, self.draws)
        return Addition({"curves": fitted} if fitted else {})

    def if_converged(self, step: Callable[[Problem, Draws], Addition]) -> Addition:
        return step(self.problem, self.draws) if self.has_converged else Addition({})

    def fixed_values(self) -> Addition:
        if not self.has_converged or self.problem.no_r0:
            return Addition({})
        return Addition({"fixed_values": assumptions.of_fixed_values(self.plan, self.draws)})

    def add_when_done(self, task: Future[Addition]) -> None:
        with progress.bar("Forecasting"):
            self._add(task.result())

    def _add(self, addition: Addition) -> None:
        self.summary |= addition.entries
        self.findings += [each for answer in addition.answers for each in answer.all_findings]

    def add_season(self) -> None:
        if season := fitted_season(self.plan, self.draws):
            self.summary["season"] = season

    def add_scenarios(self) -> None:
        self._add(programme.compared_scenarios(self.problem, self.draws, self.seed))

    def add_sensitivity(self) -> None:
        found, self.summary["elasticities"] = _sensitivity(self.problem, self.draws, self.random)
        self.prcc, self.summary["sensitivity_notes"] = found.rows, texts(found.findings)
        self.summary["sensitivity_codes"] = stored_findings.to_stored(found.findings)
        self.findings += found.unsolved


def _sensitivity(
    problem: Problem, draws: Draws, random: np.random.Generator
) -> tuple[analysis.Analysis, dict[str, Any]]:
    model, analyses, local = problem.model, [], {}
    names = [name for name in problem.estimated if name in model.dynamic_parameters]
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
                site: {name: posterior.interval(x) for name, x in of_draws(problem, draws, index, form, names).items()}
                for index, site in enumerate(problem.sites)
            }
    return analysis.joined(analyses), local
