"""Checking a survey."""

from typing import Any

import pandas as pd

from wormfit.errors import warn
from wormfit.report.text import csv_text
from wormfit.runs.folders import check_file, writing_file
from wormfit.spec.files import PathLike
from wormfit.spec.model_file import ModelLike, load_model
from wormfit.surveys import matching
from wormfit.surveys.options import Options
from wormfit.surveys.reader import read_survey, without_collecting
from wormfit.surveys.survey import as_columns, tidy_columns


@without_collecting()
def check(
    survey: Any, *, model: ModelLike | None = None, out: PathLike | None = None, force: bool = False, **reading: Any
) -> pd.DataFrame:
    """A survey's rows as wormfit reads them. `.attrs["columns"]` says what each heading was taken for.

    With a `model`, populations and measures are matched to its own. `out` is a CSV file for the tidy table.
    `reading` may hold `sheet`, `columns` ({ours: theirs}), `where` ({heading: value}), `ignore`, `interval`,
    `multiplier`, `encoding`, `decimal` and `date_order`.
    """
    if out is not None:
        check_file(out, force)
    read = read_survey(survey, Options(**reading))
    given, unmatched = (read.rows, []) if model is None else matching.matched(read.rows, load_model(model))
    rows, changed = matching.prepared(given, matching.usual_origin(given))
    for note in (*read.notes, *unmatched, *changed):
        warn(note)
    if out is not None:
        with writing_file(out, force) as staging:
            staging.write_text(csv_text(pd.DataFrame(tidy_columns(given), dtype=object)), encoding="utf-8")
    frame = pd.DataFrame(as_columns(rows)).convert_dtypes()
    frame.attrs |= {"columns": dict(read.understood), "reading": read.reading}
    return frame
