"""A study file: a model with the study's changes made, and how to fit it. Its surveys are named, not yet read."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any

from wormfit.errors import bad, require_count, require_known
from wormfit.findings import about_assumptions
from wormfit.findings.finding import Finding
from wormfit.spec import files, formulas, from_python, limits, schema
from wormfit.spec.events import aims, round_rules, round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.expressions.expression import number
from wormfit.spec.files import Original
from wormfit.spec.formulas import Formula
from wormfit.spec.model import Model, Parameter, Scenario
from wormfit.spec.model_file import Settings, load_model, with_changes, with_settings, with_tables
from wormfit.spec.priors import Prior, read_prior
from wormfit.spec.rules.model import read_scenario
from wormfit.spec.strata import level_files
from wormfit.spec.times import Moment

# Parameters of the observations, not of the life cycle, with their least and greatest values.
OBSERVATION_PARAMETERS = {
    "dispersion": (0.0, float("inf")),
    "sensitivity": (0.0, 1.0),
    "specificity": (0.0, 1.0),
    "reporting": (0.0, 1.0),
    "clustering": (0.0, 1.0),
    "host_correlation": (0.0, 1.0),
}
# The keys that are folded into the model.
_OF_THE_MODEL = (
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
RELATIVE = "R0_relative"  # R0 over R0_to_persist
R0_PRIORS = ("R0", "R0_averaged", RELATIVE, "R0_spread")
VILLAGE_CLUSTERING = "village_clustering"  # a prior for `clustering`, in fits where a site has several villages
StudyLike = files.PathLike | Mapping[str, Any]
SiteValues = Mapping[str, Mapping[str, float | str]]  # by site: its known parameters, and its covariates
_SAMPLER_LIMITS = {"seed": (0, limits.SEED), "draws": (4, 1_000_000), "tune": (10, 1_000_000), "chains": (1, 64)}


@dataclass(frozen=True)
class Sampler:
    """How to sample. None leaves the choice to wormfit."""

    seed: int | None = None
    draws: int | None = None
    tune: int | None = None
    chains: int | None = None
    prior_only: bool = False

    def __post_init__(self) -> None:
        for name, (least, most) in _SAMPLER_LIMITS.items():
            if (given := getattr(self, name)) is not None:
                require_count(name, given, least, most)


@dataclass(frozen=True, eq=False)
class Study:
    name: str
    title: str
    model: Model
    surveys: tuple[schema.SurveyTable, ...]
    path: Path | None
    regime: str | None
    origin: date | None
    caveats: tuple[str, ...]
    by_site: tuple[str, ...]
    pooling: str
    prior_free: float
    observation: Mapping[str, Parameter]
    r0_priors: Mapping[str, Prior]
    scale: str | None  # None when the study fixes the model's scale parameter, or gives it a prior
    sampler: Sampler
    published_season: schema.SeasonTable | None
    scenarios: Mapping[str, Scenario]
    outlook: schema.OutlookTable
    document: Mapping[str, Any]  # less what has been folded into the model
    originals: tuple[Original, ...]
    findings: tuple[Finding, ...] = ()
    start: str | None = None
    hold_out: Moment | None = None
    history_table: schema.FileTable | None = None
    history: tuple[Round, ...] | None = None  # once that is read; it may hold no round
    formulas: Mapping[str, Formula] = field(default_factory=dict)
    effect_priors: Mapping[str, Prior] = field(default_factory=dict)  # by any name of a term
    site_values_table: schema.FileTable | None = None
    site_values: SiteValues = field(default_factory=dict)  # once that is read
    villages: Mapping[str, int] = field(default_factory=dict)  # the number surveyed at each site, where that is known
    village_clustering: Prior | None = None

    def with_clustering_for(self, sites: Iterable[str]) -> "Study":
        """Give `clustering` the prior `village_clustering`, if it has no other and a site has several villages."""
        prior = self.village_clustering
        if prior is None or "clustering" in self.observation or all(self.villages.get(x, 1) < 2 for x in sites):
            return self
        clustering = Parameter(float(prior.quantile(0.5)), prior=prior)
        return replace(self, observation={**self.observation, "clustering": clustering})

    def parameters_among(self, columns: Iterable[str]) -> dict[str, str]:
        """Each parameter that columns of site values give, with its column."""
        known = (
            x for x in columns if x in self.model.parameters or x in self.model.tables or x in OBSERVATION_PARAMETERS
        )
        return self.model.by_entry({name: name for name in known}, self.name)

    @cached_property
    def _histories(self) -> dict[str | None, list[Round]]:
        found: dict[str | None, list[Round]] = {}
        for each in self.history or ():
            found.setdefault(each.site, []).append(each)
        return found

    def history_at(self, site: str) -> tuple[Round, ...]:
        return (*self._histories.get(None, ()), *self._histories.get(site, ()))

    def rounds_at(self, site: str) -> tuple[Round, ...]:
        return (*self.model.rounds, *self.history_at(site))

    def of_site(self, site: str) -> "Study":
        """Without the other sites' rounds and values."""
        return replace(
            self,
            history=None if self.history is None else self.history_at(site),
            site_values={site: self.site_values[site]} if self.site_values else {},
            villages={site: self.villages[site]} if site in self.villages else {},
        )


def load_study(
    given: StudyLike, settings: Settings, changes: Mapping[str, Any] | None = None, model: Model | None = None
) -> Study:
    """`changes` are merged into the file's keys, and a `model` takes the place of the one that it names."""
    path, originals = None, tuple[Original, ...]()
    if isinstance(given, Mapping):
        if isinstance(given.get("model"), Mapping | Model):
            model = load_model(given["model"])
        document, name = from_python.document({**given, "model": model.name} if model else given, "study"), "study"
    else:
        document, original = files.read_toml(path := files.find("study", given))
        name, originals = files.label(path), (original,)
    if "model" not in document and ("flows" in document or "extends" in document):
        raise bad(name, "this is a model file, and a study was expected.", "Use `wormfit fit MODEL SURVEY`.")
    for key, value in (changes or {}).items():
        document[key] = document[key] | value if isinstance(document.get(key), dict) else value
    return build_study(document, settings, name, path, originals, model)


def build_study(
    document: Mapping[str, Any],
    settings: Settings,
    name: str,
    path: Path | None = None,
    originals: tuple[Original, ...] = (),
    model: Model | None = None,
) -> Study:
    """`settings` come from --set, and win over the file."""
    document = schema.with_full_parameters(document)
    if isinstance(surveys := document.get("surveys"), list):
        document["surveys"] = list(map(_as_table, surveys))
    document |= {key: _as_table(document[key]) for key in ("history", "site_values") if key in document}
    document, by_level = level_files.with_tables(document, path, name)
    file = schema.validate(schema.StudyFile, document, name)
    model = model or load_model(files.find("model", file.model, path, f"{name}: model"))
    document, tables = with_tables(document, path, name)
    model = _changed(model, {key: document[key] for key in _OF_THE_MODEL if key in document}, name)

    noises = (measure.noise_name for measure in model.measures.values() if measure.noise is None)
    ranges = OBSERVATION_PARAMETERS | dict.fromkeys(noises, (0.0, float("inf")))
    extra = [key for key in ranges if key not in model.parameters]
    for key in file.priors.keys() & file.set.keys():
        raise bad(f"{name}: priors.{key}", f"{key} is also fixed in [set].", "Keep it in one of the two.")
    settings, of_levels = model.by_entry(settings, "--set"), model.by_entry(file.priors, f"{name}: priors")
    fixed_here = model.by_entry(file.set, f"{name}: set")
    file.set = {key: value for key, value in fixed_here.items() if key in file.set or key not in file.priors}
    file.priors = {key: table for key, table in of_levels.items() if key not in file.set}
    places = ((f"{name}: set", file.set), ("--set", settings))
    known = dict.fromkeys([*model.parameters, *extra, *R0_PRIORS, *model.addable, VILLAGE_CLUSTERING])
    for key in (
        () if file.effects else file.priors.keys() - known.keys()
    ):  # a formula's terms are known only with the rows
        require_known(f"{name}: priors", "parameter", key, known)
    priors = {key: read_prior(table, f"{name}: priors.{key}") for key, table in file.priors.items()}
    own = {key: {"prior": table} for key, table in file.priors.items() if key in model.parameters}
    missing = {key: {"prior": x} for key, x in file.priors.items() if key in (*model.addable, *model.attendance.names)}
    own = {key: table for key, table in own.items() if key not in missing}
    changes = {"parameters": own, "attendance": missing}
    model = _changed(model, {key: tables for key, tables in changes.items() if tables}, name)
    observation = {
        key: Parameter(float(priors[key].quantile(0.5)), prior=priors[key]) for key in extra if key in priors
    }
    findings = _of_own_values(model, file, settings)
    for where, fixed in places:
        of_model = {key: value for key, value in fixed.items() if key not in extra}
        model = with_settings(model, of_model, where, in_rounds=fixed is settings)
        observation |= {key: Parameter(number(fixed[key], f"{where} {key}")) for key in extra if key in fixed}
    for key, parameter in observation.items():
        require_within(f"{name}: {key}", parameter, *ranges[key])
    if VILLAGE_CLUSTERING in priors:
        require_within(f"{name}: {VILLAGE_CLUSTERING}", Parameter(0.0, prior=priors[VILLAGE_CLUSTERING]), 0.0, 1.0)

    if file.outlook.measure is None and (file.outlook.goal or 0) > 1 and not model.measures:
        raise bad(
            f"{name}: outlook.goal", f"got {file.outlook.goal:g}, expected a share from 0 to 1.", "Write 1% as 0.01."
        )

    aims.read(file.outlook.among or {}, model, f"{name}: outlook.among")
    # The folded document goes with the folded model in a run's inputs, so that the pair repeats the run.
    given_prior = model.scale in own or "prior" in document.get("parameters", {}).get(model.scale, {})
    scale = None if model.scale in model.fixed or given_prior else model.scale
    by_site = model.by_site if file.by_site is None else file.by_site
    by_site = by_site or ([model.scale] if model.scale and given_prior else [])
    by_site = list(model.by_entry(dict.fromkeys(by_site), f"{name}: by_site"))
    for key in by_site:
        require_known(f"{name}: by_site", "parameter", key, model.changeable)
    folded = {key: value for key, value in document.items() if key not in _OF_THE_MODEL}
    folded["set"] = {key: (observation.get(key) or model.parameters[key]).value for key in (*file.set, *settings)}
    folded["set"] |= {key: model.parameters[key].value for key in sorted(model.fixed)}
    folded["priors"] = {key: table for key, table in file.priors.items() if key not in folded["set"]}
    if given_prior and model.scale not in folded["set"]:
        folded["priors"][model.scale] = model.document["parameters"][model.scale]["prior"]

    scenarios = {
        key: read_scenario(table, model, model.changeable, f"{name}: scenarios.{key}")
        for key, table in file.scenarios.items()
    }
    round_rules.check(model, (x for each in scenarios.values() for x in each.rounds))
    return Study(
        name=name,
        title=file.title or model.title,
        model=model,
        surveys=tuple(file.surveys),
        path=path,
        regime=file.regime,
        origin=file.origin,
        caveats=(*file.caveats, *model.document.get("caveats", ())),
        by_site=tuple(key for key in by_site if key not in model.fixed),
        pooling=file.pooling,
        prior_free=file.prior_free,
        observation=observation,
        r0_priors={key: prior for key, prior in priors.items() if key in R0_PRIORS},
        scale=scale,
        sampler=Sampler(**file.sampler.model_dump()),
        published_season=file.published_season,
        scenarios=scenarios,
        outlook=file.outlook,
        document=folded,
        originals=(*originals, *by_level, *tables, *model.originals),
        start=file.start,
        hold_out=file.hold_out,
        history_table=file.history,
        findings=tuple(findings),
        formulas={key: formulas.parse(text, f"{name}: effects.{key}") for key, text in file.effects.items()},
        effect_priors={re.sub(r"\s*~\s*", ": ", key): prior for key, prior in priors.items() if key not in known},
        site_values_table=file.site_values,
        villages=file.villages,
        village_clustering=priors.get(VILLAGE_CLUSTERING),
    )


def _as_table(entry: Any) -> Any:
    return {"file": entry} if isinstance(entry, str) or files.is_frame(entry) else entry


def _of_own_values(model: Model, file: schema.StudyFile, settings: Settings) -> list[Finding]:
    """Where [[rounds]] give a parameter a value of their own, and the study or --set gives it another."""
    findings = []
    if replaced := round_values.with_own_values(model.rounds, settings):
        findings.append(about_assumptions.setting_replaces_rounds(list(replaced)))
    if kept := round_values.with_own_values(model.rounds, {*file.set, *file.priors} - settings.keys()):
        findings.append(about_assumptions.setting_misses_rounds(list(kept)))
    return findings


def _changed(model: Model, changes: Mapping[str, Any], name: str) -> Model:
    return with_changes(model, changes, f"{name} (with {model.name})") if any(changes.values()) else model


def require_within(where: str, parameter: Parameter, least: float, most: float) -> None:
    low, high = parameter.prior.support if parameter.prior else (parameter.value, parameter.value)
    if low < least or high > most:
        given = f"its prior covers {low:g} to {high:g}" if parameter.prior else f"got {low:g}"
        remedy = "Correct the value. A prior can be truncated with `lower` and `upper`."
        raise bad(where, f"{given}, expected {least:g} to {most:g}.", remedy)
