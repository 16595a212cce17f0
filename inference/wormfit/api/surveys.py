"""Checking a survey."""

from typing import Any

import pandas as pd

from wormfit.errors import warn
from wormfit.spec.model_file import ModelLike, load_model
from wormfit.surveys import matching
from wormfit.surveys.options import Options
from wormfit.surveys.reader import read_survey
from wormfit.surveys.survey import records


def check(survey: Any, *, model: ModelLike | None = None, **reading: Any) -> pd.DataFrame:
    """A survey's rows as wormfit reads them. `.attrs["columns"]` says what each heading was taken for.

    With a `model`, populations are matched to its own. `reading` may hold `sheet`, `columns` ({ours: theirs}),
    `encoding`, `decimal` and `date_order`.
    """
    read = read_survey(survey, Options(**reading))
    rows, unmatched = (read.rows, []) if model is None else matching.matched(read.rows, load_model(model))
    rows, changed = matching.prepared(rows, matching.usual_origin(rows))
    for note in (*read.notes, *unmatched, *changed):
        warn(note)
    frame = pd.DataFrame(records(rows)).convert_dtypes()
    frame.attrs["columns"] = dict(read.understood)
    return frame
