"""The step of a batch that fits a formula for R0 to its sites' own fits, and gives each site its joint draws."""

from collections.abc import Mapping

import numpy as np
from scipy import stats

from wormfit import progress
from wormfit.bayes.intervals import interval
from wormfit.bayes.joining.curves import LikelihoodCurves, estimate_curves
from wormfit.bayes.joining.weighing import weigh_again
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics import evaluate
from wormfit.findings import about_maps
from wormfit.findings.finding import texts
from wormfit.runs.batches.formula import SharedFormula
from wormfit.runs.batches.site import JOINT_DRAWS, random_of_site
from wormfit.runs.results.effects import effect_warnings, estimate_effects
from wormfit.serialise import to_json_value
from wormfit.store import stored_findings
from wormfit.store.batches import batch_writer, joined
from wormfit.store.batches.batch_folder import StoredBatch
from wormfit.store.batches.joined import JoinedRecord, JoinedSite
from wormfit.store.batches.site_draws import OWN_DRAWS, SiteDraws, draws_path
from wormfit.types import Diagnostics

_AT_ODDS = 3.0  # a fall in a site's log likelihood, beyond its own draws, at which its curve cannot be relied on


@progress.stage("Fitting the formula")
def join_sites(batch: StoredBatch, formula: SharedFormula) -> None:
    """Fit the formula to the sites that converged, and store the result, unless that is stored already."""
    sites = sorted(site for site, fit in batch.own_fits.items() if fit.converged)
    if batch.joined is not None or not sites:
        return
    from wormfit.bayes.joining.effects import fit_effects  # PyMC is slow to import

    files = {site: SiteDraws(draws_path(batch.folder, site, OWN_DRAWS)) for site in sites}
    curves = _curves_of_sites(formula, files)
    space, seed = formula.space(sites, curves.information), batch.inputs.seed
    effect, fitted = space.effect_on_r0, fit_effects(space, curves, seed)
    draws = evaluate.subset(fitted.draws, evaluate.evenly(evaluate.count(fitted.draws), JOINT_DRAWS))
    shortfalls = curves.shortfall_beyond_draws(np.median(effect.link.forward(draws[effect.target]), axis=0))
    results, r0 = {}, []
    for index, site in enumerate(progress.counted("Weighing the sites", sites, len(sites))):
        joint_r0, random = draws[effect.target][:, index], random_of_site(seed, site)
        site_draws = weigh_again(files[site].load(), effect.target, str(space.study.scale), joint_r0, random)
        batch_writer.keep_draws(batch.folder, site, files[site].with_values(site_draws))
        results[site] = _describe_site(site_draws, is_at_odds=shortfalls[index] > _AT_ODDS)
        r0.append(site_draws["R0"][:, 0])
    draws["R0"] = np.column_stack(r0)
    failures = fitted.diagnostics.failures
    findings = [
        *fitted.findings,
        *([] if failures else effect_warnings(space, draws)),
        about_maps.batch_shares_only_r0(),
    ]
    record = JoinedRecord(
        inputs=batch.digest_of_own_fits,
        converged=not failures,
        error=" ".join(texts(failures)),
        diagnostics=to_json_value({key: getattr(fitted.diagnostics, key) for key in Diagnostics.__annotations__}),
        estimates=to_json_value(estimate_effects(space, draws)),
        codes=to_json_value(stored_findings.to_stored(findings)),
        sites=results,
    )
    joined.write(batch.folder, record, draws, space.level_labels)


def _curves_of_sites(formula: SharedFormula, files: Mapping[str, SiteDraws]) -> LikelihoodCurves:
    effect = formula.space(list(files)).effect_on_r0
    totals = np.array([effect.link.forward(file.load()[effect.target][:, 0]) for file in files.values()])
    prior = stats.norm(*formula.regime.r0_prior.arguments)  # every regime's prior is normal on the formula's scale
    return estimate_curves(totals, prior.logpdf, prior.var())


def _describe_site(draws: Draws, is_at_odds: bool) -> JoinedSite:
    forms = (form for form in ("R0", "R0_final") if form in draws)
    estimates = {f"{form}_{end}": value for form in forms for end, value in interval(draws[form]).items()}
    findings = [about_maps.site_at_odds_with_formula()] if is_at_odds else []
    return JoinedSite(estimates=estimates, codes=to_json_value(stored_findings.to_stored(findings)))
