"""From a user's table to checked rows, through each stage once: formats, layout, columns, cells and rows."""

import gc
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from wormfit.errors import InputError, bad, quote
from wormfit.observations.row import Row
from wormfit.spec import files
from wormfit.spec.files import Original
from wormfit.spec.model import Model
from wormfit.surveys import advice, formats, matching
from wormfit.surveys.cells import conversion, covariates, sites
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.columns import assignment
from wormfit.surveys.formats import frames
from wormfit.surveys.formats.grid import Grid
from wormfit.surveys.layout import header, reshape, selection
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import headings
from wormfit.surveys.options import Options, Spelling, as_flags
from wormfit.surveys.rows import building
from wormfit.surveys.survey import COVARIATE, Survey
from wormfit.wording import counted, listed


@contextmanager
def without_collecting() -> Iterator[None]:
    """Reading makes many objects and no cycles, and looking for those would double its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class Source:
    """A path, a bundled name or a DataFrame. It is parsed once, however many options are tried on it."""

    def __init__(self, given: Any) -> None:
        if not (isinstance(given, str | os.PathLike) or files.is_frame(given)):
            raise bad("survey", f"got {quote(given)}.", "Give a path, a bundled name or a pandas DataFrame.")
        self.given = given
        self.original: Original | None = None
        self._grids: dict[tuple[str | None, ...], Grid] = {}  # by the options that change one

    def table(self, options: Options) -> Table:
        key = options.sheet, options.encoding, options.assume.get("time-zone")
        if key not in self._grids and files.is_frame(self.given):
            self._grids[key] = frames.read(self.given)
        elif key not in self._grids:
            self._grids[key], self.original = formats.from_file(
                files.find("survey", self.given), options, lambda cells: headings.score(cells, options.columns)
            )
        return selection.in_view(header.table_of(self._grids[key], options.columns), self._grids[key].hidden, options)


@without_collecting()
def read_survey(
    given: Any,
    options: Options | None = None,
    by_site: bool = False,
    model: Model | None = None,
    of_formulas: Mapping[str, bool] | None = None,
    individuals: dict[str, str] | None = None,
    spelt: Spelling = as_flags,
) -> Survey:
    """With `by_site`, a fault in a row spoils only its own site, which goes in the survey's `spoilt`.

    Rows hold individuals as numbers. The files of one study share one dict of `individuals`, from names to numbers,
    so that a host has the same number in all of them. Offers are `spelt` as flags, or as the keys of a study.
    """
    numbers, options = {} if individuals is None else individuals, options or Options()
    read = partial(_survey, Source(given), by_site, model, of_formulas or {}, numbers)
    survey = advice.advised(read, options, _in_brief, spelt)
    if model and not by_site and any(fault.offers for fault in matching.unknown_names(survey.rows, model)):
        advice.advised(partial(read, must_match=True), options, _in_brief, spelt)
    return survey


def _survey(
    source: Source,
    by_site: bool,
    model: Model | None,
    of_formulas: Mapping[str, bool],
    individuals: dict[str, str],
    options: Options,
    must_match: bool = False,
) -> Survey:
    table = source.table(options)
    strata = model.strata if model else {}
    is_tidy = assignment.is_tidy(table, strata, of_formulas)
    early = {heading: values for heading, values in options.kept.items() if table.find(heading)}
    table = selection.accepted(selection.kept(table, early), options)
    table, options = reshape.reshaped(table, options, model.measures if model else ())
    table = selection.kept(table, {heading: x for heading, x in options.kept.items() if heading not in early})
    if not len(table):
        raise bad(table.name, "there are no rows under the header.", "Add one row for each observation.")
    options = covariates.set_aside(table, of_formulas, options, is_tidy)
    reading = Reading(table, assignment.assigned(table, options, is_tidy, strata), options, model)
    first = dict(reading.positions)
    values = conversion.values_of(reading, of_formulas, individuals)
    village_of = sites.village_of_rows(reading, values.sites)
    rows, spoilt = building.sound(reading, building.rows_of(reading, values, village_of), values.sites, by_site)
    if model and not options.is_stored and (faults := matching.spare_measure(rows, model)):
        raise reading.refusal(faults)
    if model and must_match and (faults := matching.unknown_names(rows, model)):
        raise reading.refusal(faults)
    # A column that was made from one of the table's stands for that one.
    ours = sorted(reading.positions, key=lambda name: (not name.startswith(COVARIATE), name not in headings.PARTS))
    read_as = {at: name for name in ours if (at := first.get(name, reading.positions[name])) < len(table.headings)}
    by_heading = {table.headings[index]: name for index, name in sorted(read_as.items())}
    return Survey(
        rows=tuple(rows),
        understood={heading: read_as.get(index, "not used") for index, heading in enumerate(table.headings)},
        original=source.original,
        reading=_in_words(reading, rows, by_heading, by_site),
        spoilt=spoilt,
        places=sites.coordinates(reading, values.sites) if by_site else {},
        areas=sites.areas(reading, values.sites) if model else {},
        is_selection=bool(options.kept),
        villages=sites.villages(reading, values.sites),
        village_of=village_of,
        described=sites.described(reading, values.sites),
    )


def _in_words(reading: Reading, rows: Sequence[Row], read_as: dict[str, str], is_mapped: bool) -> str:
    table, kinds = reading.table, {row.kind.name: row.kind for row in rows}.values()
    what = ", or of ".join(" and ".join(kind.required) for kind in kinds)
    parts = [
        f"Read {table.name} as {counted(len(rows), 'row')} of {what}, "
        f"at {counted(len({row.site for row in rows}), 'site')}",
        *reading.said,
    ]
    others = {theirs: ours for theirs, ours in read_as.items() if not ours.startswith(COVARIATE)}
    if renamed := [f"{ours} from {quote(theirs, 40)}" for theirs, ours in others.items() if theirs.casefold() != ours]:
        parts.append(listed(renamed))
    if names := [f"{name} as {'numbers' if isinstance(x, float) else 'categories'}" for name, x in rows[0].covariates]:
        parts.append(listed(names))
    used = {index for heading in reading.options.kept for index in table.find(heading)}
    used |= set(sites.place_columns(reading) if is_mapped else ())
    if unused := [quote(table.headings[index], 40) for index in reading.roles if index not in used]:
        parts.append(f"not used: {listed(unused, 6)}")
    return "; ".join(parts) + "."


def _in_brief(survey: Survey) -> str:
    """Enough for a user to know whether it is the table that they meant."""
    if survey.spoilt and len(survey.spoilt) >= len({row.site for row in survey.rows}):
        raise InputError()
    rows = matching.prepared(survey.rows, matching.usual_origin(survey.rows))
    parts = [counted(len({row.site for row in rows}), "site")]
    for kind in {row.kind.name: row.kind for row in rows}.values():
        parts.append(kind.in_all([row for row in rows if row.kind is kind]))
    if spans := [(row.start, row.end) for row in rows if row.start and row.end]:
        parts.append(f"from {min(start for start, _ in spans)} to {max(end for _, end in spans)}")
    if bands := sorted({(row.age_min, row.age_max or 0) for row in rows if row.age_min is not None}):
        ages = (f"{low:.3g}" + ("" if high == low else f"-{high:.3g}" if high else "+") for low, high in bands)
        parts.append(f"ages {listed(ages, 4)}")
    return ", ".join(parts)
