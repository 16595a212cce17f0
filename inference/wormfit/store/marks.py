"""Digests of whatever a batch's fits depend on. An edit that leaves them alone, such as a price, refits nothing."""

import hashlib
import json
from typing import Any

from wormfit.runs.inputs import Inputs
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.expression import NAME
from wormfit.spec.model import Model
from wormfit.spec.strata.levels import unlabelled
from wormfit.spec.study import Study
from wormfit.surveys.others.history import as_columns
from wormfit.surveys.survey import records

# Keys that only describe, or only look ahead. Any other key is assumed to change the fits.
_NOT_OF_A_MODEL = ("format", "title", "description", "sources", "errata", "caveats", "scenarios", "control")
_NOT_OF_A_STUDY = ("format", "title", "caveats", "scenarios", "outlook", "villages", "published_season", "sampler")
_FILES = ("model", "surveys", "history", "site_values")
_NOT_OF_AN_ENTRY = ("meaning", "source", "cost")


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()


def of_fits(inputs: Inputs, may_reweight: bool) -> dict[str, str]:
    """Return a digest each of the model, the survey with its other tables, and the settings."""
    study, unused = inputs.study, _unused_by_fits(inputs)
    values = {
        site: kept
        for site, columns in study.site_values.items()
        if (kept := {name: value for name, value in sorted(columns.items()) if name not in unused})
    }
    history = None if study.history is None else as_columns(study.history)
    survey: list[Any] = [records(inputs.rows), history, values]
    if study.village_clustering:
        survey.append(sorted(site for site, count in study.villages.items() if count > 1))
    sampler = {**vars(study.sampler), "seed": inputs.seed, "may_reweight": may_reweight}
    return {
        "model": digest(_model_document(study.model, unused, _counts_individuals(inputs))),
        "survey": digest(survey),
        "settings": digest([_study_document(study, unused), sampler]),
    }


def _counts_individuals(inputs: Inputs) -> bool:
    """Whether any row may depend on the size of a population, as a count of cases does and a prevalence does not."""
    return any(row.kind.form in ("flows", "amount") for row in inputs.rows)


def _unused_by_fits(inputs: Inputs) -> set[str]:
    """Return the fixed parameters that no fit reads, such as a price, and the column `size` of the site values."""
    model = inputs.study.model
    nodes = [
        *(flow.rate for flow in model.flows),
        *model.initial.values(),
        *(move.size for moves in model.events.values() for move in moves),
        *model.measured_nodes,
        *(x for measure in model.measures.values() for x in (measure.aggregation, measure.noise) if x is not None),
        *(x.size for x in model.populations.values() if x.size is not None and _counts_individuals(inputs)),
    ]
    used = algebra.names_in(nodes) | model.stage_parameters | {*model.attendance.names, *model.by_site}
    used |= {cell for row in inputs.rows for _, cell in row.cells if isinstance(cell, str)}
    used |= {name for name, parameter in model.parameters.items() if parameter.prior or name == model.scale}
    used = {unlabelled(name)[0] for name in used}
    return {name for name in ("size", *model.parameters, *model.tables) if unlabelled(name)[0] not in used}


def _model_document(model: Model, unused: set[str], counts_individuals: bool) -> list[Any]:
    document = {key: entry for key, entry in model.document.items() if key not in (*_NOT_OF_A_MODEL, "derived")}
    for key in document.keys() & {"parameters", "events", "measures", "inputs", "populations"}:
        dropped = (*_NOT_OF_AN_ENTRY, *(() if counts_individuals else ("size",)))
        document[key] = {
            name: sorted((x, value) for x, value in table.items() if x not in dropped)
            for name, table in document[key].items()
            if not (key == "parameters" and name in unused)
        }
    return [sorted(document.items()), _derived_in_use(model)]


def _derived_in_use(model: Model) -> list[Any]:
    """Return the definitions of the derived names, without those that only costs and controls use."""
    document = model.document
    events = [table["moves"] for table in document.get("events", {}).values()]
    parts = [document.get(key) for key in ("flows", "initial", "stages", "measures", "populations")]
    pending = set(NAME.findall(json.dumps([events, parts], default=str))) & model.derived.keys()
    used: set[str] = set()
    while pending:
        used |= pending
        pending = (algebra.names_in(model.derived[name] for name in pending) & model.derived.keys()) - used
    return [(name, document["derived"][name]) for name in sorted(used)]


def _study_document(study: Study, unused: set[str]) -> list[Any]:
    document = {key: entry for key, entry in study.document.items() if key not in (*_NOT_OF_A_STUDY, *_FILES)}
    document["set"] = sorted((name, value) for name, value in document["set"].items() if name not in unused)
    return sorted(document.items())
