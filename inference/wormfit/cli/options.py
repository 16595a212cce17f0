"""The arguments and flags that commands share."""

import re
from contextlib import suppress
from typing import Annotated, Any

from typer import Argument, Option

from wormfit.errors import bad, quote

Model = Annotated[str, Argument(help="A model file, or a bundled name.", show_default=False)]
Survey = Annotated[str, Argument(help="A table in CSV, xlsx or another format, or a bundled name.", show_default=False)]
Study = Annotated[str, Argument(help="A study file, a bundled name, or a run folder.", show_default=False)]
Target = Annotated[str, Argument(help="A model, or a run's folder; for some commands, a batch's.", show_default=False)]

Json = Annotated[bool, Option("--json", help="Print one JSON value and nothing else.")]
Set = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="Fix a parameter. May be repeated.")]
Seed = Annotated[int | None, Option(help="Seed of the random numbers (default 1, or that of the fit).")]
Force = Annotated[bool, Option("--force", help="Replace what an earlier command wrote there.")]
KeepOriginals = Annotated[
    bool, Option("--keep-originals", help="Also copy the files as given into the folder, with any personal data.")
]
Folder = Annotated[str, Option("--out", metavar="DIR", help="The folder to write.", show_default=False)]
Table = Annotated[str | None, Option("--out", metavar="FILE", help="Write the rows to this CSV file.")]
Plot = Annotated[str | None, Option(metavar="FILE", help="Draw the result in this .png, .svg or .pdf file.")]
Until = Annotated[str, Option(help="The last time, in the model's unit; or a date.", show_default=False)]
Every = Annotated[float | None, Option(help="The time between rows.")]
Samples = Annotated[int | None, Option(help="How many points to sample.")]
Site = Annotated[str | None, Option(help="One site of a run.")]
Measure = Annotated[str | None, Option(help="One of the model's measures, in place of prevalence.")]
Who = Annotated[
    list[str] | None, Option(metavar="STRATUM=LEVEL", help="Treat only these, as in age=5-14; or all. May be repeated.")
]
Among = Annotated[list[str] | None, Option(metavar="STRATUM=LEVEL", help="Watch the goal in these levels only.")]
Vary = Annotated[str | None, Option(metavar="A,B", help="Vary only these parameters.")]

Draws = Annotated[int | None, Option(help="Draws for each chain. Turns off the automatic further tries.")]
Tune = Annotated[int | None, Option(help="Tuning steps for each chain. Turns off the automatic further tries.")]
Chains = Annotated[int | None, Option(help="Number of chains (default 4; 2 for batch).")]
Regime = Annotated[
    str | None,
    Option(metavar="equilibrium|periodic|trajectory", help="Take transmission as settled, or follow it over time."),
]
Start = Annotated[str | None, Option(metavar="initial|settled", help="Where a trajectory begins.")]
History = Annotated[str | None, Option(metavar="FILE", help="A table of each site's rounds of treatment.")]
Origin = Annotated[str | None, Option(metavar="DATE", help="When t = 0 is (default: 1 January before the first row).")]
HistorySheet = Annotated[str | None, Option(help="As --sheet, for the history.")]
HistoryColumn = Annotated[list[str] | None, Option(metavar="OURS=THEIRS", help="As --column, for the history.")]
HistoryEncoding = Annotated[str | None, Option(help="As --encoding, for the history.")]
HistoryDecimal = Annotated[str | None, Option(help="As --decimal, for the history.")]
HistoryDateOrder = Annotated[str | None, Option(help="As --date-order, for the history.")]
HistoryWhere = Annotated[list[str] | None, Option(metavar="COLUMN=VALUE", help="As --where, for the history.")]
HistoryIgnore = Annotated[list[str] | None, Option(metavar="COLUMN", help="As --ignore, for the history.")]
HistoryAssume = Annotated[list[str] | None, Option(metavar="NAME=ANSWER", help="As --assume, for the history.")]
HistoryInterval = Annotated[str | None, Option(help="As --interval, for the history.")]
Effect = Annotated[
    list[str] | None,
    Option(metavar='"R0 ~ TERMS"', help="Let a quantity depend on columns, as in lme4. May be repeated."),
]
SiteValues = Annotated[
    str | None, Option(metavar="FILE", help="A table of each site's known parameters and covariates.")
]
ValuesSheet = Annotated[str | None, Option(help="As --sheet, for the site values.")]
ValuesColumn = Annotated[list[str] | None, Option(metavar="OURS=THEIRS", help="As --column, for the site values.")]
ValuesEncoding = Annotated[str | None, Option(help="As --encoding, for the site values.")]
ValuesDecimal = Annotated[str | None, Option(help="As --decimal, for the site values.")]
ValuesWhere = Annotated[list[str] | None, Option(metavar="COLUMN=VALUE", help="As --where, for the site values.")]
ValuesAssume = Annotated[list[str] | None, Option(metavar="NAME=ANSWER", help="As --assume, for the site values.")]
ValuesIgnore = Annotated[list[str] | None, Option(metavar="COLUMN", help="As --ignore, for the site values.")]
AsOf = Annotated[
    str | None,
    Option(metavar="DATE", help="The date to look ahead from (default: the latest survey or round of the history)."),
]
HoldOut = Annotated[str | None, Option(metavar="DATE", help="Leave out the rows from this date on, and predict them.")]
PriorOnly = Annotated[bool, Option("--prior-only", help="Fit nothing, and show what the priors imply.")]

Workers = Annotated[int | None, Option(help="Start this many local Dask workers; 0 works in this process.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use a Dask scheduler that you trust.")]

Sheet = Annotated[str | None, Option(help="The sheet of a workbook.")]
Column = Annotated[
    list[str] | None, Option(metavar="OURS=THEIRS", help="Say what a heading means, or several. May be repeated.")
]
Encoding = Annotated[str | None, Option(help="The file's encoding, such as cp1250.")]
Decimal = Annotated[str | None, Option(help="The file's decimal mark: . or ,")]
DateOrder = Annotated[
    str | None,
    Option(metavar="dmy|mdy|excel|stata|r", help="Whether 03/04/2019 is in April or March; or whose day 21550 is."),
]
Where = Annotated[list[str] | None, Option(metavar="COLUMN=VALUE", help="Keep only such rows. May be repeated.")]
Ignore = Annotated[list[str] | None, Option(metavar="COLUMN", help="A column that does not matter. May be repeated.")]
Assume = Annotated[
    list[str] | None,
    Option(metavar="NAME=ANSWER", help="Answer a question that the file leaves open. May be repeated."),
]
Multiplier = Annotated[
    float | None, Option(help="What each host's count was multiplied by, as for eggs per gram. 1 if it was not.")
]
Interval = Annotated[
    str | None,
    Option(
        metavar="LENGTH",
        help="What a lone date stands for: day, week, week-ending, fortnight, month, quarter, year, until-next or "
        "since-last; or how to count a line list. "
        "For 2008/09, when the year starts, as in year-from-july.",
    ),
]


def moment(text: str | None) -> Any:
    """A number where it is one. What it means, and any other text, is left to `spec/times.py`."""
    for kind in (int, float):
        with suppress(TypeError, ValueError):
            return kind(text)  # type: ignore[arg-type]
    return text and text.strip()


def length(flag: str, text: str) -> float:
    if isinstance(found := moment(text), str):
        raise bad(flag, f"got {quote(text)}, expected a length of time.", "Give a number, in the model's unit.")
    return float(found)


def pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for item in given or ():
        name, sign, value = (part.strip() for part in item.partition("="))
        if not (name and sign and value):
            raise bad(flag, f"got {quote(item)}, expected a name, = and a value.", f"Write {flag} NAME=VALUE.")
        if found.setdefault(name, value) != value:
            raise bad(flag, f"{name} is given twice, with different values.", "Keep one.")
    return found


def levels(flag: str, given: list[str] | None) -> dict[str, list[str]] | None:
    """From age=5-14 or herd=marsh,hill, each perhaps repeated."""
    if not given:
        return None
    found: dict[str, list[str]] = {}
    for item in [] if given == ["all"] else given:
        for own in re.split(r",(?=[^,=]*=)", item):
            for name, labels in pairs(flag, [own]).items():
                found.setdefault(name, []).extend(labels.split(","))
    return found


def names(given: str | None) -> list[str] | None:
    return None if given is None else [name.strip() for name in re.split(r",(?![^\[]*\])", given)]


def reading(
    sheet: str | None,
    column: list[str] | None,
    encoding: str | None,
    decimal: str | None,
    date_order: str | None,
    where: list[str] | None,
    ignore: list[str] | None,
    interval: str | None,
    multiplier: float | None = None,
    of: str = "",
    assume: list[str] | None = None,
) -> dict[str, Any]:
    """As keywords. Those of another table than the survey begin with what it is `of`."""
    flag = f"--{of.replace('_', '-')}-" if of else "--"
    kept: dict[str, list[str]] = {}
    for item in where or ():
        heading, sign, value = (part.strip() for part in item.partition("="))
        if not (heading and sign):
            problem = f"got {quote(item)}, expected a column, = and a value."
            raise bad(f"{flag}where", problem, f"Write {flag}where COLUMN=VALUE.")
        kept.setdefault(heading, []).append(value)
    columns: dict[str, list[str]] = {}
    for item in dict.fromkeys(column or ()):
        for ours, theirs in pairs(f"{flag}column", [item]).items():
            columns.setdefault(ours, []).append(theirs)
    found = {
        "sheet": sheet,
        "columns": columns,
        "encoding": encoding,
        "decimal": decimal,
        "date_order": date_order,
        "where": kept,
        "ignore": ignore or (),
        "interval": interval,
        "assume": pairs(f"{flag}assume", assume),
    }
    return {f"{of}_{key}": value for key, value in found.items() if value} if of else found | {"multiplier": multiplier}
