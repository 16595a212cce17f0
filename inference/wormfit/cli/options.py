"""The options that several commands share. An option of one command is declared beside it, in `commands/`."""

from dataclasses import replace

from wormfit.cli import syntax
from wormfit.cli.declaration import Option, argument

# What a command works on.
MODEL = argument("model", "A model file, or a bundled name.")
SURVEY = argument("survey", "A table in CSV, xlsx or another format, or a bundled name.")
STUDY = argument("study", "A study file, a bundled name, or a run folder.")
TARGET = argument("target", "A model, or a run's folder; for some commands, a batch's.")
SET = Option("set", "Fix a parameter. May be repeated.", syntax.PAIRS, "NAME=VALUE")
EFFECTS = Option(
    "effects",
    "Let a quantity depend on columns, as in lme4. May be repeated.",
    syntax.FORMULAS,
    '"R0 ~ TERMS"',
    typed_as="effect",
)
SITE_VALUES = Option("site_values", "A table of each site's known parameters and covariates.", metavar="FILE")
AREAS = Option("areas", "A boundary file of the districts: GeoJSON, or a shapefile.", metavar="FILE")
AREAS_NAME = Option("areas_name", "The property that names the file's areas, if it has several.", metavar="PROPERTY")
SITE = Option("site", "One site, or one area, of a run or a batch.")

# Where its results go.
JSON = Option("json", "Print one JSON value and nothing else.", syntax.SWITCH)
OUT_FOLDER = Option("out", "The folder to write.", metavar="DIR", is_required=True)
OUT_TABLE = Option("out", "Write the rows to this CSV file.", metavar="FILE")
PLOT = Option("plot", "Draw the result in this .png, .svg or .pdf file.", metavar="FILE")
FORCE = Option("force", "Replace what an earlier command wrote there.", syntax.SWITCH)

# Times and goals.
EVERY = Option("every", "The time between rows.", syntax.NUMBER)
AS_OF = Option(
    "as_of", "The date to look ahead from (default: the latest survey or round of the history).", syntax.MOMENT, "DATE"
)
MEASURE = Option("measure", "One of the model's measures, in place of prevalence.")
AMONG = Option("among", "Apply the goal only to these groups, as in age=5-14.", syntax.LEVELS, "STRATUM=LEVEL")

# Sampling, and where the work is done.
SEED = Option("seed", "Seed of the random numbers (default 1, or that of the fit).", syntax.INTEGER)
SAMPLES = Option("samples", "How many points to sample.", syntax.INTEGER)
SAMPLER = (
    SEED,
    Option("draws", "Draws per chain. The fit is then not lengthened automatically.", syntax.INTEGER),
    Option("tune", "Tuning steps per chain. The fit is then not lengthened automatically.", syntax.INTEGER),
    Option("chains", "Number of chains (default 4; 2 for batch).", syntax.INTEGER),
)
CLUSTER = (
    Option("workers", "Start this many local Dask workers; 0 works in this process.", syntax.INTEGER),
    Option("scheduler", "Use a Dask scheduler that you trust.", metavar="ADDRESS"),
)

# How to read a table.
SHEET = Option("sheet", "The sheet of a workbook.")
COLUMNS = Option(
    "columns",
    "Name the column that holds a quantity, as in examined=Tested. May be repeated.",
    syntax.COLUMNS,
    "OURS=THEIRS",
    typed_as="column",
)
ENCODING = Option("encoding", "The file's encoding, such as cp1250.")
DECIMAL = Option("decimal", "The file's decimal mark: . or ,")
DATE_ORDER = Option(
    "date_order",
    "The order of day and month in dates, or the system of numeric dates.",
    metavar="dmy|mdy|excel|stata|r",
)
WHERE = Option("where", "Keep only the rows that have this value. May be repeated.", syntax.FILTERS, "COLUMN=VALUE")
IGNORE = Option("ignore", "A column to leave out. May be repeated.", syntax.TEXTS, "COLUMN")
INTERVAL = Option(
    "interval",
    "What a lone date stands for: day, week, week-ending, fortnight, month, quarter, year, until-next or "
    "since-last; or how to count a line list. For 2008/09, when the year starts, as in year-from-july.",
    metavar="LENGTH",
)
MULTIPLIER = Option(
    "multiplier", "What each host's count was multiplied by, as for eggs per gram. 1 if it was not.", syntax.NUMBER
)
ASSUME = Option(
    "assume",
    "Resolve an ambiguity in the file, as an error message suggests. May be repeated.",
    syntax.PAIRS,
    "NAME=ANSWER",
)
SURVEY_READING = (SHEET, COLUMNS, ENCODING, DECIMAL, DATE_ORDER, WHERE, IGNORE, INTERVAL, MULTIPLIER, ASSUME)


def _reading_options(table: str, omitted: tuple[Option, ...]) -> tuple[Option, ...]:
    """Derive the options for reading another table from the survey's: --sheet gives --history-sheet, and so on."""
    return tuple(
        replace(
            option,
            keyword=f"{table}_{option.keyword}",
            typed_as=f"{table.replace('_', '-')}-{option.name}",
            help=f"As {option.label}, for the {table.replace('_', ' ')}.",
        )
        for option in SURVEY_READING
        if option not in omitted
    )


HISTORY_READING = _reading_options("history", omitted=(MULTIPLIER,))
SITE_VALUES_READING = _reading_options("site_values", omitted=(DATE_ORDER, INTERVAL, MULTIPLIER))
