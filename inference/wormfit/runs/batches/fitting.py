"""A batch from start to finish: check the study, fit each site that is not yet finished, join the sites by any
formula for R0, and write the plan.

Each site is kept as soon as it ends, so the same command resumes a batch after any interruption.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from wormfit import cluster, progress
from wormfit.assembly.inputs import Inputs
from wormfit.bayes.model.draws import check_solvable
from wormfit.bayes.model.problem import Problem
from wormfit.dynamics import cautions
from wormfit.dynamics.xla import engine
from wormfit.errors import InputError, SolveError, bad, one_line
from wormfit.findings.finding import tell
from wormfit.observations.row import Row, by_site
from wormfit.runs.batches import planning
from wormfit.runs.batches.changes import table_of_changes
from wormfit.runs.batches.formula import find_shared_formula, study_of_sites
from wormfit.runs.batches.joining import join_sites
from wormfit.runs.batches.output import BatchResults
from wormfit.runs.batches.site import fit_site, needs_one_fit, pose_site
from wormfit.runs.results.programme import check_outlook
from wormfit.serialise import to_json_value
from wormfit.spec import times
from wormfit.spec.files import PathLike
from wormfit.spec.study import Study
from wormfit.store.batches import batch_upgrades, batch_writer
from wormfit.store.batches.batch_folder import StoredBatch
from wormfit.store.batches.digests import digest
from wormfit.store.batches.site_draws import DRAWS, OWN_DRAWS
from wormfit.store.batches.site_fit import SiteFit
from wormfit.store.folders import BATCH


def batch(
    inputs: Inputs,
    out: PathLike,
    force: bool,
    keep_originals: bool,
    workers: int | None,
    scheduler: str | None,
    may_reweight: bool,
) -> pd.DataFrame:
    """Fit each site on its own into the folder `out`, and return the rows of sites.csv.

    `wormfit.batch` describes the arguments. With `may_reweight`, a site is sampled only if reweighting fails.
    """
    study, sites = inputs.study, by_site(inputs.rows)
    has_groups = any(formula.groups or formula.has_field for name, formula in study.formulas.items() if name != "R0")
    if has_groups or study.hold_out is not None or study.sampler.prior_only:
        raise needs_one_fit(study)
    cluster.check_options(workers, scheduler)
    with BATCH.locked(out) as folder:
        BATCH.require_unedited(out)
        alone = study_of_sites(study, find_shared_formula(study, inputs.rows))
        follows_time = not _check_one_site(alone, inputs, sites).regime.is_constant
        tell(*cautions.model_cautions(study.model))
        with cluster.connect(workers, scheduler) as executor:
            inputs = inputs if force else batch_upgrades.as_begun(inputs, folder)
            study = inputs.study
            finished = batch_writer.start_or_resume(folder, inputs, force, may_reweight)
            batch_writer.write_inputs(folder, inputs, keep_originals)
            pending = [site for site in sites if site not in finished]
            pending.sort(key=lambda site: _simulation_key(study, sites[site], follows_time))
            crashed = _fit_sites(inputs, pending, folder, may_reweight, executor)
            stored = StoredBatch.open(folder)
            if formula := find_shared_formula(stored.inputs.study, stored.inputs.rows):
                join_sites(stored, formula)
            table = _plan_and_write(StoredBatch(folder, stored.inputs), crashed, executor)
        BATCH.warn_of_leftovers(out)
    return table


@engine()
def _check_one_site(study: Study, inputs: Inputs, sites: Mapping[str, list[Row]]) -> Problem:
    """Pose and check one site, so that a fault that every site has is refused before anything is written."""
    first_error = None
    # A site whose number of villages is not known is the likeliest to leave a stopping rule unclear.
    for site in sorted(sites, key=lambda site: (site in study.villages, len(sites[site]))):
        try:
            problem = pose_site(study.of_site(site), sites[site])
        except InputError as error:
            first_error = first_error or error
            continue
        if problem.space.no_r0:
            remedy = (
                'Fit the sites together with `wormfit fit`, and name what differs in by_site = ["NAME"] under [fit].'
            )
            raise bad(study.name, f"a batch gives each site's R0, and there is none. {problem.space.no_r0}", remedy)
        check_solvable(problem)
        check_outlook(problem, inputs.rows, inputs.study.areas)
        return problem
    raise first_error or bad(study.name, "there are no sites.", "Check the survey.")


def _simulation_key(study: Study, rows: Sequence[Row], follows_time: bool) -> str:
    """Return a key that is equal for sites that can share their simulations.

    Sites are fitted in the order of their keys, so that each finds the shared simulations still in memory.
    """
    site = rows[0].site
    measured = [(row.population, row.measure, row.levels, row.age_min, row.age_max) for row in rows]
    dates = [(row.start, row.end, row.time) for row in rows] if follows_time else []
    rounds = [
        (each.event, times.days_of(each.first) or each.first, each.overrides, each.who)
        for each in study.history_at(site)
    ]
    values = study.site_values.get(site, {})
    return digest([measured, dates, rounds, [values[column] for column in study.parameters_among(values).values()]])


@progress.stage("Fitting sites")
def _fit_sites(
    inputs: Inputs, pending: Sequence[str], folder: Path, may_reweight: bool, executor: cluster.Executor
) -> dict[str, SiteFit]:
    """Fit the pending sites, and keep each in the folder as it ends. Return those that crashed.

    A crash may be the machine's fault and not the site's. So it is not kept, and resuming tries the site again.
    """
    sites, crashed = by_site(inputs.rows), {}
    formula = find_shared_formula(inputs.study, inputs.rows)
    study, is_joined = study_of_sites(inputs.study, formula), formula is not None
    tasks = ((study.of_site(site), sites[site], inputs.seed, may_reweight, is_joined) for site in pending)
    with progress.bar("Fitting sites", len(sites)) as advance:
        advance(len(sites) - len(pending))
        for index, outcome in executor(fit_site, tasks):
            site = pending[index]
            if isinstance(outcome, InputError | SolveError):
                batch_writer.keep_site(folder, SiteFit(site, error=one_line(outcome)), None)
            elif isinstance(outcome, BaseException):
                crashed[site] = SiteFit(site, error=one_line(outcome))
            else:
                batch_writer.keep_site(folder, outcome[0], outcome[1], OWN_DRAWS if is_joined else DRAWS)
            advance(1)
    return crashed


def _plan_and_write(stored: StoredBatch, crashed: Mapping[str, SiteFit], executor: cluster.Executor) -> pd.DataFrame:
    """Work out all that can change without a new fit, and write the tables and the report.

    They are written before the scenarios are compared, which may take long or fail, and again afterwards.
    """
    outlooks = planning.look_ahead(stored, executor)
    results = BatchResults(stored, {**stored.fits, **crashed}, outlooks, planning.map_the_areas(stored, executor))
    table = results.write()
    tell(*results.doubts())
    if stored.inputs.study.scenarios and table["converged"].any():
        plan = planning.make_plan(stored, executor)
        table = results.write(plan)
        table.attrs |= {"totals": plan.totals, "plan": plan.sites}
    if (changes := table_of_changes(stored)) is not None:
        batch_writer.write_changes(stored.folder, changes)
        table.attrs["changes"] = to_json_value(changes)
    return table
