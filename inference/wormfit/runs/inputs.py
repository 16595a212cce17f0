"""A run's inputs: gathered from the user's files, and stored so that they alone repeat the run."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from wormfit.bayes.problem import Problem, pose
from wormfit.errors import bad, require_count
from wormfit.report.text import csv_text, json_text
from wormfit.runs.folders import RUN
from wormfit.spec import files, limits
from wormfit.spec.files import PathLike
from wormfit.spec.model_file import ModelLike, Settings, load_model
from wormfit.spec.study import Study, build_study, load_study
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

    @property
    def seed(self) -> int:
        return DEFAULT_SEED if self.study.sampler.seed is None else self.study.sampler.seed

    @property
    def notes(self) -> list[str]:
        return [note for survey in self.surveys for note in survey.notes]

    @property
    def reading(self) -> list[str]:
        return [survey.reading for survey in self.surveys]

    def problem(self) -> Problem:
        return pose(self.study, [row for survey in self.surveys for row in survey.rows])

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
    return Inputs(study, tuple(surveys))


def of_model(
    model: ModelLike,
    survey: Any,
    settings: Settings,
    options: Options,
    extra: Mapping[str, Any] | None = None,
    by_site: bool = False,
) -> Inputs:
    """A study with defaults."""
    loaded = load_model(model)
    study = build_study({"model": loaded.name, "surveys": [""], **(extra or {})}, settings, loaded.name, model=loaded)
    return Inputs(study, (read_survey(survey, options, by_site),))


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
    texts = {
        "study.toml": tomli_w.dumps(document),
        "model.toml": tomli_w.dumps({"format": files.FORMAT, **study.model.document, "title": study.model.title}),
        "survey.csv": csv_text(pd.DataFrame(tidy_columns(problem.given), dtype=object)),
        "run.json": json_text({"format": files.FORMAT, "seed": inputs.seed, "versions": versions}),
    }
    (folder / "original").mkdir(parents=True)
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8")
    originals = [*study.originals, *(survey.original for survey in inputs.surveys if survey.original)]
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
    return Inputs(study, tuple(replace(survey, original=None) for survey in inputs.surveys))
