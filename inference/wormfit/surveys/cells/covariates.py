"""Read covariates: the columns that a formula names, each of which holds numbers or else categories."""

from collections.abc import Mapping
from dataclasses import replace

from wormfit.errors import bad, choose_from, quote
from wormfit.observations.row import Covariates
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.cells.values import number_names
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import headings, numbers
from wormfit.surveys.notation.numbers import NUMBER, CellError, is_missing
from wormfit.surveys.options import Options
from wormfit.surveys.survey import COVARIATE, site_key

_STILL_READ = ("site", "date", "year", "time", "start", "end")  # columns that keep their meaning as covariates
_LEVELS = 8  # distinct numbers beside a text, beyond which the text is a slip and not a category


def _find_columns(table: Table, names: Mapping[str, bool]) -> dict[str, int]:
    """Return the index of each covariate's column, and raise if one is absent."""
    indices = {}
    for name in names:
        if not (matches := table.find(COVARIATE + name) or table.find(name)):
            remedy = f"{choose_from(name, table.headings)} Or give it for each site, in `site_values`."
            raise bad(table.place, f"a formula names {quote(name)}, and there is no such column.", remedy)
        indices[name] = table.position(table.headings[matches[0]], "a formula")
    return indices


def reserve_columns(table: Table, names: Mapping[str, bool], options: Options, is_tidy: bool) -> Options:
    """Return the options with each covariate's column ignored, so that it is read as nothing else.

    A column that says where or when, or that the user named, keeps its usual meaning too. A table that
    `is_tidy` was written by wormfit, with a separate column for each covariate, so there no column serves twice.
    """
    ignored = list(options.ignored)
    for heading in (table.headings[index] for index in _find_columns(table, names).values()):
        meant = headings.meaning(heading)
        says_where_or_when = meant and meant.column in _STILL_READ and meant.rank < headings.WEAK
        is_standard = says_where_or_when or heading in ("population", "measure")
        if is_tidy or not (is_standard or headings.role(heading) == "area" or heading in options.columns.values()):
            ignored.append(heading)
    return replace(options, ignore=ignored)


def read_covariates(reading: TableReading, names: Mapping[str, bool], individuals: dict[str, str]) -> list[Covariates]:
    """Return each row's covariates. `names` says of each whether it is a category even if it holds numbers.

    A covariate that may name people is pseudonymised: each name becomes a number, and is added to `individuals`.
    """
    columns = []
    for name, index in _find_columns(reading.table, names).items():
        reading.use(COVARIATE + name, index)
        cells = read_column(reading, COVARIATE + name, names[name])
        if headings.is_personal(name) and not reading.options.is_stored and all(isinstance(x, str) for x in cells):
            cells = number_names(cells, individuals)
        columns.append([(name, value) for value in cells])
    return list(zip(*columns, strict=True)) if columns else [()] * len(reading)


def read_column(reading: TableReading, key: str, is_category: bool, may_be_blank: bool = False) -> list[float | str]:
    """Return one column as numbers if its few texts are probably slips, and otherwise as categories.

    A cell that cannot be read becomes "", and its fault is recorded in `reading`, to be raised with any others.
    """
    distinct = reading.table.distinct(reading.positions[key])
    number_count = sum(bool(NUMBER.fullmatch(cell)) for cell in distinct)
    text_count = len(distinct) - number_count
    are_texts_slips = number_count > max(_LEVELS, text_count) or (number_count >= 3 and text_count <= 2)
    is_number = not is_category and (text_count == 0 or are_texts_slips)
    mark = reading.options.decimal or numbers.decimal_mark(distinct) or reading.numbers.decimal
    parser = numbers.NumberParser(mark, reading.table.delimiter, 1e300)
    spellings: dict[str, str] = {}
    for cell in distinct:
        spellings.setdefault(site_key(cell), str(cell).removesuffix(".0"))

    def value(cell: str) -> float | str:
        if is_missing(cell) and may_be_blank:
            return ""
        if is_missing(cell):
            raise CellError("a value is missing, and the fit needs it.", "Fill it in, or delete the row.")
        if is_number and not NUMBER.fullmatch(cell):
            raise CellError(
                "this is not a number, but the column's other cells are.",
                "Correct it. If they are categories, write C(NAME) in the formula.",
            )
        return parser.quantity(cell) if is_number else spellings[site_key(cell)]

    return ["" if converted is None else converted for converted in reading.convert_together([key], value)]
