"""A run's inputs: gathered from the user's files, and stored so that they alone repeat the run."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wormfit.bayes.model.posing import pose
from wormfit.bayes.model.problem import Problem
from wormfit.errors import bad, require_count, require_known
from wormfit.findings.finding import Finding
from wormfit.observations.row import Row
from wormfit.runs import bare_years, questions, villages
from wormfit.spec import files, formulas, from_python, limits, schema, times
from wormfit.spec.model_file import ModelLike, Settings, load_model
from wormfit.spec.study import Study, StudyLike, build_study, load_study
from wormfit.store import upgrades
from wormfit.store.folders import RUN
from wormfit.surveys.options import Options, Spelling, as_flags, as_keys, with_flags_of
from wormfit.surveys.others.history import History, read_history
from wormfit.surveys.others.history_sites import Places
from wormfit.surveys.others.site_values import Sites, read_site_values
from wormfit.surveys.reader import read_survey
from wormfit.surveys.rows.rules import between_surveys
from wormfit.surveys.survey import Survey

DEFAULT_SEED = 1


def checked_seed(seed: int | None) -> int:
    require_count("--seed", seed := DEFAULT_SEED if seed is None else seed, 0, limits.SEED)
    return int(seed)


def generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(checked_seed(seed))


@dataclass(frozen=True)
class Inputs:
    study: Study
    surveys: tuple[Survey, ...]
    history: History | None = None
    revision: int = upgrades.REVISION  # of the rules by which the run that has them was fitted
    sites: Sites | None = None  # the table of site values

    @property
    def seed(self) -> int:
        return DEFAULT_SEED if self.study.sampler.seed is None else self.study.sampler.seed

    @property
    def findings(self) -> list[Finding]:
        return [*(self.history.findings if self.history else ()), *self.study.findings]

    @property
    def rows(self) -> list[Row]:
        return [row for survey in self.surveys for row in survey.rows]

    @property
    def reading(self) -> list[str]:
        return [each.reading for each in (*self.surveys, self.history, self.sites) if each]

    def problem(self) -> Problem:
        return pose(self.study, self.rows)

    @property
    def _areas(self) -> dict[str, dict[str, str]]:
        found: dict[str, dict[str, str]] = {}
        for heading, own in (entry for survey in self.surveys for entry in survey.areas.items()):
            found.setdefault(heading, {}).update(own)
        return found

    def with_villages(self) -> "Inputs":
        """Count each site's surveyed villages, where the surveys name them and the study gives no number."""
        named: dict[str, frozenset[str]] = {}
        for survey in self.surveys:
            for site, names in survey.villages.items():
                named[site] = named.get(site, frozenset()) | names
        sites = dict.fromkeys(row.site for row in self.rows)
        spoilt = {site for survey in self.surveys for site in survey.spoilt}
        for site in sorted(self.study.villages.keys() - sites.keys() - spoilt):
            require_known(f"{self.study.name}: villages", "site", site, sites)
        counts = {site: len(named[site]) for site in sites if site in named}
        return replace(self, study=replace(self.study, villages=counts | dict(self.study.villages)))

    def with_sites(self, table: Sites | None) -> "Inputs":
        if table is None:
            return self
        values = table.of({row.site: row.where for row in reversed(self.rows)}, self._areas.values())
        return replace(self, study=replace(self.study, site_values=dict(sorted(values.items()))), sites=table)

    def with_history(
        self, source: Any, options: Options | None = None, as_stored: bool = False, spelt: Spelling = as_flags
    ) -> "Inputs":
        """`as_stored`, every row is kept: a run of revision 1 counted its origin from those of no coverage too."""
        if source is None:
            return self
        source = files.find("history", source) if isinstance(source, str | Path) else source
        sites = dict.fromkeys(site for x in self.surveys for site in (*(row.site for row in x.rows), *x.spoilt))
        places = Places(tuple(sites), self._areas, any(survey.is_selection for survey in self.surveys))
        found = read_history(source, self.study.model, places, options, spelt)
        self._require_one_clock(found)
        return replace(
            self, study=replace(self.study, history=found.rows if as_stored else found.rounds), history=found
        )

    def settled(self, of_surveys: Sequence[Options], of_history: Options, spelt: Spelling = as_flags) -> "Inputs":
        """Write the user's answers and our defaults into the rows and the study, or ask. A stored folder has them."""
        bare_years.require_none(self.study, self.rows)
        answers = [{**of_history.assume, **options.assume} for options in of_surveys]
        study, surveys = questions.settled(self.study, self.surveys, answers, spelt)
        if any(map(villages.has_several, surveys)):
            study = villages.with_default_prior(study)
        return replace(self, study=study, surveys=surveys)

    def _require_one_clock(self, history: History) -> None:
        if self.study.origin or self.study.model.origin or not history.rounds:
            return
        timed = next((each for each in history.rounds if isinstance(each.first, float)), None)
        if timed and any(row.start for row in self.rows):
            where, problem = timed.where, "the round has a model `time`, and the survey has dates."
        elif not timed and any(row.time is not None for row in self.rows):
            where, problem = history.rounds[0].where, "the round has a date, and the survey has a model `time`."
        else:
            return
        raise bad(where, problem, "Give both a `date` or a `year`; or say when time 0 is, with --origin or `origin`.")

    def holding_out(self, moment: times.Moment | None) -> "Inputs":
        """Where no row has a model time, a number that could be a year is one."""
        if moment is None:
            return self
        moment = times.moment_of(moment, "--hold-out")
        if times.is_usual_year(moment) and all(row.time is None for row in self.rows):
            moment = f"{moment:.0f}"
        elif times.is_bare_year(moment) and not bare_years.has_calendar(self.study, self.rows):
            moment = float(moment)  # type: ignore[arg-type]
        days = times.days_of(moment)
        return replace(self, study=replace(self.study, hold_out=days[0] if days else moment))

    def with_sampler(self, **given: Any) -> "Inputs":
        chosen = {name: value for name, value in given.items() if value is not None and value is not False}
        return replace(self, study=replace(self.study, sampler=replace(self.study.sampler, **chosen)))


def of_study(
    given: StudyLike,
    settings: Settings,
    changes: Mapping[str, Any] | None = None,
    values: Any = None,
    by_site: bool = False,
    revision: int | None = None,
) -> Inputs:
    """A study's file or dict, a bundled name, or a run folder to repeat. `values` take the place of its site values.

    The study of a stored folder has the `revision` of the rules by which it was fitted, and is read by those rules.
    """
    folder = Path(given) if isinstance(given, str | os.PathLike) and RUN.is_one(Path(given)) else None
    if folder:
        given, revision = folder / "inputs" / "study.toml", revision_of(folder)
    model = None if revision is None else upgrades.stored_model(Path(str(given)).with_name("model.toml"), revision)
    study = load_study(given, settings, changes, model)

    def options_of(table: schema.FileTable) -> Options:
        return Options(**table.model_dump(exclude={"file"}), is_stored=revision is not None)

    surveys, sites, individuals = [], None, dict[str, str]()
    if values is not None:
        sites = read_site_values(values, study, Options(), spelt=as_keys)
    elif table := study.site_values_table:
        file = files.table("survey", table.file, study.path, f"{study.name}: site_values")
        sites = read_site_values(file, study, options_of(table), spelt=as_keys)
    for index, entry in enumerate(study.surveys, 1):
        file = files.table("survey", entry.file, study.path, f"{study.name}: surveys[{index}]")
        surveys.append(_survey(file, options_of(entry), by_site, study, sites, individuals, as_keys))
    between_surveys([survey.rows for survey in surveys])
    inputs = Inputs(study, tuple(surveys)).with_villages().with_sites(sites)
    of_surveys, of_history = [options_of(entry) for entry in study.surveys], Options()
    if table := study.history_table:
        file = files.table("history", table.file, study.path, f"{study.name}: history")
        of_history = _with_shared_answer(options_of(table), of_surveys)
        inputs = inputs.with_history(file, of_history, folder is not None, as_keys)
    if revision is None:
        inputs = inputs.settled(of_surveys, of_history, as_keys)
    else:
        as_fitted = upgrades.as_fitted(inputs.study, inputs.rows, revision)
        inputs = replace(inputs, study=bare_years.as_model_times(as_fitted, inputs.rows))
    return inputs.holding_out(study.hold_out)


def _survey(
    source: Any,
    options: Options,
    by_site: bool,
    study: Study,
    sites: Sites | None,
    individuals: dict[str, str],
    spelt: Spelling = as_flags,
) -> Survey:
    survey = read_survey(source, options, by_site, study.model, _covariates(study, sites), individuals, spelt)
    return villages.with_sample_groups(survey)


def _with_shared_answer(history: Options, surveys: Sequence[Options]) -> Options:
    """Both a survey and a history can raise the question of sites with no rounds, and one answer serves both."""
    shared = {name: answer for survey in surveys for name, answer in survey.assume.items() if name == "no-rounds"}
    return replace(history, assume={**shared, **history.assume})


def _covariates(study: Study, sites: Sites | None) -> dict[str, bool]:
    """Those that the surveys must have."""
    columns = formulas.columns_of(study.formulas.values()).items()
    return {
        name: is_category for name, is_category in columns if name not in ("site", *(sites.columns if sites else ()))
    }


class Other(NamedTuple):
    """Another table than the survey, and how to read it."""

    source: Any = None
    reading: Mapping[str, Any] = {}

    def options(self, name: str, survey: Options) -> Options:
        """It takes the survey's decimal mark and order of dates by default."""
        own = {key: value for key, value in self.reading.items() if value}
        if own and self.source is None:
            flag = f"--{name}-{next(iter(own)).replace('_', '-')}"
            raise bad(flag, f"there is no {name.replace('-', ' ')}.", f"Give --{name} FILE.")
        with with_flags_of(name):
            return replace(Options(decimal=survey.decimal, date_order=survey.date_order), **own)


def revision_of(folder: Path) -> int:
    try:
        return int(json.loads((folder / "inputs" / "run.json").read_text(encoding="utf-8"))["revision"])
    except (OSError, ValueError, TypeError, KeyError):
        return 1


def of_model(
    model: ModelLike,
    survey: Any,
    settings: Settings,
    options: Options,
    extra: Mapping[str, Any] | None = None,
    by_site: bool = False,
    history: Any = None,
    history_reading: Mapping[str, Any] | None = None,
    values: Other = Other(),  # noqa: B008
) -> Inputs:
    """A study with defaults."""
    history_options, of_values = (
        Other(history, history_reading or {}).options("history", options),
        values.options("site-values", options),
    )
    loaded = load_model(model)
    document = from_python.document({"model": loaded.name, "surveys": [""], **(extra or {})}, loaded.name)
    study = build_study(document, settings, loaded.name, model=loaded)
    sites = None if values.source is None else read_site_values(values.source, study, of_values)
    inputs = Inputs(study, (_survey(survey, options, by_site, study, sites, {}),)).with_villages().with_sites(sites)
    history_options = _with_shared_answer(history_options, [options])
    return inputs.with_history(history, history_options).settled([options], history_options)
