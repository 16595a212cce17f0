"""Read a survey: take a user's table through each stage once, and return its checked rows.

The stages are the folders `formats`, `layout`, `columns`, `cells` and `rows`, in that order.
"""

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
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.columns import assignment
from wormfit.surveys.formats import frames
from wormfit.surveys.formats.grid import Grid
from wormfit.surveys.layout import header, reshape, selection
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import headings
from wormfit.surveys.options import Options
from wormfit.surveys.rows import building
from wormfit.surveys.spelling import AS_KEYWORDS, Spelling
from wormfit.surveys.survey import COVARIATE, Survey
from wormfit.wording import listed, plural


@contextmanager
def without_collecting() -> Iterator[None]:
    """Pause garbage collection.

    Reading makes many objects and no cycles, and looking for cycles would double its time.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class TableSource:
    """A path, a bundled name or a DataFrame, which is parsed once however many options are tried on it."""

    def __init__(self, path_or_frame: Any) -> None:
        if not (isinstance(path_or_frame, str | os.PathLike) or files.is_frame(path_or_frame)):
            raise bad("survey", f"got {quote(path_or_frame)}.", "Give a path, a bundled name or a pandas DataFrame.")
        self._path_or_frame = path_or_frame
        self.original: Original | None = None  # the file's name and bytes, once it has been read
        self._grids: dict[tuple[str | None, ...], Grid] = {}  # by the options that affect parsing

    def table(self, options: Options) -> Table:
        """Return the table under its header, without any hidden rows that the user chose to drop."""
        key = options.sheet, options.encoding, options.assume.get("time-zone")
        if key not in self._grids:
            self._grids[key] = self._parse(options)
        grid = self._grids[key]
        return selection.settle_hidden_rows(header.build_table(grid, options.columns), grid.hidden, options)

    def _parse(self, options: Options) -> Grid:
        if files.is_frame(self._path_or_frame):
            return frames.read(self._path_or_frame)
        path = files.find("survey", self._path_or_frame)
        grid, self.original = formats.read_file(
            path, options, lambda cells: headings.header_score(cells, options.columns)
        )
        return grid


@without_collecting()
def read_survey(
    path_or_frame: object,
    options: Options | None = None,
    by_site: bool = False,
    model: Model | None = None,
    formula_columns: Mapping[str, bool] | None = None,
    individuals: dict[str, str] | None = None,
    spelling: Spelling = AS_KEYWORDS,
    with_coordinates: bool = False,
) -> Survey:
    """Read a survey, or raise an error with all of its faults and the options that would settle them.

    Args:
        path_or_frame: A path, a bundled name or a DataFrame.
        options: How to read it.
        by_site: Whether a fault in a row spoils only its own site, which then goes in the survey's `spoilt`.
        model: The model whose strata, measures and time unit the table may refer to.
        formula_columns: The columns that formulas name, each with whether it is a category even if it holds numbers.
        individuals: The number that stands for each individual's name, to which new names are added. The files of a
            study share one dict, so that a host has the same number in all of them.
        spelling: How messages name the options.
        with_coordinates: Whether to read the sites' coordinates, as `by_site` does too.
    """
    options = options or Options()
    individuals = {} if individuals is None else individuals
    source, with_coordinates = TableSource(path_or_frame), with_coordinates or by_site
    read = partial(_read_once, source, by_site, with_coordinates, model, formula_columns or {}, individuals)
    survey = advice.read_or_advise(read, options, _summarise, spelling)
    if model and not by_site and any(fault.offers for fault in matching.unknown_name_faults(survey.rows, model)):
        advice.read_or_advise(partial(read, must_match=True), options, _summarise, spelling)
    return survey


def _read_once(
    source: TableSource,
    by_site: bool,
    with_coordinates: bool,
    model: Model | None,
    formula_columns: Mapping[str, bool],
    individuals: dict[str, str],
    options: Options,
    must_match: bool = False,
) -> Survey:
    """Read a survey with one set of options. With `must_match`, a name that the model lacks is a fault."""
    table = source.table(options)
    strata = model.strata if model else {}
    is_tidy = assignment.is_tidy(table, strata, formula_columns)
    before_reshaping = {heading: values for heading, values in options.wanted_values.items() if table.find(heading)}
    table = selection.drop_rejected(selection.keep_wanted(table, before_reshaping), options)
    table, options = reshape.reshape_table(table, options, model.measures if model else ())
    after_reshaping = {heading: x for heading, x in options.wanted_values.items() if heading not in before_reshaping}
    table = selection.keep_wanted(table, after_reshaping)
    if not len(table):
        raise bad(table.name, "there are no rows under the header.", "Add one row for each observation.")
    options = covariates.reserve_columns(table, formula_columns, options, is_tidy)
    reading = TableReading(table, assignment.assign_columns(table, options, is_tidy, strata), options, model)
    initial_positions = dict(reading.positions)
    values = conversion.convert_cells(reading, formula_columns, individuals)
    village_of = sites.village_of_rows(reading, values.sites)
    rows, spoilt = building.select_usable_rows(
        reading, building.build_rows(reading, values, village_of), values.sites, by_site
    )
    if model and not options.is_stored and (faults := matching.spare_measure_faults(rows, model)):
        raise reading.refusal(faults)
    if model and must_match and (faults := matching.unknown_name_faults(rows, model)):
        raise reading.refusal(faults)
    read_as = _names_by_column(reading, initial_positions, len(table.headings))
    by_heading = {table.headings[index]: name for index, name in sorted(read_as.items())}
    return Survey(
        rows=tuple(rows),
        understood={heading: read_as.get(index, "not used") for index, heading in enumerate(table.headings)},
        original=source.original,
        reading=_describe_reading(reading, rows, by_heading, with_coordinates),
        spoilt=spoilt,
        places=sites.coordinates(reading, values.sites) if with_coordinates else {},
        unusable_places=sites.unusable_coordinates(reading, values.sites) if with_coordinates else {},
        areas=sites.areas(reading, values.sites) if model else {},
        is_selection=bool(options.wanted_values),
        villages=sites.villages(reading, values.sites),
        village_of=village_of,
        described=sites.descriptive_cells(reading, values.sites),
    )


def _names_by_column(reading: TableReading, initial_positions: Mapping[str, int], width: int) -> dict[int, str]:
    """Return our name for each of the table's first `width` columns that was read, by its index.

    A column that was derived from one of the table's stands for that one.
    """
    names = {}
    for name in sorted(
        reading.positions, key=lambda name: (not name.startswith(COVARIATE), name not in headings.PARTS)
    ):
        index = initial_positions.get(name, reading.positions[name])
        if index < width:
            names[index] = name
    return names


def _describe_reading(
    reading: TableReading, rows: Sequence[Row], read_as: dict[str, str], uses_coordinates: bool
) -> str:
    """Return the sentence that tells the user how the table was read, and which columns were not used."""
    table = reading.table
    kinds = {row.kind.name: row.kind for row in rows}.values()
    observed = ", or of ".join(" and ".join(kind.required) for kind in kinds)
    parts = [
        f"Read {table.name} as {plural(len(rows), 'row')} of {observed}, "
        f"at {plural(len({row.site for row in rows}), 'site')}",
        *reading.remarks,
    ]
    renamed = [
        f"{name} from {quote(heading, 40)}"
        for heading, name in read_as.items()
        if not name.startswith(COVARIATE) and heading.casefold() != name
    ]
    if renamed:
        parts.append(listed(renamed))
    if names := [f"{name} as {'numbers' if isinstance(x, float) else 'categories'}" for name, x in rows[0].covariates]:
        parts.append(listed(names))
    used = {index for heading in reading.options.wanted_values for index in table.find(heading)}
    if uses_coordinates:
        used.update(sites.coordinate_columns(reading))
    if unused := [quote(table.headings[index], 40) for index in reading.roles if index not in used]:
        parts.append(f"not used: {listed(unused, 6)}")
    return "; ".join(parts) + "."


def _summarise(survey: Survey) -> str:
    """Summarise a survey well enough for a user to know whether it is the one that they meant.

    Raise if at least half of its sites are spoilt, so that the options that gave it are not offered.
    """
    if survey.spoilt and len(survey.spoilt) >= len({row.site for row in survey.rows}):
        raise InputError()
    rows = matching.prepare_rows(survey.rows, matching.usual_origin(survey.rows))
    parts = [plural(len({row.site for row in rows}), "site")]
    for kind in {row.kind.name: row.kind for row in rows}.values():
        parts.append(kind.describe_rows([row for row in rows if row.kind is kind]))
    if spans := [(row.start, row.end) for row in rows if row.start and row.end]:
        parts.append(f"from {min(start for start, _ in spans)} to {max(end for _, end in spans)}")
    if bands := sorted({(row.age_min, row.age_max or 0) for row in rows if row.age_min is not None}):
        ages = (f"{low:.3g}" + ("" if high == low else f"-{high:.3g}" if high else "+") for low, high in bands)
        parts.append(f"ages {listed(ages, 4)}")
    return ", ".join(parts)
