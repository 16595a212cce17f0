"""Each site fitted on its own, kept as it finishes, and resumed after any interruption."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from wormfit import cluster, progress
from wormfit.bayes.model.draws import check_solvable
from wormfit.bayes.model.posing import pose
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling.reweighting import MOST_UNSOLVED
from wormfit.dynamics import cautions
from wormfit.errors import InputError, SolveError, bad, warn
from wormfit.interventions.scenarios import for_a_table
from wormfit.observations.row import Row, by_site
from wormfit.report.figures.intervention_figures import goal_in_words
from wormfit.report.pages.batch_page import batch_page
from wormfit.report.pages.plan import Plan
from wormfit.report.text import csv_text
from wormfit.runs.batches import journal, plan, remarks, stored
from wormfit.runs.batches.site import NUTS, fit_site
from wormfit.runs.batches.stored import Batch
from wormfit.runs.inputs import Inputs
from wormfit.runs.results.programme import check_scenarios
from wormfit.runs.storage import upgrades
from wormfit.runs.storage.folders import write_page, writing_file
from wormfit.spec import times
from wormfit.spec.files import PathLike
from wormfit.spec.study import Study
from wormfit.wording import SMALL_ERROR, listed

COLUMNS = ["site", "R0_median", "R0_low", "R0_high", "converged", "error", "probability_free", "provisional"]
COLUMNS += ["method", "ess", "pareto_k", "conflicts", "doubts", "caveats", "findings"]
COLUMNS += [
    "examined",
    "positive",
    *(f"{x}_{end}" for x in ("prevalence", "rounds") for end in ("median", "low", "high")),
]
Results: TypeAlias = Mapping[str, Mapping[str, Any]]


def _likeness(study: Study, rows: Sequence[Row], is_timed: bool) -> str:
    """Equal for sites that can share their simulations. Fitted one after another, they find them still in memory."""
    seen = [
        (x.population, x.measure, x.levels, x.age_min, x.age_max, is_timed and (x.start, x.end, x.time)) for x in rows
    ]
    rounds = [(x.event, times.days_of(x.first) or x.first, x.own, x.who) for x in study.history_at(rows[0].site)]
    return journal.digest([seen, rounds, study.site_values.get(rows[0].site)])


def _check(study: Study, sites: dict[str, list[Row]]) -> Problem:
    """One site. A fault that every site has is refused before anything is written."""
    failure = None
    for site, rows in sites.items():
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
        check_scenarios(problem)
        return problem
    raise failure or bad(study.name, "there are no sites.", "Check the survey.")


def _gathered(results: Results, key: str) -> list[str]:
    by_site = {site: found[key] for site, found in sorted(results.items()) if key in found}
    return remarks.gathered(by_site, f"The column `{key}` of sites.csv has each site's.")


def _doubts(results: Results, prior_free: float) -> list[str]:
    """Reasons for doubt besides failure to converge."""
    doubts = []
    if odd := {site: found["conflicts"] for site, found in sorted(results.items()) if found.get("conflicts")}:
        names = listed(sorted({name for names in odd.values() for name in names}), 5)
        doubts.append(
            f"At {len(odd):,} of {len(results):,} sites ({listed(odd, 5)}), the data conflict with the prior of "
            f"{names}, so R0 there is a compromise between them. Check those sites' counts, and the priors. The "
            "column `conflicts` marks each."
        )
    doubts += _gathered(results, "doubts")
    if free := sorted(site for site, found in results.items() if found.get("may_be_free")):
        doubts.append(
            f"From a prior chance of {prior_free:.0%}, there is a chance of no infection at {listed(free, 5)}. It is "
            "in the column `probability_free`, and R0 there holds only if infection is present."
        )
    if unsolved := {site: found["unsolved"] for site, found in sorted(results.items()) if found.get("unsolved")}:
        doubts.append(
            f"At {listed(unsolved, 5)}, up to {100 * max(unsolved.values()):.2g}% of the simulations from the priors "
            "failed to solve, and are left out. Those near them fit the data so badly that they could hold under "
            f"{MOST_UNSOLVED:.0%} of a posterior."
        )
    errors = {site: found.get("probability_free_error") or 0.0 for site, found in results.items()}
    if rough := sorted(site for site, error in errors.items() if error >= SMALL_ERROR):
        doubts.append(
            f"At {listed(rough, 5)}, probability_free has a Monte Carlo error of up to {max(errors.values()):.3f}."
        )
    return doubts


def _table(batch: Batch, results: Results) -> pd.DataFrame:
    sites = batch.sites
    table = pd.DataFrame([results.get(site, entry) for site, entry in batch.fitted.items()], dtype=object)
    table = table.reindex(columns=COLUMNS)
    table = table.assign(**{x: table[x].infer_objects() for x in COLUMNS if not x.startswith("rounds_")})
    for column in ("examined", "positive"):
        counts = ([getattr(row, column) for row in sites.get(site, ()) if row.examined] for site in table["site"])
        table[column] = pd.array([sum(own) if own else None for own in counts], "Int64")
    # The first journals name no method, as there was only one.
    table["method"] = table["method"].astype(object).mask(table["method"].isna() & table["R0_median"].notna(), NUTS)
    for column in ("conflicts", "doubts", "caveats", "findings"):
        table[column] = [" ".join(results.get(site, {}).get(column, ())) for site in table["site"]]
    table["provisional"] = [site in sites and all(row.is_provisional for row in sites[site]) for site in table["site"]]
    return table


def batch(
    inputs: Inputs, out: PathLike, force: bool, workers: int | None, scheduler: str | None, may_reweight: bool
) -> pd.DataFrame:
    study, sites = inputs.study, by_site(inputs.rows)
    if study.formulas or study.pooling != "none" or study.hold_out is not None or study.sampler.prior_only:
        remedy = "Take out any effects, pooling, hold_out and prior_only, or use `wormfit run`."
        raise bad(study.name, "a batch fits each site on its own, to all of its rows.", remedy)
    cluster.check(workers, scheduler)
    with journal.locked(out) as folder:
        first, of_model = _check(study, sites), cautions.of_model(study.model)
        for message in of_model:
            warn(message)
        with cluster.connect(workers, scheduler) as spread:
            results = upgrades.of_sites(inputs, journal.begin(inputs, folder, force))
            stored.keep_inputs(inputs, folder)
            left = [site for site in sites if site not in results]
            left.sort(key=lambda site: _likeness(study, sites[site], not first.regime.is_constant))
            tasks = ((study.of_site(site), sites[site], inputs.seed, may_reweight) for site in left)
            with (
                journal.keeping(folder / journal.FINISHED) as keep,
                progress.bar("Fitting sites", len(sites)) as advance,
            ):
                advance(len(results))
                for index, result in spread(fit_site, tasks):
                    found = result
                    if isinstance(result, BaseException):
                        found = {"converged": False, "error": " ".join(str(result).split())}
                    if draws := found.pop("draws", None):
                        stored.keep_draws(folder, left[index], draws)
                    results[left[index]] = {"site": left[index], **found}
                    # A crash may be the machine's fault and not the site's, so it is tried again on resuming.
                    if isinstance(result, dict | InputError | SolveError):
                        keep(results[left[index]])
                    advance(1)
        table = write(Batch(folder, inputs), results)
    for doubt in _doubts(results, study.prior_free):
        warn(doubt)
    return table


def write(batch: Batch, results: Results, scenarios: plan.Rows = (), notes: Sequence[str] = ()) -> pd.DataFrame:
    """Its tables and its report."""
    study, table, places = batch.inputs.study, _table(batch, results), batch.record["places"]
    table.attrs["caveats"] = _gathered(results, "caveats")
    caveats = [*table.attrs["caveats"], *cautions.of_model(study.model), *batch.record["notes"]]
    planned = None
    if scenarios and (totals := plan.totals(scenarios)):
        planned = Plan(plan.table(scenarios), totals, goal_in_words(study.model, scenarios), notes)
    page = batch_page(study.title, table, _doubts(results, study.prior_free), caveats, places, planned)
    tables = {"sites.csv": table}
    if scenarios:
        tables |= {"plan.csv": plan.table(scenarios), "scenarios.csv": pd.DataFrame(for_a_table(scenarios))}
    for name, frame in tables.items():
        with writing_file(batch.folder / name, force=True, kept=journal.KEPT) as staging:
            staging.write_text(csv_text(frame), encoding="utf-8")
    write_page(page, batch.folder, journal.KEPT)
    return table
