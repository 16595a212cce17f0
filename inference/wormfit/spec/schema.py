"""The keys and types of model and study files, as pydantic classes.

Each class is one TOML table. Only its shape is checked here: `rules/` and `study.py` check what it means.
"""

from collections.abc import Mapping
from datetime import date
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationError

from wormfit.errors import InputError
from wormfit.spec import files, times
from wormfit.spec.documents import TomlValue
from wormfit.spec.schema_faults import as_fault


def _number_or_text(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("a number, or an expression in quotes")
    return value


def _stratum_names(value: Any) -> Any:
    if not all(isinstance(name, str) for name in (value if isinstance(value, list) else [value])):
        raise ValueError("the name of a stratum, or a list of them")
    return value


def _file_or_frame(value: Any) -> Any:
    if not (isinstance(value, str) or files.is_frame(value)):
        raise ValueError("a file's name in quotes")
    return value


Source = Annotated[Any, AfterValidator(_file_or_frame)]  # from Python, a DataFrame may stand for a file
Value = Annotated[float | str, PlainValidator(_number_or_text)]  # a number, or an expression
# One value, or values by level in lists or tables. `strata/declared.py` checks their shape.
ByLevel = Annotated[Any, PlainValidator(lambda x: x if isinstance(x, list | dict) else _number_or_text(x))]
Names = Annotated[str | list[str], PlainValidator(_stratum_names)]
Labels = dict[str, ByLevel]  # for each stratum, a label or a list of them
Pair = Annotated[list[Value], Field(min_length=2, max_length=2)]
Date = Annotated[date, PlainValidator(times.read_date)]
Moment = Annotated[times.Moment, PlainValidator(times.read_moment)]


class SchemaTable(BaseModel):
    """The base of every table: unknown keys are refused, and no value is converted to another type."""

    model_config = ConfigDict(extra="forbid", strict=True)


class StratumTable(SchemaTable):
    """A stratum: age bands (`breaks`, `mortality` and `ageing`), or named `levels` and their `shares` of the hosts."""

    breaks: Annotated[list[Value], Field(min_length=1)] | None = None
    mortality: ByLevel = None
    ageing: Literal["exact", "rate"] | None = None
    levels: Annotated[list[Value], Field(min_length=1)] | None = None
    shares: ByLevel = None


class PopulationTable(SchemaTable):
    """An entry of [populations]."""

    role: Literal["host", "vector", "environment", "other"]
    compartments: Annotated[list[str], Field(min_length=1)]
    infected: list[str] = []
    positive: list[str] | None = None
    reported: list[str] = []
    size: Value | None = None
    prevalence: Value | None = None
    strata: list[str] = []
    means: bool | None = None


class SlideTable(SchemaTable):
    """A measure's `slide`, which holds the arguments of nb_detected."""

    females: Value
    aggregation: Value
    z: Value = 1.0
    eggs: Value
    spread: Value


class MeasureTable(SchemaTable):
    """An entry of [measures], which has one of `share`, `flows`, `amount`, `mean` and `slide`."""

    share: Value | None = None
    flows: Annotated[list[str], Field(min_length=1)] | None = None
    amount: Value | None = None
    noise: Value | None = None
    mean: Value | None = None
    aggregation: Value | None = None
    above: Value | None = None
    slide: SlideTable | None = None
    multiplied: bool = False
    meaning: str = ""


class ParameterTable(SchemaTable):
    """An entry of [parameters]."""

    value: ByLevel = None
    by: Names = []
    range: Pair | None = None
    prior: dict[str, Value] | None = None
    meaning: str = ""
    unit: str = ""
    source: str = ""


ParameterOrValue = Annotated[ParameterTable, BeforeValidator(lambda x: x if isinstance(x, dict) else {"value": x})]


class Ends(SchemaTable):
    """The keys that a flow and a move share: where it comes from and goes to, and how it treats strata."""

    source: str | None = Field(None, alias="from")
    to: str | None = None
    over: Names = []  # the strata to add the rate up over
    along: str | None = None  # the stratum whose level changes


class FlowTable(Ends):
    """An entry of `flows`."""

    rate: Value
    name: str | None = None
    infection: bool | None = None
    progress: bool = False
    mating: Value | None = None
    imported: bool = False


class MoveTable(Ends):
    """One move of an event: a `share` of its source, or an `amount`."""

    share: Value | None = None
    amount: Value | None = None


class EventTable(SchemaTable):
    """An entry of [events]: the moves that happen at one instant."""

    moves: Annotated[list[MoveTable], Field(min_length=1)]
    reach: str | None = None
    cost: Value | None = None
    meaning: str = ""


class RoundTable(SchemaTable):
    """An entry of `rounds`: one round of an event, or a series of them."""

    event: str | None = None
    first: Moment | None = None
    every: Value | None = None
    count: Annotated[int, Field(ge=0, le=10**9)] | None = None
    last: Moment | None = None
    set: dict[str, Value] = {}
    who: Labels | None = None


class AttendanceTable(SchemaTable):
    """The table [attendance], which says how consistently rounds miss the same hosts."""

    never_treated: ParameterOrValue | None = None
    adherence: ParameterOrValue | None = None
    groups: Annotated[int, Field(ge=2, le=200)] | None = None


class ReaderKeys(SchemaTable):
    """The options that say how to read a user's table."""

    sheet: str | None = None
    columns: dict[str, str | list[str]] = {}
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    where: dict[str, Value | list[Value]] = {}
    ignore: list[str] | str = []
    interval: str | None = None
    assume: dict[str, Value] = {}


class SeriesTable(SchemaTable):
    """The values of an input, with their times or dates."""

    times: list[Value] | None = None
    dates: list[Date] | None = None
    ends: list[Date] | None = None  # the last day that each of the `dates` stands for
    values: list[Value] | None = None


class InputTable(ReaderKeys, SeriesTable):
    """An entry of [inputs], whose values are written out or come from a file."""

    file: Source = None
    column: str | None = None
    sites: dict[str, SeriesTable] = {}  # in place of one series for them all
    between: Literal["linear", "step"] = "linear"
    repeat: bool = False
    meaning: str = ""


class FitTable(SchemaTable):
    """The table [fit] of a model."""

    scale: str | None = None
    by_site: list[str] = []


class ControlTable(SchemaTable):
    """The table [control], for optimal control."""

    cost: Value
    bounds: Annotated[dict[str, Pair], Field(min_length=1)]


class ResistanceTable(SchemaTable):
    """The table [resistance], for judging an egg count reduction test."""

    efficacy: Value
    expected: Value
    lower_threshold: Value


class StopTable(SchemaTable):
    """A scenario's stopping rule."""

    examined: Annotated[int, Field(ge=1, le=10**7)]
    positive: int
    restart: int | None = None
    cost: Value = 0.0
    every: Value | None = None
    first: Moment | None = None
    measure: str | None = None
    among: Labels | None = None
    clusters: Annotated[int, Field(ge=1)] | None = None
    clustering: Annotated[float, Field(ge=0, lt=1)] | None = None


class ScenarioTable(SchemaTable):
    """An entry of [scenarios]."""

    cost: Value = 0.0
    stop: StopTable | None = None
    set: dict[str, Value] = {}
    start: Moment | None = None
    rounds: list[RoundTable] | None = None
    meaning: str = ""


class ModelFile(SchemaTable):
    """The keys of a model file, once `extends` has been merged in."""

    format: int = 1
    title: str = ""
    description: str = ""
    sources: list[str] = []
    errata: list[str] = []
    caveats: list[str] = []
    time_unit: Literal["day", "week", "month", "year"]
    period: Value | None = None
    published_root: Annotated[float, Field(gt=0, allow_inf_nan=False)] = 1
    strata: dict[str, StratumTable] = {}
    populations: Annotated[dict[str, PopulationTable], Field(min_length=1)]
    parameters: dict[str, ParameterTable] = {}
    derived: dict[str, Value] = {}
    flows: list[FlowTable]
    initial: dict[str, ByLevel]
    stages: dict[str, Value] = {}
    measures: dict[str, MeasureTable] = {}
    origin: Date | None = None
    events: dict[str, EventTable] = {}
    rounds: list[RoundTable] = []
    attendance: AttendanceTable = AttendanceTable()
    inputs: dict[str, InputTable] = {}
    fit: FitTable = FitTable()
    control: ControlTable | None = None
    resistance: ResistanceTable | None = None
    scenarios: dict[str, ScenarioTable] = {}


class FileTable(ReaderKeys):
    """A user's table, such as a history, with the options for reading it."""

    file: Source


class SurveyTable(FileTable):
    """An entry of a study's `surveys`."""

    multiplier: float | None = None


class AreasTable(SchemaTable):
    """The table [areas] of a study."""

    file: str | None = None  # of boundaries
    name: str | None = None  # the property that names its areas
    column: str | None = None  # that gives each site's area
    values: FileTable | None = None
    points: FileTable | None = None
    stored: str | None = None  # in place of all those, the file that a run or a batch keeps


class SamplerTable(SchemaTable):
    """The table [sampler] of a study."""

    seed: int | None = None
    draws: int | None = None
    tune: int | None = None
    chains: int | None = None
    prior_only: bool = False


class SeasonTable(SchemaTable):
    """A published season to hold the fitted one against."""

    months: Annotated[list[Annotated[int, Field(ge=1, le=12)]], Field(min_length=1)]
    share: Annotated[float, Field(ge=0, le=1)]
    peak: Annotated[int, Field(ge=1, le=12)]
    source: str


class OutlookTable(SchemaTable):
    """The table [outlook]: from when and how far a study's scenarios look ahead, and to what goal."""

    as_of: Moment | None = None
    until: Moment | None = None
    goal: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None
    measure: str | None = None
    among: Labels | None = None
    elimination: bool = False
    discount: Annotated[float, Field(ge=0, lt=1)] = 0.0
    currency: str = ""


class StudyFile(SchemaTable):
    """The keys of a study file."""

    format: int = 1
    title: str = ""
    model: str
    surveys: Annotated[list[SurveyTable], Field(min_length=1)]
    regime: str | None = None
    start: Literal["initial", "settled"] | None = None
    history: FileTable | None = None
    history_elsewhere: FileTable | None = None  # written by a run or a batch
    site_values: FileTable | None = None
    areas: AreasTable | None = None
    effects: dict[str, str] = {}
    centre_before_crossing: bool = False
    split_by: list[str] = []
    hold_out: Moment | None = None
    strata: dict[str, StratumTable] = {}
    populations: dict[str, dict[str, Any]] = {}  # these two are checked once they are merged with the model's
    events: dict[str, dict[str, Any]] = {}
    rounds: list[RoundTable] = []
    attendance: AttendanceTable = AttendanceTable()
    inputs: dict[str, InputTable] = {}
    resistance: dict[str, Value] = {}
    origin: Date | None = None
    caveats: list[str] = []
    by_site: list[str] | None = None
    pooling: Literal["none", "partial"] = "none"
    prior_free: Annotated[float, Field(gt=0, lt=1)] = 0.5
    set: dict[str, Value] = {}
    priors: dict[str, dict[str, Value]] = {}
    parameters: dict[str, ParameterTable] = {}
    initial: dict[str, ByLevel] = {}
    sampler: SamplerTable = SamplerTable()
    published: list[dict[str, Any]] = []  # checked by `rules/published.py`
    published_season: SeasonTable | None = None
    scenarios: dict[str, ScenarioTable] = {}
    outlook: OutlookTable = OutlookTable()
    villages: dict[str, Annotated[int, Field(ge=1)]] = {}


T = TypeVar("T", bound=SchemaTable)


def validate(schema: type[T], document: Mapping[str, TomlValue], file: str) -> T:
    """Return a document as an instance of `schema`. Raise InputError with a fault for each key that does not fit."""
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        raise InputError(*(as_fault(schema, detail, file) for detail in error.errors())) from None
