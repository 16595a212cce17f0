"""The target of a public function, which is a model, a run or a batch, opened as a `Posterior`.

What only a run or a batch needs is imported late, since that takes longer than most questions about a model.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard, cast

from wormfit import cluster
from wormfit.api.arguments import Target
from wormfit.api.doubts import warn_of_r0
from wormfit.dynamics import cautions
from wormfit.errors import bad, option, require_count, require_known
from wormfit.findings.finding import tell
from wormfit.interventions.asking import Query, Reply, ask
from wormfit.interventions.posterior import Posterior
from wormfit.interventions.site.building import site_of_model, sites_of_fit
from wormfit.interventions.site.today import AsOf, read_as_of, study_as_of
from wormfit.runs.inputs import checked_seed
from wormfit.spec.model import Model
from wormfit.spec.model_file import ModelLike, Settings, load_model
from wormfit.spec.study import Study
from wormfit.spec.times import Moment
from wormfit.store.folders import BATCH, RUN

if TYPE_CHECKING:
    from wormfit.interventions.areas.region import Region
    from wormfit.runs.run import Run
    from wormfit.store.batches.batch_folder import StoredBatch

_MOST_SAMPLES = 10**6


@contextmanager
def open_posterior(
    target: Target,
    samples: int,
    *,
    settings: Settings | None = None,
    site: str | None = None,
    as_of: Moment | None = None,
    area_samples: int | None = None,
) -> Iterator[Posterior]:
    """Open a model, a run or a batch, and tell the user of any doubts about it. A batch stays locked in the block.

    Each site has at most `samples` draws, and `site` chooses one of them. `settings` fix a model's parameters.
    A question that is answered by area, if the study has areas, gives the number of `area_samples`. Then `site` may
    name an area, or else one surveyed site.
    """
    as_of = read_as_of(as_of)
    with _open(target, settings) as opened:
        if isinstance(opened, Model):
            yield posterior_of_model(opened, site, as_of)
            return
        areas = opened.inputs.study.areas
        if areas and area_samples is not None and site is not None:
            require_known(option("site"), "area or site", site, [*areas.names, *_site_names(opened)])
        if areas and area_samples is not None and (site is None or site in areas.names):
            from wormfit.interventions.areas.posterior import MappedAreas

            sites, region = _region_of(opened, area_samples, as_of, None)
            yield MappedAreas(region, areas, sites).posterior(site)
        else:
            yield _sites_of(opened, samples, site, as_of)


@contextmanager
def open_region(
    target: Target, samples: Callable[[Study], int], as_of: Moment | None, seed: int | None
) -> "Iterator[tuple[Posterior, Region]]":
    """Open a run or a batch, for a question about places that it did not fit. `samples` gives the number of draws."""
    as_of = read_as_of(as_of)
    with _open(target, None) as opened:
        if isinstance(opened, Model):
            raise bad(opened.name, "a model has no sites.", "Give the folder of a run or a batch.")
        yield _region_of(opened, samples(opened.inputs.study), as_of, seed)


@contextmanager
def _open(target: Target, settings: Settings | None) -> "Iterator[Model | Run | StoredBatch]":
    folder = _folder_of(target)
    if folder is None or not BATCH.is_one(folder):
        yield load_model_or_run(target, settings)
        return
    from wormfit.store.batches.batch_folder import StoredBatch

    if settings:
        raise bad(
            option("set"),
            "a batch's parameters cannot be changed after it has been fitted.",
            f"Drop {option('set')}.",
        )
    with BATCH.locked(folder):
        yield StoredBatch.open(folder)


def _is_run(opened: "Run | StoredBatch") -> "TypeGuard[Run]":
    return hasattr(opened, "posterior")


def _site_names(opened: "Run | StoredBatch") -> Iterable[str]:
    return opened.results.problem.design.sites if _is_run(opened) else cast("StoredBatch", opened).fits


def _sites_of(opened: "Run | StoredBatch", samples: int, site: str | None, as_of: Moment | None) -> Posterior:
    if _is_run(opened):
        return posterior_of_run(opened, samples, site, as_of)
    from wormfit.runs.batches.batch_posterior import posterior_of_batch

    require_count(option("samples"), samples, 1, _MOST_SAMPLES)
    return posterior_of_batch(cast("StoredBatch", opened), samples, site, as_of)


def _region_of(
    opened: "Run | StoredBatch", samples: int, as_of: Moment | None, seed: int | None
) -> "tuple[Posterior, Region]":
    require_count(option("samples"), samples, 1, _MOST_SAMPLES)
    seed = opened.inputs.seed if seed is None else checked_seed(seed)
    if not _is_run(opened):
        from wormfit.runs.batches.batch_posterior import region_of_batch

        return region_of_batch(cast("StoredBatch", opened), samples, as_of, seed)
    from wormfit.interventions.areas.region import region_of_fit

    problem, sites = opened.results.problem, posterior_of_run(opened, 1, None, as_of)
    date = study_as_of(problem.study, problem.observations.rows_as_given, as_of)
    return sites, region_of_fit(problem, opened.results.draws, samples, date, seed)


def load_model_or_run(target: Target, settings: Settings | None) -> "Model | Run":
    """Load a target that is not a batch. A function that needs more of a run than its sites' draws starts here."""
    folder = _folder_of(target)
    if folder and BATCH.is_one(folder):
        fault = "this is a batch, and this command takes a model or a run."
        raise bad(str(target), fault, "Fit the site with `wormfit fit`.")
    is_loaded_run = hasattr(target, "posterior")
    if not (is_loaded_run or (folder and RUN.is_one(folder))):
        return load_model(cast(ModelLike, target), settings)
    if settings:
        remedy = f"Drop {option('set')}, or fit again with it."
        raise bad(option("set"), "a run's parameters cannot be changed after it has been fitted.", remedy)
    from wormfit.runs.run import load

    return cast("Run", target) if folder is None else load(folder)


def _folder_of(target: Target) -> Path | None:
    """Return the target as a path, or None if it is an object in memory."""
    return Path(target) if isinstance(target, str | os.PathLike) else None


def posterior_of_model(model: Model, site: str | None = None, as_of: Moment | None = None) -> Posterior:
    """Return a model as one site with one draw, and tell the user of any cautions about it."""
    if site is not None:
        raise bad(option("site"), "a model has no sites.", f"Drop {option('site')}, or give a run folder.")
    return Posterior.in_memory([site_of_model(warn_of_r0(model), AsOf(as_of))])


def posterior_of_run(run: "Run", samples: int, site: str | None = None, as_of: Moment | None = None) -> Posterior:
    """Return a run's sites, or only one, with at most `samples` draws each, and repeat any doubts about the run."""
    from wormfit.runs.run import results_of

    require_count(option("samples"), samples, 1, _MOST_SAMPLES)
    results = results_of(run)
    problem = results.problem
    tell(*cautions.input_cautions(problem.model))
    if site is not None:
        require_known(option("site"), "site", site, problem.design.sites)
    sites = sites_of_fit(
        problem, results.draws, samples, study_as_of(problem.study, problem.observations.rows_as_given, as_of)
    )
    return Posterior.in_memory([each for each in sites if site in (None, each.name)], problem.study, results.doubt)


def ask_on_workers(posterior: Posterior, query: Query[Reply], workers: int | None, scheduler: str | None) -> Reply:
    """Ask a question on so many local processes, or on the user's own Dask cluster, or else in this process."""
    cluster.check_options(workers, scheduler)
    if not (workers or scheduler):
        return ask(posterior, query)
    with cluster.connect(workers, scheduler) as spread:
        return ask(posterior, query, spread)


def choose_seed(posterior: Posterior, seed: int | None) -> int:
    """Return the user's seed, or else the fit's, so that a question repeats what the fit itself answered."""
    if seed is None and posterior.study:
        return checked_seed(posterior.study.sampler.seed)
    return checked_seed(seed)
