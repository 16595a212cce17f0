"""The task that a batch gives a worker: fit and assess one site, and return its result and some of its draws."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wormfit.bayes.intervals import interval
from wormfit.bayes.model.populations import split_populations
from wormfit.bayes.model.posing import pose
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics.xla import engine
from wormfit.errors import InputError, bad, quote
from wormfit.findings import about_change
from wormfit.findings.finding import texts
from wormfit.observations.row import Row
from wormfit.runs.pipeline import FittedProblem, fit_problem
from wormfit.runs.results.assessment import Assessment
from wormfit.runs.results.caveats import caveats_of_fit
from wormfit.spec.study import Study
from wormfit.store.batches.site_draws import SiteDraws, encode_draws
from wormfit.store.batches.site_fit import NUTS, REWEIGHTING, SiteFit
from wormfit.surveys.matching import match_to_model
from wormfit.wording import listed

_KEPT_DRAWS = 256  # for later questions
JOINT_DRAWS = 1024  # that are kept instead if a formula joins the sites


def needs_one_fit(study: Study) -> InputError:
    """Return the error for a study whose sites must be fitted together, or to only some of their rows."""
    remedy = "Take out hold_out, prior_only and any effects between sites other than on R0, or use `wormfit run`."
    return bad(study.name, "a batch fits each site on its own, to all of its rows.", remedy)


def pose_site(study: Study, rows: Sequence[Row]) -> Problem:
    """Pose one site's problem. Raise InputError if a formula does anything but change a quantity over time."""
    posed, _ = split_populations(study, match_to_model(rows, study.model)) if study.formulas else (study, rows)
    for formula in posed.formulas.values():
        between_sites = formula.between_sites(posed.changing_covariates)
        if between_sites.groups or between_sites.has_field or len(posed.site_values) > 1:
            raise needs_one_fit(study)
        if between_sites.terms:
            steady = f"{listed(list(between_sites.columns))} does not change over time at {quote(rows[0].site)}"
            remedy = "Put effects between sites on R0 alone, or fit the sites together with `wormfit run`."
            raise bad(formula.where, f"a batch fits each site on its own, and {steady}.", remedy)
    return pose(study, rows)


@engine()
def fit_site(
    study: Study, rows: Sequence[Row], seed: int, may_reweight: bool, is_joined: bool = False
) -> tuple[SiteFit, SiteDraws]:
    """Fit one site's rows. The result depends on the seed and the site, and on nothing else about the batch."""
    problem = pose_site(study, rows)
    fitted = fit_problem(problem, seed, in_batch=True, may_reweight=may_reweight and not study.formulas)
    site_fit = _describe(rows[0].site, fitted, fitted.assess(in_batch=True))
    kept = _draws_to_keep(problem, fitted.draws, seed, is_joined)
    return site_fit, encode_draws(site_fit.site, kept, problem.space.level_labels)


def _describe(site: str, fitted: FittedProblem, assessment: Assessment) -> SiteFit:
    """Return what the journal and sites.csv say of a site's fit."""
    problem, nuts_fit = fitted.problem, fitted.nuts_fit
    failures = [*(nuts_fit.failures if nuts_fit else ()), *assessment.doubts]
    sampling_findings = nuts_fit.findings if nuts_fit else []
    r0 = interval(fitted.draws["R0"])
    freedom = next(iter((assessment.freedom or {}).values()), None)
    site_fit = SiteFit(
        site,
        converged=not failures,
        error=" ".join(texts(failures)),
        R0_median=r0["median"],
        R0_low=r0["low"],
        R0_high=r0["high"],
        probability_free=freedom.probability if freedom else None,
        probability_free_error=freedom.error if freedom else None,
        may_be_free=bool(assessment.freedom_findings),
        conflicts=tuple(assessment.checks.conflicts) if assessment.checks else (),
        method=NUTS,
        ess=round(nuts_fit.diagnostics.min_ess_bulk) if nuts_fit else None,
        findings=(*sampling_findings, *problem.findings, *caveats_of_fit(problem), *assessment.other_findings),
    )
    if problem.space.life_cycle_changes:
        final, findings = interval(fitted.draws["R0_final"]), (*site_fit.findings, about_change.batch_r0_is_first())
        site_fit = replace(
            site_fit,
            R0_final_median=final["median"],
            R0_final_low=final["low"],
            R0_final_high=final["high"],
            findings=findings,
        )
    if weighted := fitted.reweighting:
        ess, pareto_k = round(weighted.ess), round(weighted.pareto_k, 2)
        return replace(site_fit, method=REWEIGHTING, ess=ess, pareto_k=pareto_k, unsolved=weighted.unsolved)
    return site_fit


def random_of_site(seed: int, site: str) -> np.random.Generator:
    """Return a generator that depends on the batch's seed and the site's name, and on no other site."""
    return np.random.default_rng([seed, *hashlib.sha256(site.encode()).digest()])


def _draws_to_keep(problem: Problem, draws: Draws, seed: int, is_joined: bool) -> Draws:
    """Return draws of R0 and the parameters that are spread evenly over R0's posterior.

    They are shuffled in an order of the site's own, because totals add the sites draw by draw.
    """
    space = problem.space
    count, forms = (JOINT_DRAWS, (str(space.sampled_r0), "R0", "R0_final")) if is_joined else (_KEPT_DRAWS, ("R0",))
    ranks = ((np.arange(count) + 0.5) * len(draws["R0"]) / count).astype(int)
    chosen = random_of_site(seed, problem.design.sites[0]).permutation(np.argsort(draws[forms[0]][:, 0])[ranks])
    names = (*forms, *space.varied, *space.observation_parameters, *space.unknowns_of_changes)
    return {name: draws[name][chosen] for name in names if name in draws}
