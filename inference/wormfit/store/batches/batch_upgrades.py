"""Resuming a batch of an earlier revision: whether its inputs are the same, and which of its fits still hold.

`batch_writer.py` asks this once, and then rewrites the batch's records at today's revision. Those keep the revision
that the batch was begun at, so that `as_begun` gives all its sites the same ageing and attendance.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import date
from pathlib import Path

from wormfit import regimes
from wormfit.assembly.inputs import Inputs
from wormfit.bayes.model import origins
from wormfit.bayes.model.posing import pose
from wormfit.errors import InputError
from wormfit.findings import about_fits, about_runs
from wormfit.findings.finding import texts
from wormfit.observations.row import Row, by_site
from wormfit.spec import files, imported
from wormfit.spec.documents import subtable
from wormfit.spec.events import round_values
from wormfit.spec.events.attendance import ADHERENCE
from wormfit.spec.model import Model
from wormfit.spec.model_file import rebuild_model, with_ageing_at_a_rate
from wormfit.spec.study import Study
from wormfit.store import stored_inputs
from wormfit.store.batches.digests import digest, digests_of_fits
from wormfit.store.batches.site_fit import JournalEntry
from wormfit.store.folders import BATCH, probe_json
from wormfit.store.upgrades import why_outdated, with_earlier_groups
from wormfit.surveys.others.history import as_columns
from wormfit.surveys.survey import records


def as_begun(inputs: Inputs, folder: Path) -> Inputs:
    """Return the inputs with the defaults that held when the batch in this folder, if there is one, was begun.

    Before revision 4, hosts aged at a rate, and no bundled model had an `adherence`.
    """
    record = folder / "batch.json"
    if not BATCH.is_one(folder) or first_revision(record) >= 4:
        return inputs
    model = inputs.study.model
    document = with_ageing_at_a_rate(model.document)
    if _has_bundled_adherence(model):
        del document["attendance"]
        if others := {key: entry for key, entry in model.document["attendance"].items() if key != ADHERENCE}:
            document["attendance"] = others
    if document != model.document:
        model = rebuild_model(model, document, model.name)
    return replace(inputs, study=replace(inputs.study, model=with_earlier_groups(model)))


def first_revision(record_path: Path) -> int:
    """Return the revision that a batch was begun at, from its batch.json."""
    revision = probe_json(record_path, "first_revision")
    return revision if isinstance(revision, int) else stored_inputs.recorded_revision(record_path)


def _has_bundled_adherence(model: Model) -> bool:
    """Return whether a model's `adherence` is a bundled model's entry, with its source, rather than the user's."""
    entry = model.document.get("attendance", {}).get(ADHERENCE)
    documents = (files.read_toml(path)[0] for path in files.bundled("model").values())
    return entry is not None and any(subtable(each, "attendance").get(ADHERENCE) == entry for each in documents)


def changed_inputs(
    inputs: Inputs, digests: Mapping[str, str], folder: Path, recorded: Mapping[str, str], revision: int
) -> list[str]:
    """Return the parts of the inputs ("model", "survey" or "settings") whose edits change the fits.

    `digests` are today's. The `recorded` ones of revisions 1 and 2 also covered titles, prices and the outlook, and
    none covered `ageing`. Where they differ, the inputs that the batch stored are compared with the new ones, as those
    would be stored.
    """
    expected = digests if revision >= 3 else _old_digests(inputs, revision)
    changed = [part for part, value in expected.items() if recorded.get(part) != value]
    if revision >= 3 and "model" not in changed:
        return changed
    if not (changed and stored_inputs.batch_has_inputs(folder)):
        return changed
    earlier = digests_of_fits(stored_inputs.of_batch(folder), may_reweight=True)
    later = digests_of_fits(stored_inputs.as_if_stored(inputs), may_reweight=True)
    as_stored = [part for part in earlier if earlier[part] != later[part]]
    return as_stored if revision < 3 else [part for part in changed if part != "model" or part in as_stored]


def _old_digests(inputs: Inputs, revision: int) -> dict[str, str]:
    """Return the digests that revision 1 or 2 would have recorded for these inputs."""
    study = inputs.study
    left_out = ("model", "surveys", "history", "site_values", "scenarios")
    settings = {key: value for key, value in study.document.items() if key not in left_out}
    survey = digest(records(inputs.rows))
    if history := inputs.history:
        survey = digest([survey, as_columns(history.rows if revision == 1 else history.rounds)])
    if study.site_values:
        survey = digest([survey, study.site_values])
    sampler = {**vars(study.sampler), "seed": inputs.seed}
    return {"model": digest(_model_as_used(study)), "survey": survey, "settings": digest([settings, sampler])}


def _model_as_used(study: Study) -> Mapping[str, object]:
    """Return the model's document without any import, event or `reach` that nothing uses.

    Bundled models have gained some of each.
    """
    model, document = study.model, dict(study.model.document)
    if (parameter := imported.rate_parameter(model)) and not study.has_imports:
        document["flows"] = [table for table in document["flows"] if not table.get("imported")]
        document["parameters"] = {name: entry for name, entry in document["parameters"].items() if name != parameter}
    if not model.events or model.attendance.names:
        return document
    if study.history is not None or model.rounds:
        events = {
            name: {key: value for key, value in table.items() if key not in ("reach", "cost")}
            for name, table in model.document["events"].items()
        }
        return {**document, "events": events}
    unused = set(model.event_parameters) - set(model.dynamic_parameters)
    parameters = {name: entry for name, entry in document["parameters"].items() if name not in unused}
    return {key: value for key, value in document.items() if key != "events"} | {"parameters": parameters}


def sites_with_simultaneous_rounds(inputs: Inputs, revision: int) -> list[str]:
    """Return the sites that were fitted through simultaneous rounds before such rounds reached the same hosts."""
    if revision >= 3 or len(inputs.study.model.reach) < 2:
        return []
    sites = []
    for site, rows in by_site(inputs.rows).items():
        with suppress(InputError):  # such a site was never fitted
            if why_outdated(pose(inputs.study.of_site(site), rows), revision=2):
                sites.append(site)
    return sites


def upgrade_entries(inputs: Inputs, finished: Mapping[str, JournalEntry], revision: int) -> list[JournalEntry]:
    """Return the journal's entries whose fits still hold. Those of revision 1 gain a note of the checks they lack."""
    outdated = sites_with_simultaneous_rounds(inputs, revision)
    entries = {site: entry for site, entry in finished.items() if site not in outdated}
    unchecked = [site for site, entry in entries.items() if _is_of_revision_1(entry)]
    if not unchecked:
        return list(entries.values())
    study, rows_by_site = inputs.study, by_site(inputs.rows)
    shared_origin = None
    if inputs.history:  # with a history, all the sites of a batch had one origin
        shared_origin = origins.choose_origin(replace(study, history=inputs.history.rows), inputs.rows)
    miscounted = _sites_with_dropped_rounds(inputs)
    for site in unchecked:
        if miscounted & {None, site} or _fit_would_differ(study.of_site(site), rows_by_site[site], shared_origin):
            del entries[site]
        else:
            entries[site] = _with_doubts(entries[site])
    return list(entries.values())


def _is_of_revision_1(entry: JournalEntry) -> bool:
    return "R0_median" in entry and "doubts" not in entry and "codes" not in entry


def _with_doubts(entry: JournalEntry) -> JournalEntry:
    """Gather what revision 1 recorded against a site as its `doubts`, and add that it missed the later checks."""
    findings = [about_fits.surveys_changed([], is_prevalence=True)] if entry.get("changed") else []
    findings.append(about_runs.site_unchecked())
    return {**entry, "doubts": [*entry.get("notes", ()), *texts(findings)]}


def _sites_with_dropped_rounds(inputs: Inputs) -> set[str | None]:
    """Return the sites with a row of history that revision 1 applied, but is no round today. None means all sites."""
    if not inputs.history:
        return set()
    rounds, model = set(inputs.study.history or ()), inputs.study.model
    dropped = (each for each in inputs.history.rows if each not in rounds)
    return {each.site for each in dropped if not round_values.does_nothing(model, each.event, dict(each.overrides))}


def _fit_would_differ(study: Study, rows: list[Row], shared_origin: date | None) -> bool:
    """Return whether today's rules about time would give a site another fit than revision 1 did."""
    if regimes.choose_regime(study, rows).is_constant and all(row.time is None for row in rows):
        return False
    try:
        problem = pose(study, rows)
        if shared_origin not in (None, problem.origin) and origins.why_origin_matters(study, rows, problem.regime):
            return True
        if problem.origin and any(each.with_years(study.model.time_unit) != each for each in study.model.rounds):
            return True
        return bool(why_outdated(problem, revision=1))
    except InputError:
        return True
