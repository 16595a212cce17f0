"""Results on standard output, and everything else on standard error."""

import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import typer

from wormfit.cli.flags import with_flags
from wormfit.serialise import csv_text, json_text, to_json_value
from wormfit.types import PlannedSite
from wormfit.wording import estimate

UNTRUSTED = 3
_SITES_PRINTED = 20
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # a name in a file must not drive the terminal


def say(text: object) -> None:
    print(_CONTROL.sub("?", str(text)))


def tell(text: object) -> None:
    print(_CONTROL.sub("?", with_flags(str(text))), file=sys.stderr)


def as_json(value: Any) -> None:
    sys.stdout.write(json_text(value))


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, Mapping) and "median" in value:
        return estimate(value)
    return "" if value is None else f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def table(rows: Any, digits: int = 4) -> None:
    """A DataFrame or a list of dicts, in aligned columns. Columns with nothing in them are left out."""
    records = to_json_value(rows)
    columns = {
        name: [name, *(_cell(record.get(name), digits) for record in records)]
        for record in records[:1]
        for name in record
    }
    columns = {name: cells for name, cells in columns.items() if any(cells[1:])}
    widths = [min(max(map(len, cells)), 60) for cells in columns.values()]
    for line in zip(*columns.values(), strict=True):
        say("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def listing(values: Mapping[str, Any]) -> None:
    width = max(map(len, values), default=0)
    for name, value in values.items():
        say(f"{name.ljust(width)}  {_cell(value, 7)}")


def show(value: Any, json: bool) -> None:
    """JSON, or else a table of rows or a list of named values."""
    if json:
        as_json(value)
    elif isinstance(value, Mapping):
        listing(value)
    else:
        table(value)


def totals(rows: Any) -> None:
    """Of a batch's scenarios."""
    if not rows:
        return
    from wormfit.report.pages.plan import SHARED_RATES, totals_in_words

    for cells in totals_in_words(rows):
        say(f"In all, {cells.pop('Scenario')}:")
        listing({f"  {name}": text for name, text in cells.items() if text})
    say(SHARED_RATES)


def plan(sites: Sequence[PlannedSite], heading: str, most: int | None = _SITES_PRINTED) -> None:
    """Print a row for each of the first sites, with the date and the unit that their figures are counted in."""
    if not any(site["scenario"] for site in sites):
        return
    from wormfit.report.pages.plan import basis, shortfall, site_in_words

    say(f"\n{heading}")
    table([site_in_words(site) for site in sites[:most]])
    more = [f"These are the first {most} of {len(sites):,} sites."] if most and len(sites) > most else []
    say(" ".join([*more, basis(sites), *shortfall(sites)]))


def check_out(out: str | None, force: bool, *inputs: str) -> None:
    from wormfit.store.folders import check_file

    if out is not None:
        check_file(out, force, *inputs)


def save_table(frame: Any, out: str | None, force: bool) -> None:
    from wormfit.store.folders import writing_file

    if out is not None:
        with writing_file(out, force) as staging:
            staging.write_text(csv_text(frame), encoding="utf-8")
        tell(f"Wrote {out}")


def finish(trusted: bool) -> None:
    if not trusted:
        raise typer.Exit(UNTRUSTED)
