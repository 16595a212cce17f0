"""A batch's folder as a `Posterior`, whose sites are read one at a time as a question reaches them."""

from dataclasses import dataclass, replace
from functools import lru_cache

from wormfit.bayes.model.posing import pose
from wormfit.bayes.spatial.new_sites import NewSiteEffects
from wormfit.dynamics import evaluate
from wormfit.errors import SolveError, option, require_known
from wormfit.findings.finding import Severity, texts
from wormfit.interventions.areas.region import SITES_IN_MEMORY, Region, places_among_values
from wormfit.interventions.posterior import Posterior
from wormfit.interventions.site.building import sites_of_fit
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.interventions.site.today import AsOf, study_as_of
from wormfit.observations.row import Row
from wormfit.runs.batches.formula import find_shared_formula, study_of_sites
from wormfit.spec.study import Study
from wormfit.spec.times import Moment
from wormfit.store.batches import joined
from wormfit.store.batches.batch_folder import StoredBatch
from wormfit.store.batches.site_draws import SiteDraws

_NO_DRAWS = f"An earlier release fitted this site, and kept no draws. Fit the batch again with {option('force', True)}."


@dataclass(frozen=True)
class _UnreadSite:
    """All that a worker needs to rebuild one site's posterior."""

    study: Study  # without the other sites' rounds and values
    rows: list[Row]
    draws: SiteDraws
    samples: int
    as_of: AsOf

    def load(self) -> SitePosterior:
        (site,) = sites_of_fit(pose(self.study, self.rows), self.draws.load(), self.samples, self.as_of)
        return site


def posterior_of_batch(
    batch: StoredBatch, samples: int, site: str | None = None, as_of: Moment | None = None
) -> Posterior:
    """Return a batch's sites, or only one, with `samples` draws each. By default `as_of` is the study's.

    The batch's folder must stay locked for as long as questions are asked, since they keep their answers in it.
    """
    if site is not None:
        require_known(option("site"), "site", site, batch.fits)
    study = batch.inputs.study
    alone = study_of_sites(study, find_shared_formula(study, batch.inputs.rows))
    date = study_as_of(study, batch.inputs.rows, as_of)
    fits = {name: fit for name, fit in batch.fits.items() if site in (None, name)}
    draws_files: dict[str, SiteDraws] = {}
    unusable: dict[str, str] = {}
    for name, fit in fits.items():
        if not fit.converged:
            unusable[name] = fit.error
        elif draws_file := batch.draws_file(name):
            draws_files[name] = draws_file
        else:
            unusable[name] = _NO_DRAWS
    doubts = {name: " ".join(texts(fit.findings, Severity.UNTRUSTED, Severity.WARNING)) for name, fit in fits.items()}
    return Posterior(
        model=study.model,
        study=study,
        site_names=tuple(fits),
        source_of=lambda name: _UnreadSite(alone.of_site(name), batch.sites[name], draws_files[name], samples, date),
        is_batch=True,
        unusable=unusable,
        fit_doubts=doubts,
        open_cache=lambda question: batch.kept_answers([question, samples, repr(date)]),
    )


def region_of_batch(batch: StoredBatch, samples: int, as_of: Moment | None, seed: int) -> tuple[Posterior, Region]:
    """Return a batch's sites, with the cache for questions about its areas, and the region of those that are usable."""
    sites, study = posterior_of_batch(batch, samples, None, as_of), batch.inputs.study
    names = tuple(sorted(site for site in sites.site_names if site not in sites.unusable))
    if not names:
        raise SolveError(f"No site has a usable fit. At {sites.site_names[0]}: {sites.unusable[sites.site_names[0]]}")
    space, draws = None, {}
    if formula := find_shared_formula(study, batch.inputs.rows):
        space, draws = formula.space(names), joined.read_draws(batch.folder)
        draws = evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), samples))
    load = lru_cache(SITES_IN_MEMORY)(lambda site: sites.source_of(site).load())
    places = {site: (north, east) for site, (north, east) in batch.record["places"].items()} | places_among_values(
        study
    )
    date = study_as_of(study, batch.inputs.rows, as_of)
    region = Region(study, names, load, places, date, space, NewSiteEffects(draws, seed))
    key = [samples, repr(date), seed]
    return replace(sites, open_cache=lambda question: batch.kept_answers_of_areas([question, *key])), region
