"""The columns that a formula names: each is numbers, or else categories."""

from collections.abc import Mapping
from dataclasses import replace

from wormfit.errors import bad, choose_from, quote
from wormfit.observations.row import Covariates
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.cells.values import numbered
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import headings, numbers
from wormfit.surveys.notation.numbers import NUMBER, CellError, is_missing
from wormfit.surveys.options import Options
from wormfit.surveys.survey import COVARIATE, site_key

_STILL_READ = ("site", "date", "year", "time", "start", "end")
_LEVELS = 8  # distinct numbers beside a text, beyond which the text is a slip and not a category


def positions(table: Table, names: Mapping[str, bool]) -> dict[str, int]:
    found = {}
    for name in names:
        if not (own := table.find(COVARIATE + name) or table.find(name)):
            remedy = f"{choose_from(name, table.headings)} Or give it for each site, in `site_values`."
            raise bad(table.place, f"a formula names {quote(name)}, and there is no such column.", remedy)
        found[name] = table.position(table.headings[own[0]], "a formula")
    return found


def set_aside(table: Table, names: Mapping[str, bool], options: Options, is_tidy: bool) -> Options:
    """A covariate is read as nothing else, unless it says where or when."""
    ignored = list(options.ignored)
    for heading in (table.headings[index] for index in positions(table, names).values()):
        own = headings.meaning(heading)
        says_where_or_when = own and own.column in _STILL_READ and own.rank < headings.WEAK
        is_ours = says_where_or_when or heading in ("population", "measure")
        if is_tidy or not (is_ours or headings.role(heading) == "area" or heading in options.columns.values()):
            ignored.append(heading)
    return replace(options, ignore=ignored)


def read(reading: Reading, names: Mapping[str, bool], individuals: dict[str, str]) -> list[Covariates]:
    """`names` say whether each is a category even if it holds numbers."""
    columns = []
    for name, index in positions(reading.table, names).items():
        reading.use(COVARIATE + name, index)
        cells = column(reading, COVARIATE + name, names[name])
        if headings.is_personal(name) and not reading.options.is_stored and all(isinstance(x, str) for x in cells):
            cells = numbered(cells, individuals)
        columns.append([(name, value) for value in cells])
    return list(zip(*columns, strict=True)) if columns else [()] * len(reading)


def column(reading: Reading, key: str, is_category: bool) -> list[float | str]:
    distinct = reading.table.values(reading.positions[key])
    count = sum(bool(NUMBER.fullmatch(cell)) for cell in distinct)
    is_number = not is_category and (
        count == len(distinct) or count > max(_LEVELS, len(distinct) / 2) or count > 2 >= len(distinct) - count
    )
    mark = reading.options.decimal or numbers.decimal_mark(distinct) or reading.numbers.decimal
    own = numbers.Numbers(mark, reading.table.delimiter, 1e300)
    spellings: dict[str, str] = {}
    for cell in distinct:
        spellings.setdefault(site_key(cell), str(cell).removesuffix(".0"))

    def value(cell: str) -> float | str:
        if is_missing(cell):
            raise CellError("a value is missing, and the fit needs it.", "Fill it in, or delete the row.")
        if is_number and not NUMBER.fullmatch(cell):
            raise CellError(
                "the others are numbers.", "Correct it. If they are categories, write C(NAME) in the formula."
            )
        return own.quantity(cell) if is_number else spellings[site_key(cell)]

    return ["" if found is None else found for found in reading.combined([key], value)]
