"""The output of commands: results on standard output, and everything else on standard error.

Every line has its options spelled as flags (see `flags.py`), and its control characters replaced.
"""

import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from wormfit.cli.flags import with_flags
from wormfit.serialise import csv_text, json_text, to_json_value
from wormfit.types import PlannedSite
from wormfit.wording import estimate

if TYPE_CHECKING:
    import pandas as pd

_SITES_PRINTED = 20
_WIDEST_COLUMN = 60
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # a name in a file must not drive the terminal


def _for_terminal(text: object) -> str:
    return _CONTROL_CHARACTER.sub("?", with_flags(str(text)))


def line(text: object) -> None:
    """Print part of a result on standard output."""
    print(_for_terminal(text))


def message(text: object) -> None:
    """Print an error, a warning or news of what was done on standard error."""
    print(_for_terminal(text), file=sys.stderr)


def notes(texts: Iterable[str]) -> None:
    """Print each text as a note on standard error."""
    for text in texts:
        message(f"note: {text}")


def caveats(texts: Iterable[str]) -> None:
    """Print each of a result's caveats on standard output."""
    for text in texts:
        line(f"Caveat: {text}")


def as_json(result: object) -> None:
    """Print a result as JSON, exactly as a run folder would store it."""
    sys.stdout.write(json_text(result))


def _with_flags_throughout(value: object) -> object:
    """Apply `with_flags` to every string in a JSON value, apart from the keys."""
    if isinstance(value, dict):
        return {key: _with_flags_throughout(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_with_flags_throughout(entry) for entry in value]
    return with_flags(value) if isinstance(value, str) else value


def _format_cell(value: object, digits: int) -> str:
    if value is None:
        return ""
    if isinstance(value, Mapping) and "median" in value:
        return estimate(value)
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def table(rows: "pd.DataFrame | Sequence[Mapping[str, object]]", digits: int = 4) -> None:
    """Print rows in aligned columns, under the first row's keys. Empty columns are left out."""
    records = _with_flags_throughout(to_json_value(rows))
    if not (isinstance(records, list) and records):
        return
    columns = []
    for heading in records[0]:
        cells = [_format_cell(record.get(heading), digits) for record in records]
        if any(cells):
            columns.append([heading, *cells])
    widths = [min(max(map(len, column)), _WIDEST_COLUMN) for column in columns]
    for row in zip(*columns, strict=True):
        line("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def listing(values: Mapping[str, object], indent: str = "") -> None:
    """Print each name and its value on a line, with the values aligned."""
    width = max(map(len, values), default=0)
    for name, value in values.items():
        line(f"{indent}{name.ljust(width)}  {_format_cell(value, 7)}")


def show(result: "pd.DataFrame | Mapping[str, object]", json: bool) -> None:
    """Print a result as JSON if that is asked for, and otherwise as a listing or a table."""
    if json:
        as_json(result)
    elif isinstance(result, Mapping):
        listing(result)
    else:
        table(result)


def totals(scenario_totals: Sequence[Any] | None) -> None:
    """Print each scenario's totals over the sites of a batch, as `attrs["totals"]` holds them."""
    if not scenario_totals:
        return
    from wormfit.report.plan_tables import SHARED_RATES, totals_table

    for cells in totals_table(scenario_totals):
        line(f"In all, {cells.pop('Scenario')}:")
        listing({name: text for name, text in cells.items() if text}, indent="  ")
    line(SHARED_RATES)


def plan(sites: Sequence[PlannedSite], heading: str, most: int | None = _SITES_PRINTED) -> None:
    """Print a row for each of the first `most` sites, with the date and the unit that their figures are counted in."""
    if not any(site["scenario"] for site in sites):
        return
    from wormfit.report.plan_tables import describe_basis, describe_shortfall, planned_site_cells

    line(f"\n{heading}")
    unused = {} if any(site["rounds_mean"] or site["withdraws_treatment"] for site in sites) else {"Rounds": ""}
    table([planned_site_cells(site) | unused for site in sites[:most]])
    truncation = [f"These are the first {most} of {len(sites):,} sites."] if most and len(sites) > most else []
    line(" ".join([*truncation, describe_basis(sites), *describe_shortfall(sites)]))


def check_table_file(out: str | None, force: bool, *inputs: str) -> None:
    """Raise InputError, before any work is done, if `save_table` could not write `out` or would replace an input."""
    from wormfit.store.staging import check_file

    if out is not None:
        check_file(out, force, *inputs)


def save_table(rows: "pd.DataFrame", out: str | None, force: bool) -> None:
    """Write rows to the CSV file `out`, if there is one, and say so."""
    from wormfit.store.staging import writing_file

    if out is not None:
        with writing_file(out, force) as staging:
            staging.write_text(csv_text(rows), encoding="utf-8")
        message(f"Wrote {out}")
