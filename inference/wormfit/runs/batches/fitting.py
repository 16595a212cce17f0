"""Each site fitted on its own, kept as it finishes, and resumed after any interruption; and then the plan."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from wormfit import cluster, progress
from wormfit.bayes.model.draws import check_solvable
from wormfit.bayes.model.posing import pose
from wormfit.bayes.model.problem import Problem
from wormfit.dynamics import cautions
from wormfit.errors import InputError, SolveError, bad, one_line
from wormfit.findings import about_runs
from wormfit.findings.finding import tell
from wormfit.interventions import outlook, scenarios, today
from wormfit.interventions.programme import plans
from wormfit.interventions.setting import Answer
from wormfit.observations.row import Row, by_site
from wormfit.runs.batches import output, stored
from wormfit.runs.batches.site import AHEAD, fit_site, look_ahead
from wormfit.runs.batches.stored import Batch, Question
from wormfit.runs.inputs import Inputs
from wormfit.runs.results import caveats
from wormfit.runs.results.programme import check_outlook
from wormfit.serialise import to_json_value
from wormfit.spec import times
from wormfit.spec.files import PathLike
from wormfit.spec.study import Study
from wormfit.store import journal, stored_findings
from wormfit.store.folders import BATCH
from wormfit.store.marks import digest

Results = dict[str, dict[str, Any]]


def _likeness(study: Study, rows: Sequence[Row], is_timed: bool) -> str:
    """Equal for sites that can share their simulations. Fitted one after another, they find them still in memory."""
    seen = [
        (x.population, x.measure, x.levels, x.age_min, x.age_max, is_timed and (x.start, x.end, x.time)) for x in rows
    ]
    rounds = [(x.event, times.days_of(x.first) or x.first, x.own, x.who) for x in study.history_at(rows[0].site)]
    return digest([seen, rounds, study.site_values.get(rows[0].site)])


def _check(study: Study, sites: dict[str, list[Row]]) -> Problem:
    """One site. A fault that every site has is refused before anything is written."""
    failure, as_of = None, today.of_study(study, (row for rows in sites.values() for row in rows))
    # A site whose number of villages is not known is the likeliest to leave a stopping rule unclear.
    for site, rows in sorted(sites.items(), key=lambda pair: (pair[0] in study.villages, len(pair[1]))):
        try:
            problem = pose(study.of_site(site), rows)
        except InputError as error:
            failure = failure or error
            continue
        if problem.no_r0:
            remedy = (
                'Fit the sites together with `wormfit fit`, and name what differs in by_site = ["NAME"] under [fit].'
            )
            raise bad(study.name, f"a batch gives each site's R0, and there is none. {problem.no_r0}", remedy)
        check_solvable(problem)
        check_outlook(problem, as_of)
        return problem
    raise failure or bad(study.name, "there are no sites.", "Check the survey.")


def batch(
    inputs: Inputs,
    out: PathLike,
    force: bool,
    keep_originals: bool,
    workers: int | None,
    scheduler: str | None,
    may_reweight: bool,
) -> pd.DataFrame:
    study, sites = inputs.study, by_site(inputs.rows)
    if study.formulas or study.pooling != "none" or study.hold_out is not None or study.sampler.prior_only:
        remedy = "Take out any effects, pooling, hold_out and prior_only, or use `wormfit run`."
        raise bad(study.name, "a batch fits each site on its own, to all of its rows.", remedy)
    cluster.check(workers, scheduler)
    with BATCH.locked(out) as folder:
        BATCH.require_unedited(out)
        first = _check(study, sites)
        tell(*cautions.of_model(study.model))
        with cluster.connect(workers, scheduler) as spread:
            results = journal.begin(inputs, folder, force, may_reweight)
            stored.keep_inputs(inputs, folder, keep_originals)
            left = [site for site in sites if site not in results]
            left.sort(key=lambda site: _likeness(study, sites[site], not first.regime.is_constant))
            results |= _fit(inputs, left, folder, may_reweight, spread)
            opened = Batch.opened(folder)
            results = _looking_ahead(opened, results, spread)
            table = output.write(opened, results)
            tell(*output.doubts_of(results, study.prior_free))
            if study.scenarios and table["converged"].any():
                listed, ahead = opened.inputs.study.scenarios, outlook.of_study(opened.inputs.study)
                work = partial(scenarios.compare, scenarios=listed, outlook=ahead, seed=inputs.seed)
                rows, findings = opened.ask(Question(work, scenarios.DRAWS), None, spread)
                table = output.write(opened, results, rows, findings)
                table.attrs |= to_json_value({"totals": plans.totals(rows), "plan": plans.best_plan(rows)})
        BATCH.warn_of_leftovers(out)
    return table


def _fit(inputs: Inputs, left: list[str], folder: Path, may_reweight: bool, spread: cluster.Spread) -> Results:
    """Fit the sites that are `left`, and keep each as it finishes."""
    sites, results = by_site(inputs.rows), Results()
    tasks = ((inputs.study.of_site(site), sites[site], inputs.seed, may_reweight) for site in left)
    with journal.keeping(folder / journal.FINISHED) as keep, progress.bar("Fitting sites", len(sites)) as advance:
        advance(len(sites) - len(left))
        for index, result in spread(fit_site, tasks):
            site, entry = left[index], result
            if isinstance(result, BaseException):
                entry = {"converged": False, "error": one_line(result)}
            if draws := entry.pop("draws", None):
                stored.keep_draws(folder, site, draws)
            results[site] = {"site": site, **entry}
            # A crash may be the machine's fault and not the site's, so it is tried again on resuming.
            if isinstance(result, dict | InputError | SolveError):
                keep(results[site])
            advance(1)
    return results


def _looking_ahead(batch: Batch, fits: Results, spread: cluster.Spread) -> Results:
    """Add to each site's fit what can change without a new fit: its present level, further rounds and caveats."""
    study, results = batch.inputs.study, dict(fits)
    findings = {site: stored_findings.of_site(entry) for site, entry in fits.items() if "R0_median" in entry}
    question = Question(partial(look_ahead, outlook=outlook.of_study(study)), scenarios.DRAWS)
    for site, result in batch.answers(question, batch.sites, spread).items():
        answer = result if isinstance(result, Answer) else Answer([{}], [about_runs.site_failed(one_line(result))])
        results[site] = {key: x for key, x in fits[site].items() if key not in AHEAD} | answer.rows[0]
        findings[site] += answer.findings
    for site, of_site in findings.items():
        results[site] = results[site] | {"codes": stored_findings.to_stored([*caveats.of_author(study), *of_site])}
    return results
