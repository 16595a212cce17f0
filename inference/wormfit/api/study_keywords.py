"""The keywords of `run`, `fit` and `batch` that stand for entries of a study file.

These functions check the keywords, and return what a study file would have had in their place.
"""

from collections.abc import Mapping, Sequence
from typing import cast

from wormfit import regimes
from wormfit.errors import bad, option, require_known
from wormfit.spec import formulas
from wormfit.spec.files import PathLike
from wormfit.spec.times import Moment, days_of, moment_of
from wormfit.types import Reading, SurveyReading

StudyEntries = dict[str, object]  # by key of a study file


def regime_entries(regime: str | None, start: str | None, origin: Moment | None) -> StudyEntries:
    """Return an entry for each of these that is given. An origin that is a month or a year becomes its first day."""
    entries: StudyEntries = {}
    if regime is not None:
        entries["regime"] = regimes.regime_named(regime, option("regime")).name
    if start is not None:
        # A trajectory begins at the model's [initial] state, or "settled" at its endemic equilibrium or cycle.
        require_known(where=option("start"), kind="start", name=start, known=("initial", "settled"))
        entries["start"] = start
    if origin is not None:
        days = days_of(moment_of(str(origin), option("origin")))
        if not days:  # a model time, which covers no days of the calendar
            raise bad(option("origin"), f"got {origin}.", "Give a date, such as 2012-01-01.")
        entries["origin"] = days[0]
    return entries


def outlook_entry(as_of: Moment | None) -> StudyEntries:
    """Return the `outlook` table that sets the date from which to look ahead, if one is given."""
    if as_of is None:
        return {}
    return {"outlook": {"as_of": moment_of(as_of, option("as_of"))}}


def effects_entry(effects: Mapping[str, str] | Sequence[str] | None) -> StudyEntries:
    """Return the `effects` table, from {"R0": "breed"}, from ["R0 ~ breed"], or from one such formula."""
    if not effects:
        return {}
    if isinstance(effects, Mapping):
        return {"effects": dict(effects)}
    texts = [effects] if isinstance(effects, str) else effects
    return {"effects": formulas.split_formulas(texts, option("effects"))}


def areas_entry(file: PathLike | None, name: str | None, column: str | None) -> StudyEntries:
    """Return the `areas` table, if there is a boundary file or a column of areas."""
    if name is not None and file is None:
        raise bad(option("areas_name"), "there is no boundary file.", f"Give {option('areas', 'FILE')}.")
    table = {key: value for key, value in {"file": file, "name": name, "column": column}.items() if value is not None}
    return {"areas": table} if table else {}


def split_reading(keywords: Mapping[str, object]) -> tuple[SurveyReading, Reading, Reading]:
    """Sort the reader's options, such as `sheet`, into those of the survey, of the history and of the site values.

    The last two lose their prefixes, so that `history_sheet` becomes the history's `sheet`.
    """
    survey, history, site_values = {}, {}, {}
    for keyword, value in keywords.items():
        if keyword.startswith("history_"):
            history[keyword.removeprefix("history_")] = value
        elif keyword.startswith("site_values_"):
            site_values[keyword.removeprefix("site_values_")] = value
        else:
            survey[keyword] = value
    return cast(SurveyReading, survey), cast(Reading, history), cast(Reading, site_values)
