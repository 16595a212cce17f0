"""Load a study from a file or a dict, and apply its changes, priors and fixed values to its model.

The keys that change the model are folded into the model's document, and are dropped from the study's. A run stores the
two documents side by side, and together they repeat it.
"""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from wormfit.errors import bad, option, require_known
from wormfit.findings import about_assumptions
from wormfit.findings.finding import Finding
from wormfit.spec import files, formulas, from_python, schema
from wormfit.spec.documents import TomlTable, TomlValue, with_full_parameters
from wormfit.spec.events import aims, round_rules, round_values
from wormfit.spec.expressions.expression import number
from wormfit.spec.files import Original
from wormfit.spec.model import Model
from wormfit.spec.model_file import Settings, load_model, with_changes, with_settings, with_tables
from wormfit.spec.model_parts import Parameter
from wormfit.spec.priors import Prior, read_prior
from wormfit.spec.rules.model import read_scenario
from wormfit.spec.rules.published import read_published
from wormfit.spec.strata import level_files
from wormfit.spec.study import (
    OBSERVATION_PARAMETERS,
    R0_PRIORS,
    VILLAGE_CLUSTERING,
    Sampler,
    Study,
    StudyLike,
    require_within,
)

# The keys of a study that are folded into its model.
_MODEL_KEYS = (
    "strata",
    "populations",
    "parameters",
    "initial",
    "events",
    "rounds",
    "attendance",
    "inputs",
    "resistance",
)


def load_study(
    source: StudyLike, settings: Settings, changes: Mapping[str, Any] | None = None, model: Model | None = None
) -> Study:
    """Read and check a study.

    Args:
        source: A study file, a bundled name, or a dict with the keys of a file.
        settings: The user's `set`, which overrides the study's.
        changes: Keys to merge into the study's.
        model: A model to use in place of the one that the study names.
    """
    path = None
    originals: tuple[Original, ...] = ()
    if isinstance(source, Mapping):
        if isinstance(source.get("model"), Mapping | Model):
            model = load_model(source["model"])
        name = "study"
        document = from_python.to_document({**source, "model": model.name} if model else source, name)
    else:
        path = files.find("study", source)
        document, original = files.read_toml(path)
        name, originals = files.label(path), (original,)
    if "model" not in document and ("flows" in document or "extends" in document):
        raise bad(name, "this is a model file, and a study was expected.", "Use `wormfit fit MODEL SURVEY`.")
    for key, value in (changes or {}).items():
        old = document.get(key)
        document[key] = old | value if isinstance(old, dict) else value
    return build_study(document, settings, name, path, originals, model)


def build_study(
    document: Mapping[str, TomlValue],
    settings: Settings,
    name: str,
    path: Path | None = None,
    originals: tuple[Original, ...] = (),
    model: Model | None = None,
) -> Study:
    """Check a study's document, and return the study. `settings` and `model` are as in `load_study`."""
    document, level_originals = level_files.with_tables(_without_shorthand(document), path, name)
    file = schema.validate(schema.StudyFile, document, name)
    model = model or load_model(files.find("model", file.model, path, f"{name}: model"))
    document, input_originals = with_tables(document, path, name)
    model = _change_model(model, {key: document[key] for key in _MODEL_KEYS if key in document}, name)

    ranges = _observation_ranges(model)
    settings = _resolve_entries(file, settings, model, name)
    known = dict.fromkeys([*model.parameters, *ranges, *R0_PRIORS, *model.addable, VILLAGE_CLUSTERING])
    priors = _read_priors(file, known, name)
    scale_has_prior = model.scale is not None and (
        model.scale in file.priors
        or (model.scale in file.parameters and file.parameters[model.scale].prior is not None)
    )
    model = _with_priors(model, file, name)
    findings = _findings_about_overrides(model, file, settings)

    observation = {
        key: Parameter(float(priors[key].quantile(0.5)), prior=priors[key]) for key in ranges if key in priors
    }
    for where, fixed, in_rounds in ((f"{name}: set", file.set, False), (option("set"), settings, True)):
        model = with_settings(model, {key: fixed[key] for key in fixed if key not in ranges}, where, in_rounds)
        observation |= {key: Parameter(number(fixed[key], f"{where} {key}")) for key in ranges if key in fixed}
    for key, parameter in observation.items():
        require_within(f"{name}: {key}", parameter, *ranges[key])
    if VILLAGE_CLUSTERING in priors:
        require_within(f"{name}: {VILLAGE_CLUSTERING}", Parameter(0.0, prior=priors[VILLAGE_CLUSTERING]), 0.0, 1.0)

    _check_outlook(file.outlook, model, name)
    by_site = _parameters_by_site(file, model, scale_has_prior, name)
    scenarios = {
        key: read_scenario(table, model, model.changeable, f"{name}: scenarios.{key}")
        for key, table in file.scenarios.items()
    }
    round_rules.check(model, (series for scenario in scenarios.values() for series in scenario.rounds))

    fixed_names = (*file.set, *settings, *sorted(model.fixed))
    fixed_values = {key: (observation.get(key) or model.parameters[key]).value for key in fixed_names}
    prior_tables = {key: table for key, table in file.priors.items() if key not in fixed_values}
    if model.scale and scale_has_prior and model.scale not in fixed_values:
        prior_tables[model.scale] = model.document["parameters"][model.scale]["prior"]
    remaining_keys = {key: value for key, value in document.items() if key not in _MODEL_KEYS}
    return Study(
        name=name,
        title=file.title or model.title,
        model=model,
        surveys=tuple(file.surveys),
        path=path,
        regime=file.regime,
        origin=file.origin,
        caveats=(*file.caveats, *model.document.get("caveats", ())),
        by_site=by_site,
        pooling=file.pooling,
        prior_free=file.prior_free,
        observation=observation,
        r0_priors={key: prior for key, prior in priors.items() if key in R0_PRIORS},
        scale=None if model.scale in model.fixed or scale_has_prior else model.scale,
        sampler=Sampler(**file.sampler.model_dump()),
        published=read_published(file.published, model, name),
        published_season=file.published_season,
        scenarios=scenarios,
        outlook=file.outlook,
        document={**remaining_keys, "set": fixed_values, "priors": prior_tables},
        originals=(*originals, *level_originals, *input_originals, *model.originals),
        start=file.start,
        hold_out=file.hold_out,
        history_table=file.history,
        findings=tuple(findings),
        formulas={key: formulas.parse(text, f"{name}: effects.{key}") for key, text in file.effects.items()},
        effect_priors={re.sub(r"\s*~\s*", ": ", key): prior for key, prior in priors.items() if key not in known},
        site_values_table=file.site_values,
        history_elsewhere_table=file.history_elsewhere,
        areas_table=file.areas,
        villages=file.villages,
        village_clustering=priors.get(VILLAGE_CLUSTERING),
    )


def _without_shorthand(document: Mapping[str, TomlValue]) -> TomlTable:
    """Return the document with a table in place of each bare parameter value and each bare file name."""
    full = with_full_parameters(document)
    if isinstance(surveys := full.get("surveys"), list):
        full["surveys"] = [_as_file_table(survey) for survey in surveys]
    if isinstance(areas := full.get("areas"), dict):
        full["areas"] = areas | {key: _as_file_table(areas[key]) for key in ("values", "points") if key in areas}
    tables = ("history", "history_elsewhere", "site_values", "areas")
    return full | {key: _as_file_table(full[key]) for key in tables if key in full}


def _as_file_table(entry: TomlValue) -> TomlValue:
    return {"file": entry} if isinstance(entry, str) or files.is_frame(entry) else entry


def _change_model(model: Model, changes: Mapping[str, TomlValue], name: str) -> Model:
    return with_changes(model, changes, f"{name} (with {model.name})") if any(changes.values()) else model


def _observation_ranges(model: Model) -> dict[str, tuple[float, float]]:
    """Return the range of each parameter of the observations, unless the model has a parameter of that name."""
    noises = (measure.noise_name for measure in model.measures.values() if measure.noise is None)
    ranges = OBSERVATION_PARAMETERS | dict.fromkeys(noises, (0.0, float("inf")))
    return {key: bounds for key, bounds in ranges.items() if key not in model.parameters}


def _resolve_entries(file: schema.StudyFile, settings: Settings, model: Model, name: str) -> Settings:
    """Re-key the file's `set` and `priors` in place by parameter entry, and return the `settings` re-keyed too.

    If the file fixes a parameter by level and gives one level a prior, or the reverse, the single level wins.
    """
    if clashing := file.priors.keys() & file.set.keys():
        key = min(clashing)
        raise bad(f"{name}: priors.{key}", f"{key} is also fixed in [set].", "Keep it in one of the two.")
    settings = model.by_entry(settings, option("set"))
    priors = model.by_entry(file.priors, f"{name}: priors")
    fixed = model.by_entry(file.set, f"{name}: set")
    file.set = {key: value for key, value in fixed.items() if key in file.set or key not in file.priors}
    file.priors = {key: table for key, table in priors.items() if key not in file.set}
    return settings


def _read_priors(file: schema.StudyFile, known: Collection[str], name: str) -> dict[str, Prior]:
    """Read the study's priors. With effects, any name is accepted, as a formula's terms depend on the rows."""
    if not (file.effects or file.areas):
        for key in file.priors:
            if key not in known:
                require_known(f"{name}: priors", "parameter", key, known)
    return {key: read_prior(table, f"{name}: priors.{key}") for key, table in file.priors.items()}


def _with_priors(model: Model, file: schema.StudyFile, name: str) -> Model:
    """Return the model with the study's priors on its parameters, including those of attendance."""
    attendance_names = (*model.addable, *model.attendance.names)
    parameters: TomlTable = {}
    attendance: TomlTable = {}
    for key, table in file.priors.items():
        if key in attendance_names:
            attendance[key] = {"prior": table}
        elif key in model.parameters:
            parameters[key] = {"prior": table}
    changes = {"parameters": parameters, "attendance": attendance}
    return _change_model(model, {section: tables for section, tables in changes.items() if tables}, name)


def _findings_about_overrides(model: Model, file: schema.StudyFile, settings: Settings) -> list[Finding]:
    """Report the parameters to which the model's rounds give one value, and the study or the user gives another."""
    findings = []
    if replaced := round_values.count_overrides(model.rounds, settings):
        findings.append(about_assumptions.setting_replaces_rounds(list(replaced)))
    if unaffected := round_values.count_overrides(model.rounds, {*file.set, *file.priors} - settings.keys()):
        findings.append(about_assumptions.setting_misses_rounds(list(unaffected)))
    return findings


def _check_outlook(outlook: schema.OutlookTable, model: Model, name: str) -> None:
    """Raise InputError if the goal is a prevalence above 1, or is among levels that the model lacks."""
    if outlook.measure is None and (outlook.goal or 0) > 1 and not model.measures:
        raise bad(f"{name}: outlook.goal", f"got {outlook.goal:g}, expected a share from 0 to 1.", "Write 1% as 0.01.")
    aims.read(outlook.among or {}, model, f"{name}: outlook.among")


def _parameters_by_site(file: schema.StudyFile, model: Model, scale_has_prior: bool, name: str) -> tuple[str, ...]:
    """Return the parameters that are estimated at each site.

    They are the study's or else the model's. If neither names any, a scale parameter with a prior is one.
    """
    names = model.by_site if file.by_site is None else file.by_site
    if not names and model.scale and scale_has_prior:
        names = [model.scale]
    entries = model.by_entry(dict.fromkeys(names), f"{name}: by_site")
    for key in entries:
        require_known(f"{name}: by_site", "parameter", key, model.changeable)
    return tuple(key for key in entries if key not in model.fixed)
