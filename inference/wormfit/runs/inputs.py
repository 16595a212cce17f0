"""Turning what a user passes to `run`, `fit` or `batch` into `Inputs`, and a seed into random numbers."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from wormfit.assembly import siting, tables
from wormfit.assembly.inputs import DEFAULT_SEED, Inputs, TableSource
from wormfit.errors import bad, option, require_count
from wormfit.spec import from_python, limits
from wormfit.spec.model_file import ModelLike, Settings, load_model
from wormfit.spec.study import StudyLike
from wormfit.spec.study_file import build_study, load_study
from wormfit.store import stored_inputs
from wormfit.store.folders import RUN
from wormfit.surveys.options import Options
from wormfit.surveys.others.site_values import read_site_values
from wormfit.surveys.spelling import AS_KEYWORDS, spelled_as


def checked_seed(seed: int | None) -> int:
    """Return the user's seed, or the default. Raise if it is not a whole number in range."""
    if seed is None:
        return DEFAULT_SEED
    require_count(option("seed"), seed, 0, limits.SEED)
    return int(seed)


def generator(seed: int | None) -> np.random.Generator:
    """Return a random generator for the user's seed, or for the default."""
    return np.random.default_rng(checked_seed(seed))


@dataclass(frozen=True)
class ExtraTable:
    """A history or a table of site values, with the user's keywords for reading it, without their prefix."""

    source: "TableSource | None" = None
    reading: Mapping[str, Any] = field(default_factory=dict)

    def options(self, name: str, survey: Options) -> Options:
        """Return the options for reading the table, with the survey's decimal mark and order of dates as defaults.

        `name` is "history" or "site-values".
        """
        stated = {key: value for key, value in self.reading.items() if value}
        if stated and self.source is None:
            keyword = name.replace("-", "_")
            fault = f"there is no {name.replace('-', ' ')}."
            raise bad(option(f"{keyword}_{next(iter(stated))}"), fault, f"Give {option(keyword, 'FILE')}.")
        with spelled_as(AS_KEYWORDS.for_table(name.replace("-", "_"))):
            return replace(Options(decimal=survey.decimal, date_order=survey.date_order), **stated)


def of_study(
    study: StudyLike,
    settings: Settings,
    changes: Mapping[str, Any] | None = None,
    values: "TableSource | None" = None,
    by_site: bool = False,
) -> Inputs:
    """Return the inputs of a study.

    Args:
        study: A study's file or dict, a bundled name, or a run folder to repeat.
        settings: Values at which to fix parameters.
        changes: Keys that take the place of the study's own.
        values: A table that takes the place of the study's site values.
        by_site: Let a faulty row spoil only its own site, as a batch does.
    """
    if isinstance(study, str | os.PathLike) and RUN.is_one(Path(study)):
        return stored_inputs.to_repeat(Path(study), settings, changes, values, by_site)
    loaded = load_study(study, settings, changes)
    return tables.read_study_tables(loaded, values, by_site).holding_out(loaded.hold_out)


def of_model(
    model: ModelLike,
    survey: TableSource,
    settings: Settings,
    options: Options,
    extra: Mapping[str, Any] | None = None,
    by_site: bool = False,
    history: "TableSource | None" = None,
    history_reading: Mapping[str, Any] | None = None,
    values: ExtraTable = ExtraTable(),
) -> Inputs:
    """Return the inputs of a model and one survey, as a study whose other keys have their defaults.

    Args:
        model: A model's file or dict, a bundled name, or a loaded model.
        survey: The survey.
        settings: Values at which to fix parameters.
        options: How to read the survey.
        extra: Further keys of the study, such as `priors`.
        by_site: Let a faulty row spoil only its own site, as a batch does.
        history: A table of the rounds so far.
        history_reading: Keywords for reading the history.
        values: A table of site values.
    """
    history_options = ExtraTable(history, history_reading or {}).options("history", options)
    site_options = values.options("site-values", options)
    loaded = load_model(model)
    document = from_python.to_document({"model": loaded.name, "surveys": [""], **(extra or {})}, loaded.name)
    study = build_study(document, settings, loaded.name, model=loaded)
    sites = None if values.source is None else read_site_values(values.source, study, site_options)
    surveys = (tables.read_study_survey(survey, options, by_site, study, sites, individuals={}),)
    unplaced = Inputs(study, surveys).with_village_counts()
    inputs = siting.with_sites_placed(unplaced, [sites] if sites else [], by_site, is_stored=False)
    history_options = tables.with_shared_answer(history_options, [options])
    return inputs.with_history(history, history_options).with_ambiguities_resolved([options], history_options)
