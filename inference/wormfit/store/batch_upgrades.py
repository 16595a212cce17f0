"""Resuming a batch of an earlier revision: whether its inputs are the same, and which of its sites still hold."""

import tempfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

from wormfit import regimes
from wormfit.bayes.model import origins
from wormfit.bayes.model.posing import pose
from wormfit.errors import InputError
from wormfit.findings import about_fits, about_runs
from wormfit.findings.finding import texts
from wormfit.observations.row import Row, by_site
from wormfit.runs import inputs as gathering
from wormfit.runs.inputs import Inputs
from wormfit.spec.events import round_values
from wormfit.spec.study import Study
from wormfit.store import marks, stored_inputs
from wormfit.store.marks import digest
from wormfit.store.upgrades import REVISION, read_otherwise
from wormfit.surveys.others.history import as_columns
from wormfit.surveys.survey import records


def changed_inputs(inputs: Inputs, folder: Path, record: Mapping[str, Any]) -> list[str]:
    """Return the parts of the inputs whose edits change the fits.

    The digests of revisions 1 and 2 also covered titles, prices and the outlook. Where they differ, the inputs that the
    batch stored are compared with the new ones, as those would be stored.
    """
    recorded = record["inputs"]
    changed = [name for name, mark in _marks(inputs, record.get("revision", 1)).items() if recorded.get(name) != mark]
    if not (changed and (folder / "inputs" / "batch.json").exists()):
        return changed
    with tempfile.TemporaryDirectory() as scratch:
        for name, text in stored_inputs.texts(inputs, inputs.rows).items():
            (Path(scratch) / name).write_text(text, encoding="utf-8")
        studies = (
            stored_inputs.of_batch(folder),
            gathering.of_study(Path(scratch) / "study.toml", {}, revision=REVISION),
        )
        earlier, later = (marks.of_fits(each, may_reweight=True) for each in studies)
    return [name for name in earlier if earlier[name] != later[name]]


def _in_use(study: Study) -> Mapping[str, Any]:
    """The model's document, less any event or `reach` that nothing uses, as bundled models have gained some."""
    model = study.model
    if not model.events or model.attendance.names:
        return model.document
    if study.history is not None or model.rounds:
        events = model.document["events"].items()
        return {
            **model.document,
            "events": {x: {key: own[key] for key in own if key not in ("reach", "cost")} for x, own in events},
        }
    spare = set(model.event_parameters) - set(model.dynamic_parameters)
    parameters = {name: entry for name, entry in model.document["parameters"].items() if name not in spare}
    return {key: value for key, value in model.document.items() if key != "events"} | {"parameters": parameters}


def _marks(inputs: Inputs, revision: int) -> dict[str, str]:
    study = inputs.study
    settings = {
        key: value
        for key, value in study.document.items()
        if key not in ("model", "surveys", "history", "site_values", "scenarios")
    }
    survey = digest(records(inputs.rows))
    if history := inputs.history:
        survey = digest([survey, as_columns(history.rows if revision == 1 else history.rounds)])
    if study.site_values:
        survey = digest([survey, study.site_values])
    sampler = {**vars(study.sampler), "seed": inputs.seed}
    return {"model": digest(_in_use(study)), "survey": survey, "settings": digest([settings, sampler])}


def given_together(inputs: Inputs, revision: int) -> list[str]:
    """Return the sites that were fitted through simultaneous rounds before those reached the same hosts."""
    sites = []
    for site, rows in by_site(inputs.rows).items() if revision < 3 and len(inputs.study.model.reach) > 1 else ():
        with suppress(InputError):  # such a site was never fitted
            sites += [site] if read_otherwise(pose(inputs.study.of_site(site), rows), 2) else []
    return sites


def of_sites(inputs: Inputs, finished: dict[str, dict[str, Any]], revision: int) -> dict[str, dict[str, Any]]:
    """Return the finished sites that still hold. Those of revision 1 say which checks they lack."""
    outdated = given_together(inputs, revision)
    finished = {site: entry for site, entry in finished.items() if site not in outdated}
    old = [site for site, entry in finished.items() if "R0_median" in entry and not entry.keys() & {"doubts", "codes"}]
    if not old:
        return finished
    study, sites, kept = inputs.study, by_site(inputs.rows), dict(finished)
    shared = origins.of_rows(replace(study, history=inputs.history.rows), inputs.rows) if inputs.history else None
    real = set(study.history or ())
    were_counted = {
        each.site
        for each in (inputs.history.rows if inputs.history else ())
        if each not in real and not round_values.does_nothing(study.model, each.event, dict(each.own))
    }
    for site in old:
        if were_counted & {None, site} or _has_changed(study.of_site(site), sites[site], shared):
            del kept[site]
            continue
        changed = [about_fits.surveys_changed([], is_prevalence=True)] if kept[site].get("changed") else []
        doubts = [*kept[site].get("notes", ()), *texts([*changed, about_runs.site_unchecked()])]
        kept[site] = kept[site] | {"doubts": doubts}
    return kept


def _has_changed(study: Study, rows: list[Row], shared: date | None) -> bool:
    """With a history, the sites of a batch had one `shared` origin."""
    if regimes.chosen(study, rows).is_constant and all(row.time is None for row in rows):
        return False
    try:
        problem = pose(study, rows)
        has_moved = shared not in (None, problem.origin) and origins.why_it_matters(study, rows, problem.regime)
        has_years = problem.origin and any(
            each.with_years(study.model.time_unit) != each for each in study.model.rounds
        )
        return bool(has_moved or has_years or read_otherwise(problem, 1))
    except InputError:
        return True
