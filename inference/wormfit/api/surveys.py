"""The public function `check`, which shows how a survey is read without fitting anything."""

from typing import Unpack

import pandas as pd

from wormfit.serialise import csv_text
from wormfit.spec.files import PathLike
from wormfit.spec.model_file import ModelLike, load_model
from wormfit.store.staging import check_file, writing_file
from wormfit.surveys import matching
from wormfit.surveys.options import Options
from wormfit.surveys.reader import read_survey, without_collecting
from wormfit.surveys.survey import as_columns, tidy_columns
from wormfit.types import SurveyReading


@without_collecting()
def check(
    survey: "PathLike | pd.DataFrame",
    *,
    model: ModelLike | None = None,
    out: PathLike | None = None,
    force: bool = False,
    **reading: Unpack[SurveyReading],
) -> pd.DataFrame:
    """Read a survey as a fit would.

    Args:
        survey: A file, a bundled name, or a DataFrame.
        model: A model, to match the survey's populations and measures to.
        out: A CSV file for the tidy table.
        force: Replace what an earlier call wrote.
        **reading: `sheet` of a workbook; `columns`, as {ours: theirs} or with a list of theirs; `where`, as
            {heading: value}, to keep some rows; `ignore`, headings that do not matter; `interval` that a lone date
            stands for, or by which a line list is counted; `multiplier` of egg counts; `encoding`; `decimal`, the
            mark; `date_order`, such as "dmy"; and `assume`, as {question: answer}, for what the file leaves open.

    Returns:
        The rows. `.attrs["columns"]` says what each heading was taken for.

    Examples:
        >>> wormfit.check("herds.xlsx", columns={"examined": "Tested"})
    """
    if out is not None:
        check_file(out, force, survey, model)
    loaded = None if model is None else load_model(model)
    table = read_survey(survey, Options(**reading), model=loaded)
    rows_as_read = table.rows if loaded is None else matching.match_to_model(table.rows, loaded)
    rows_as_fitted = matching.prepare_rows(rows_as_read, matching.usual_origin(rows_as_read))
    if out is not None:
        with writing_file(out, force) as staging:
            staging.write_text(csv_text(pd.DataFrame(tidy_columns(rows_as_read), dtype=object)), encoding="utf-8")
    frame = pd.DataFrame(as_columns(rows_as_fitted)).convert_dtypes()
    frame.attrs |= {"columns": dict(table.understood), "reading": table.reading}
    return frame
