"""A run's inputs: gathered from the user's files, and stored so that they alone repeat the run."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from wormfit.bayes.posing import pose
from wormfit.bayes.problem import Problem
from wormfit.errors import bad, require_count
from wormfit.report.text import csv_text, json_text
from wormfit.runs.folders import RUN
from wormfit.spec import files, limits, schema
from wormfit.spec.files import PathLike
from wormfit.spec.model_file import ModelLike, Settings, load_model
from wormfit.spec.study import Study, build_study, load_study
from wormfit.surveys.history import History, as_columns, read_history
from wormfit.surveys.options import Options
from wormfit.surveys.reader import read_survey
from wormfit.surveys.rules import between_surveys
from wormfit.surveys.survey import Survey, tidy_columns

DEFAULT_SEED = 1


def generator(seed: int | None) -> np.random.Generator:
    require_count("--seed", seed := DEFAULT_SEED if seed is None else seed, 0, limits.SEED)
    return np.random.default_rng(seed)


@dataclass(frozen=True)
class Inputs:
    study: Study
    surveys: tuple[Survey, ...]
    history: History | None = None

    @property
    def seed(self) -> int:
        return DEFAULT_SEED if self.study.sampler.seed is None else self.study.sampler.seed

    @property
    def notes(self) -> list[str]:
        return [note for survey in self.surveys for note in survey.notes] + list(
            self.history.notes if self.history else ()
        )

    @property
    def reading(self) -> list[str]:
        return [each.reading for each in (*self.surveys, self.history) if each]

    def problem(self) -> Problem:
        return pose(self.study, [row for survey in self.surveys for row in survey.rows])

    def with_history(self, source: Any, options: Options | None = None) -> "Inputs":
        if source is None:
            return self
        source = files.find("history", source) if isinstance(source, str | Path) else source
        sites = dict.fromkeys(site for x in self.surveys for site in (*(row.site for row in x.rows), *x.spoilt))
        found = read_history(source, self.study.model, sites, options)
        self._require_one_clock(found)
        return replace(self, study=replace(self.study, history=found.rounds), history=found)

    def _require_one_clock(self, history: History) -> None:
        rows = [row for survey in self.surveys for row in survey.rows]
        timed = next((each for each in history.rounds if isinstance(each.first, float)), None)
        if self.study.origin or self.study.model.origin:
            return
        if timed and any(row.start for row in rows):
            where, problem = timed.where, "the round has a model `time`, and the survey has dates."
        elif not timed and any(row.time is not None for row in rows):
            where, problem = history.rounds[0].where, "the round has a date, and the survey has a model `time`."
        else:
            return
        raise bad(where, problem, "Give both a `date` or a `year`; or say when time 0 is, with the study's `origin`.")

    def holding_out(self, moment: date | float | str | None) -> "Inputs":
        """A bare year is one where the rows have dates and no times."""
        if moment is None:
            return self
        moment = schema.validate(schema.ScenarioTable, {"start": moment}, "--hold-out").start
        is_timed = any(row.time is not None for survey in self.surveys for row in survey.rows)
        if isinstance(moment, float) and not is_timed and moment.is_integer() and 1800 < moment < 2200:
            moment = date(int(moment), 1, 1)
        return replace(self, study=replace(self.study, hold_out=moment))

    def with_sampler(self, **given: Any) -> "Inputs":
        chosen = {name: value for name, value in given.items() if value is not None and value is not False}
        return replace(self, study=replace(self.study, sampler=replace(self.study.sampler, **chosen)))


def of_study(given: PathLike, settings: Settings) -> Inputs:
    """A study file, a bundled name, or a run folder to repeat."""
    path = Path(given) / "inputs" / "study.toml" if RUN.is_one(Path(given)) else given
    study = load_study(files.find("study", path), settings)
    surveys = []
    for index, entry in enumerate(study.surveys, 1):
        file = files.find("survey", entry.file, study.path, f"{study.name}: surveys[{index}]")
        surveys.append(read_survey(file, Options(**entry.model_dump(exclude={"file"}))))
    between_surveys([survey.rows for survey in surveys])
    history = study.history_file and files.find("history", study.history_file, study.path, f"{study.name}: history")
    return Inputs(study, tuple(surveys)).with_history(history).holding_out(study.hold_out)


def of_model(
    model: ModelLike,
    survey: Any,
    settings: Settings,
    options: Options,
    extra: Mapping[str, Any] | None = None,
    by_site: bool = False,
    history: Any = None,
) -> Inputs:
    """A study with defaults."""
    loaded = load_model(model)
    study = build_study({"model": loaded.name, "surveys": [""], **(extra or {})}, settings, loaded.name, model=loaded)
    return Inputs(study, (read_survey(survey, options, by_site),)).with_history(history, options)


def write(inputs: Inputs, problem: Problem, versions: Mapping[str, str], folder: Path) -> None:
    """study.toml, model.toml and survey.csv stand alone, whatever later happens to the files that they came from."""
    study, sampler = inputs.study, {**vars(inputs.study.sampler), "seed": inputs.seed}
    document = {
        "format": files.FORMAT,
        **study.document,
        "title": study.title,
        "model": "model.toml",
        "surveys": ["survey.csv"],
    }
    document["sampler"] = {name: value for name, value in sampler.items() if value is not None}
    document |= {"history": "history.csv"} if study.history else {}
    document |= {} if study.hold_out is None else {"hold_out": study.hold_out}
    texts = {
        "study.toml": tomli_w.dumps(document),
        "model.toml": tomli_w.dumps({"format": files.FORMAT, **study.model.document, "title": study.model.title}),
        "survey.csv": csv_text(pd.DataFrame(tidy_columns(problem.given), dtype=object)),
        "run.json": json_text({"format": files.FORMAT, "seed": inputs.seed, "versions": versions}),
    }
    if study.history:
        texts["history.csv"] = csv_text(pd.DataFrame(as_columns(study.history), dtype=object))
    (folder / "original").mkdir(parents=True)
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8")
    originals = [*study.originals, *(x.original for x in (*inputs.surveys, inputs.history) if x and x.original)]
    for number, original in enumerate(originals, 1):
        name = re.sub(r"[^\w.-]", "_", re.sub(r"^\d+-", "", original.name))[-60:]
        (folder / "original" / f"{number}-{name}").write_bytes(original.content)


def stored(folder: Path) -> Inputs:
    """The inputs of a saved run, with the copies of the files that it was first made from."""
    if not RUN.is_one(folder):
        raise bad(
            str(folder), "this is not a run folder.", "Give the folder that `wormfit run` or `wormfit fit` wrote."
        )
    inputs = of_study(folder, {})
    originals: Sequence[Path] = sorted((folder / "inputs" / "original").glob("*"))
    study = replace(inputs.study, originals=tuple(files.Original(path.name, path.read_bytes()) for path in originals))
    return Inputs(
        study,
        tuple(replace(survey, original=None) for survey in inputs.surveys),
        inputs.history and replace(inputs.history, original=None),
    )
