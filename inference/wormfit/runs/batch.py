"""Each site fitted on its own, kept as it finishes, and resumed after any interruption."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from wormfit import cluster, progress
from wormfit.bayes import misfit
from wormfit.bayes.draws import check_solvable
from wormfit.bayes.posing import origin_of, pose
from wormfit.bayes.problem import Problem
from wormfit.dynamics import cautions
from wormfit.errors import InputError, SolveError, bad, warn
from wormfit.observations.row import Row
from wormfit.report.batch_page import batch_page
from wormfit.report.text import csv_text, json_text
from wormfit.runs import caveats
from wormfit.runs.folders import Folder, holds_json, write_page, writing_file
from wormfit.runs.inputs import Inputs
from wormfit.runs.site import NUTS, fit_site
from wormfit.runs.summary import versions
from wormfit.spec.files import FORMAT, PathLike
from wormfit.spec.rounds import Round
from wormfit.spec.study import Study
from wormfit.surveys.history import as_columns
from wormfit.surveys.survey import records
from wormfit.wording import SMALL_ERROR, listed

COLUMNS = ["site", "R0_median", "R0_low", "R0_high", "converged", "error", "probability_free", "provisional"]
COLUMNS += ["method", "ess", "pareto_k", "conflicts"]
_JOURNAL = "finished.jsonl"
BATCH = Folder(
    "batch",
    lambda folder: holds_json(folder / "batch.json", "inputs"),
    frozenset({"batch.json", _JOURNAL, "sites.csv", "report.html", "figures"}),
)


def _studies(study: Study) -> Callable[[str], Study]:
    """For a site: with its own rounds alone, or one of the others' if it has none, to say that there is a history."""
    history, by_site = study.history or (), dict[str | None, list[Round]]()
    for each in history:
        by_site.setdefault(each.site, []).append(each)

    def of_site(site: str) -> Study:
        own = (*by_site.get(None, ()), *by_site.get(site, ()))
        return replace(study, history=own or history[:1]) if history else study

    return of_site


def _likeness(study: Study, rows: Sequence[Row], is_timed: bool) -> str:
    """Equal for sites that can share their simulations. Fitted one after another, they find them still in memory."""
    seen = [(x.population, x.measure, x.age_min, x.age_max, is_timed and (x.start, x.end, x.time)) for x in rows]
    return _digest([seen, [(x.event, x.first, x.own) for x in study.history or ()]])


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()


def _in_use(study: Study) -> Mapping[str, Any]:
    """The model's document, less events that no round uses: a bundled model may have gained some since."""
    model = study.model
    if study.history or model.rounds or not model.events:
        return model.document
    spare = set(model.event_parameters) - set(model.dynamic_parameters)
    parameters = {name: entry for name, entry in model.document["parameters"].items() if name not in spare}
    return {key: value for key, value in model.document.items() if key != "events"} | {"parameters": parameters}


def _open(inputs: Inputs, out: PathLike, force: bool) -> Path:
    """The batch's folder: a new one, or the one that these same inputs began."""
    study, folder = inputs.study, BATCH.check(out, force=True)
    settings = {key: value for key, value in study.document.items() if key not in ("model", "surveys")}
    marks = {
        "model": _digest(_in_use(study)),
        "survey": _digest(records(inputs.surveys[0].rows)),
        "settings": _digest([settings, {**vars(study.sampler), "seed": inputs.seed}]),
    }
    if study.history:
        marks["survey"] = _digest([marks["survey"], as_columns(study.history)])
    if BATCH.is_one(folder) and not force:
        earlier = json.loads((folder / "batch.json").read_text(encoding="utf-8"))["inputs"]
        if changed := [name for name, mark in marks.items() if earlier.get(name) != mark]:
            problem = f"this batch was begun with other inputs: its {' and '.join(changed)} differ."
            raise bad(
                str(out), problem, "Give the same inputs to resume it, name a new folder, or start again with --force."
            )
        return folder
    with BATCH.writing(folder, force) as staging:
        record = {
            "format": FORMAT,
            "inputs": marks,
            "model": study.model.name,
            "seed": inputs.seed,
            "versions": versions(),
        }
        (staging / "batch.json").write_text(json_text(record), encoding="utf-8")
    return folder


def _finished(journal: Path) -> dict[str, dict[str, Any]]:
    """A kill may have cut the last line short. That site is fitted again."""
    found = {}
    for line in journal.read_bytes().splitlines() if journal.exists() else ():
        try:
            entry = json.loads(line)
        except ValueError:
            continue
        found[entry["site"]] = entry
    return found


def _check(study: Study, sites: dict[str, list[Row]]) -> tuple[Problem, list[str]]:
    """One site, and the caveats. A fault that every site has is refused before anything is written."""
    failure, of_site = None, _studies(study)
    for rows in sites.values():
        try:
            problem = pose(of_site(rows[0].site), rows)
        except InputError as error:
            failure = failure or error
            continue
        if problem.no_r0:
            remedy = (
                'Fit the sites together with `wormfit fit`, and name what differs in by_site = ["NAME"] under [fit].'
            )
            raise bad(study.name, f"a batch gives each site's R0, and there is none. {problem.no_r0}", remedy)
        check_solvable(problem)
        for message in (written := cautions.of_model(study.model)):
            warn(message)
        return problem, [*caveats.caveats(problem), *written]
    raise failure or bad(study.name, "there are no sites.", "Check the survey.")


def _doubts(results: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Reasons for doubt besides failure to converge. Each is also a warning."""
    doubts = []
    if odd := {site: found["conflicts"] for site, found in sorted(results.items()) if found.get("conflicts")}:
        names = listed(sorted({name for names in odd.values() for name in names}), 5)
        doubts.append(
            f"At {len(odd):,} of {len(results):,} sites ({listed(odd, 5)}), the data conflict with the prior of "
            f"{names}, so R0 there is a compromise between them. Check those sites' counts, and the priors. The "
            "column `conflicts` marks each."
        )
    if changed := sorted(site for site, found in results.items() if found.get("changed")):
        doubts.append(misfit.change_in_words(changed, several=True))
    doubts += dict.fromkeys(note for _, found in sorted(results.items()) for note in found.get("notes", ()))
    errors = {site: found.get("probability_free_error") or 0.0 for site, found in results.items()}
    if rough := sorted(site for site, error in errors.items() if error >= SMALL_ERROR):
        doubts.append(
            f"At {listed(rough, 5)}, probability_free has a Monte Carlo error of up to {max(errors.values()):.3f}."
        )
    for doubt in doubts:
        warn(doubt)
    return doubts


def batch(
    inputs: Inputs, out: PathLike, force: bool, workers: int | None, scheduler: str | None, may_reweight: bool
) -> pd.DataFrame:
    sites: dict[str, list[Row]] = {}
    for row in inputs.surveys[0].rows:
        sites.setdefault(row.site, []).append(row)
    if inputs.study.history:  # with one origin, sites that share their surveys' dates share what is compiled
        inputs = replace(inputs, study=replace(inputs.study, origin=origin_of(inputs.study, inputs.surveys[0].rows)))
    cluster.check(workers, scheduler)
    BATCH.check(out, force=True)
    first, notes = _check(inputs.study, sites)
    notes, spoilt, of_site = [*notes, *inputs.reading, *inputs.notes], inputs.surveys[0].spoilt, _studies(inputs.study)
    with cluster.connect(workers, scheduler) as spread:
        folder = _open(inputs, out, force)
        results = _finished(folder / _JOURNAL)
        left = [site for site in sites if site not in results]
        left.sort(key=lambda site: _likeness(of_site(site), sites[site], not first.regime.is_constant))
        with (
            (folder / _JOURNAL).open("a", encoding="utf-8") as journal,
            progress.bar("Fitting sites", len(sites)) as advance,
        ):
            advance(len(results))
            if left and journal.tell():
                journal.write("\n")
            for index, result in spread(
                fit_site, ((of_site(site), sites[site], inputs.seed, may_reweight) for site in left)
            ):
                found = (
                    {"converged": False, "error": " ".join(str(result).split())}
                    if isinstance(result, BaseException)
                    else result
                )
                results[left[index]] = {"site": left[index], **found}
                # A crash may be the machine's fault and not the site's, so it is not kept, and is tried again on
                # resuming.
                if isinstance(result, dict | InputError | SolveError):
                    journal.write(json.dumps(results[left[index]]) + "\n")
                    journal.flush()
                    os.fsync(journal.fileno())
                advance(1)
    notes += _doubts(results)
    flagged = [{"site": site, "converged": False, "error": error} for site, error in spoilt.items()]
    table = pd.DataFrame([*(results[site] for site in sites), *flagged]).reindex(columns=COLUMNS)
    # A journal of format 1 names no method, as there was only one.
    table["method"] = table["method"].astype(object).mask(table["method"].isna() & table["R0_median"].notna(), NUTS)
    table["conflicts"] = [" ".join(results.get(site, {}).get("conflicts", ())) for site in table["site"]]
    table["provisional"] = [site in sites and all(row.is_provisional for row in sites[site]) for site in table["site"]]
    with writing_file(folder / "sites.csv", force=True) as staging:
        staging.write_text(csv_text(table), encoding="utf-8")
    write_page(batch_page(inputs.study.model.title, table, notes, inputs.surveys[0].places), folder)
    return table
