"""Digests of whatever a batch's fits depend on, which decide whether the batch can be resumed.

An edit that leaves the digests alone, such as a new price or title, refits nothing. They are stored in batch.json, so
any change to what goes into them would stop released batches from resuming.
"""

import hashlib
import json
from dataclasses import replace

from wormfit.assembly.inputs import Inputs
from wormfit.observations.row import by_site
from wormfit.regimes import choose_regime
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.expression import NAME
from wormfit.spec.formulas import columns_of
from wormfit.spec.model import Model
from wormfit.spec.strata.levels import parse_entry
from wormfit.spec.study import Study
from wormfit.surveys.others.history import as_columns
from wormfit.surveys.survey import records

# Keys that only describe, or only look ahead. Any other key is assumed to change the fits.
_IGNORED_MODEL_KEYS = ("format", "title", "description", "sources", "errata", "caveats", "scenarios", "control")
_COMPARISON_KEYS = ("published", "published_season")
_IGNORED_STUDY_KEYS = ("format", "title", "caveats", "scenarios", "outlook", "villages", "sampler", *_COMPARISON_KEYS)
_IGNORED_ENTRY_KEYS = ("meaning", "source", "cost")  # of one parameter, event, measure, input or population
# The contents of these count, and their names do not.
_FILE_KEYS = ("model", "surveys", "history", "history_elsewhere", "site_values", "areas")


def digest(value: object) -> str:
    """Return the SHA-256 hash of a value's JSON. Whatever JSON cannot hold is written with `str`."""
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()


def digests_of_fits(inputs: Inputs, may_reweight: bool) -> dict[str, str]:
    """Return a digest each of the model, the survey with its other tables, and the settings."""
    study, unused = inputs.study, _unused_by_fits(inputs)
    site_values = _used_site_values(study, unused)
    history = None if study.history is None else as_columns(study.history)
    tables: list[object] = [records(inputs.rows), history, site_values]
    if study.village_clustering or study.formulas:
        tables.append(sorted(site for site, count in study.villages.items() if count > 1))
    if study.areas and study.history_elsewhere:
        tables.append(as_columns(study.history_elsewhere))
    sampler = {**vars(study.sampler), "seed": inputs.seed, "may_reweight": may_reweight}
    return {
        "model": digest([_model_keys(study, unused, _counts_individuals(inputs)), _derived_in_use(study.model)]),
        "survey": digest(tables),
        "settings": digest([_study_keys(study, unused), sampler]),
    }


def digests_by_site(inputs: Inputs) -> dict[str, dict[str, str]]:
    """Return a digest of each site's "surveys", "rounds" and "values", which are all of its data that a fit uses."""
    study, digests = inputs.study, {}
    site_values = _used_site_values(study, _unused_by_fits(inputs))
    for site, rows in by_site(inputs.rows).items():
        rounds = [replace(series, site=None) for series in study.history_at(site)]
        digests[site] = {
            "surveys": digest([records(rows), study.villages.get(site, 1) > 1]),
            "rounds": digest([as_columns(rounds), choose_regime(study, rows).description]),
            "values": digest(site_values.get(site)),
        }
    return digests


def _used_site_values(study: Study, unused: set[str]) -> dict[str, dict[str, float | str]]:
    site_values = {}
    for site, columns in study.site_values.items():
        if used := {name: value for name, value in sorted(columns.items()) if name not in unused}:
            site_values[site] = used
    return site_values


def _counts_individuals(inputs: Inputs) -> bool:
    """Return whether any row may depend on a population's size, as a count of cases does and a prevalence does not."""
    return any(row.kind.form in ("flows", "amount") for row in inputs.rows)


def _unused_by_fits(inputs: Inputs) -> set[str]:
    """Return the fixed parameters that no fit reads, such as a price, and the column `size` of the site values."""
    model = inputs.study.model
    expressions = [
        *(flow.rate for flow in model.flows if inputs.study.has_imports or not flow.imported),
        *model.initial.values(),
        *(move.size for moves in model.events.values() for move in moves),
        *model.measured_nodes,
    ]
    for measure in model.measures.values():
        expressions += [node for node in (measure.aggregation, measure.noise) if node is not None]
    if _counts_individuals(inputs):
        expressions += [population.size for population in model.populations.values() if population.size is not None]
    used = algebra.names_in(expressions) | model.stage_parameters | {*model.attendance.names, *model.by_site}
    used |= columns_of(inputs.study.formulas.values()).keys()
    used |= {cell for row in inputs.rows for _, cell in row.cells if isinstance(cell, str)}
    used |= {name for name, parameter in model.parameters.items() if parameter.prior or name == model.scale}
    used = {parse_entry(name)[0] for name in used}
    return {name for name in ("size", *model.parameters, *model.tables) if parse_entry(name)[0] not in used}


def _model_keys(study: Study, unused: set[str], counts_individuals: bool) -> list[tuple[str, object]]:
    """Return the keys of a model's file that change the fits, with their values, apart from `derived`."""
    ignored_keys = (*_IGNORED_MODEL_KEYS, "derived")
    document = {key: entry for key, entry in study.model.document.items() if key not in ignored_keys}
    if "flows" in document and not study.has_imports:
        document["flows"] = [table for table in document["flows"] if not table.get("imported")]
    ignored = _IGNORED_ENTRY_KEYS if counts_individuals else (*_IGNORED_ENTRY_KEYS, "size")
    for section in document.keys() & {"parameters", "events", "measures", "inputs", "populations"}:
        document[section] = {
            name: sorted((key, value) for key, value in table.items() if key not in ignored)
            for name, table in document[section].items()
            if not (section == "parameters" and name in unused)
        }
    return sorted(document.items())


def _derived_in_use(model: Model) -> list[tuple[str, object]]:
    """Return the definitions of the derived names, without those that only costs and controls use."""
    document = model.document
    moves = [table["moves"] for table in document.get("events", {}).values()]
    sections = [document.get(key) for key in ("flows", "initial", "stages", "measures", "populations")]
    pending = set(NAME.findall(json.dumps([moves, sections], default=str))) & model.derived.keys()
    used: set[str] = set()
    while pending:
        used |= pending
        pending = (algebra.names_in(model.derived[name] for name in pending) & model.derived.keys()) - used
    return [(name, document["derived"][name]) for name in sorted(used)]


def _study_keys(study: Study, unused: set[str]) -> list[tuple[str, object]]:
    """Return the keys of a study's file that change the fits, with their values."""
    document = {key: entry for key, entry in study.document.items() if key not in (*_IGNORED_STUDY_KEYS, *_FILE_KEYS)}
    document["set"] = sorted((name, value) for name, value in document["set"].items() if name not in unused)
    return sorted(document.items())
