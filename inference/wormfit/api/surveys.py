"""Checking a survey."""

from typing import Any

import pandas as pd

from wormfit.errors import warn
from wormfit.spec.model_file import ModelLike, load_model
from wormfit.surveys.matching import match_populations
from wormfit.surveys.options import Options
from wormfit.surveys.reader import read_survey
from wormfit.surveys.survey import records


def check(survey: Any, *, model: ModelLike | None = None, **reading: Any) -> pd.DataFrame:
    """A survey's rows as wormfit reads them. `.attrs["columns"]` says what each heading was taken for.

    With a `model`, populations are matched to its own. `reading` may hold `sheet`, `columns` ({ours: theirs}),
    `encoding`, `decimal` and `date_order`.
    """
    read = read_survey(survey, Options(**reading))
    for note in read.notes:
        warn(note)
    rows = read.rows if model is None else match_populations(read.rows, load_model(model))
    frame = pd.DataFrame(records(rows)).convert_dtypes()
    frame.attrs["columns"] = dict(read.understood)
    return frame
