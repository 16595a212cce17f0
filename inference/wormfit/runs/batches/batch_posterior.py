"""A batch's folder as a `Posterior`, whose sites are read one at a time as a question reaches them."""

from dataclasses import dataclass

from wormfit.bayes.model.posing import pose
from wormfit.errors import option, require_known
from wormfit.findings.finding import Severity, texts
from wormfit.interventions.posterior import Posterior
from wormfit.interventions.site.building import sites_of_fit
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.interventions.site.today import AsOf, study_as_of
from wormfit.observations.row import Row
from wormfit.spec.study import Study
from wormfit.spec.times import Moment
from wormfit.store.batch_folder import StoredBatch
from wormfit.store.site_draws import SiteDraws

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
        source_of=lambda name: _UnreadSite(study.of_site(name), batch.sites[name], draws_files[name], samples, date),
        is_batch=True,
        unusable=unusable,
        fit_doubts=doubts,
        open_cache=lambda question: batch.kept_answers([question, samples, repr(as_of)]),
    )
