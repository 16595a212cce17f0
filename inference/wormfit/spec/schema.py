"""The keys and types of model and study files, with pydantic's complaints put in plain words."""

from collections.abc import Mapping
from datetime import date
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationError

from wormfit.errors import Fault, InputError, choose_from, quote
from wormfit.spec import files, times


def _number_or_text(given: Any) -> Any:
    if isinstance(given, bool) or not isinstance(given, int | float | str):
        raise ValueError("a number, or an expression in quotes")
    return given


def _names(given: Any) -> Any:
    if not all(isinstance(name, str) for name in (given if isinstance(given, list) else [given])):
        raise ValueError("the name of a stratum, or a list of them")
    return given


def _file_or_frame(given: Any) -> Any:
    if not (isinstance(given, str) or files.is_frame(given)):
        raise ValueError("a file's name in quotes")
    return given


Source = Annotated[Any, AfterValidator(_file_or_frame)]  # from Python, a DataFrame may stand for a file
Value = Annotated[float | str, PlainValidator(_number_or_text)]
ByLevel = Annotated[Any, PlainValidator(lambda x: x if isinstance(x, list | dict) else _number_or_text(x))]
Names = Annotated[str | list[str], PlainValidator(_names)]
Labels = dict[str, ByLevel]  # for each stratum, a label or a list of them
Pair = Annotated[list[Value], Field(min_length=2, max_length=2)]
Date = Annotated[date, PlainValidator(times.read_date)]
Moment = Annotated[times.Moment, PlainValidator(times.read_moment)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class StratumTable(Table):
    breaks: Annotated[list[Value], Field(min_length=1)] | None = None
    mortality: ByLevel = None
    levels: Annotated[list[Value], Field(min_length=1)] | None = None
    shares: ByLevel = None


class PopulationTable(Table):
    role: Literal["host", "vector", "environment", "other"]
    compartments: Annotated[list[str], Field(min_length=1)]
    infected: list[str] = []
    positive: list[str] | None = None
    reported: list[str] = []
    size: Value | None = None
    prevalence: Value | None = None
    strata: list[str] = []
    means: bool | None = None


class SlideTable(Table):
    """The arguments of nb_detected."""

    females: Value
    aggregation: Value
    z: Value = 1.0
    eggs: Value
    spread: Value


class MeasureTable(Table):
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


class ParameterTable(Table):
    value: ByLevel = None
    by: Names = []
    range: Pair | None = None
    prior: dict[str, Value] | None = None
    meaning: str = ""
    unit: str = ""
    source: str = ""


Spelt = Annotated[ParameterTable, BeforeValidator(lambda x: x if isinstance(x, dict) else {"value": x})]


class Ends(Table):
    source: str | None = Field(None, alias="from")
    to: str | None = None
    over: Names = []
    along: str | None = None


class FlowTable(Ends):
    rate: Value
    name: str | None = None
    infection: bool | None = None
    progress: bool = False
    mating: Value | None = None


class MoveTable(Ends):
    share: Value | None = None
    amount: Value | None = None


class EventTable(Table):
    moves: Annotated[list[MoveTable], Field(min_length=1)]
    reach: str | None = None
    cost: Value | None = None
    meaning: str = ""


class RoundTable(Table):
    event: str | None = None
    first: Moment | None = None
    every: Value | None = None
    count: Annotated[int, Field(ge=0, le=10**9)] | None = None
    last: Moment | None = None
    set: dict[str, Value] = {}
    who: Labels | None = None


class AttendanceTable(Table):
    never_treated: Spelt | None = None
    adherence: Spelt | None = None
    groups: Annotated[int, Field(ge=2, le=200)] | None = None


class Reading(Table):
    """How to read a table of the user's."""

    sheet: str | None = None
    columns: dict[str, str | list[str]] = {}
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    where: dict[str, Value | list[Value]] = {}
    ignore: list[str] | str = []
    interval: str | None = None
    assume: dict[str, Value] = {}


class SeriesTable(Table):
    times: list[Value] | None = None
    dates: list[Date] | None = None
    ends: list[Date] | None = None  # the last day that each of the `dates` stands for
    values: list[Value] | None = None


class InputTable(Reading, SeriesTable):
    file: Source = None
    column: str | None = None
    sites: dict[str, SeriesTable] = {}  # in place of one series for them all
    between: Literal["linear", "step"] = "linear"
    repeat: bool = False
    meaning: str = ""


class FitTable(Table):
    scale: str | None = None
    by_site: list[str] = []


class ControlTable(Table):
    cost: Value
    bounds: Annotated[dict[str, Pair], Field(min_length=1)]


class ResistanceTable(Table):
    efficacy: Value
    expected: Value
    lower_threshold: Value


class StopTable(Table):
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


class ScenarioTable(Table):
    cost: Value = 0.0
    stop: StopTable | None = None
    set: dict[str, Value] = {}
    start: Moment | None = None
    rounds: list[RoundTable] | None = None
    meaning: str = ""


class ModelFile(Table):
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


class FileTable(Reading):
    file: Source


class SurveyTable(FileTable):
    multiplier: float | None = None


class SamplerTable(Table):
    seed: int | None = None
    draws: int | None = None
    tune: int | None = None
    chains: int | None = None
    prior_only: bool = False


class SeasonTable(Table):
    """A published season to hold the fitted one against."""

    months: Annotated[list[Annotated[int, Field(ge=1, le=12)]], Field(min_length=1)]
    share: Annotated[float, Field(ge=0, le=1)]
    peak: Annotated[int, Field(ge=1, le=12)]
    source: str


class OutlookTable(Table):
    as_of: Moment | None = None
    until: Moment | None = None
    goal: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None
    measure: str | None = None
    among: Labels | None = None
    elimination: bool = False
    discount: Annotated[float, Field(ge=0, lt=1)] = 0.0
    currency: str = ""


class StudyFile(Table):
    format: int = 1
    title: str = ""
    model: str
    surveys: Annotated[list[SurveyTable], Field(min_length=1)]
    regime: str | None = None
    start: Literal["initial", "settled"] | None = None
    history: FileTable | None = None
    site_values: FileTable | None = None
    effects: dict[str, str] = {}
    centre_before_crossing: bool = False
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
    published_season: SeasonTable | None = None
    scenarios: dict[str, ScenarioTable] = {}
    outlook: OutlookTable = OutlookTable()
    villages: dict[str, Annotated[int, Field(ge=1)]] = {}


T = TypeVar("T", bound=Table)


def validate(schema: type[T], document: Mapping[str, Any], file: str) -> T:
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        raise InputError(*(_fault(schema, detail, file) for detail in error.errors())) from None


def with_full_parameters(document: Mapping[str, Any]) -> dict[str, Any]:
    """Spell out `beta = 1.7` as `beta = { value = 1.7 }`."""
    parameters = document.get("parameters")
    if not isinstance(parameters, dict):
        return dict(document)
    full = {name: entry if isinstance(entry, dict) else {"value": entry} for name, entry in parameters.items()}
    return {**document, "parameters": full}


def _fault(schema: type[Table], detail: Any, file: str) -> Fault:
    *parents, key = detail["loc"]
    place = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in detail["loc"])
    where = f"{file}: {place.lstrip('.')}"
    if detail["type"] == "missing":
        return Fault(where, "this key is missing.", f"Add `{key}`.")
    if detail["type"] == "extra_forbidden":
        return Fault(where, f"unknown key {quote(key)}.", choose_from(str(key), _keys(schema, parents)))
    expected = detail["msg"].removeprefix("Value error, ").removeprefix("Input should be ")
    if detail["type"] in ("model_type", "dict_type"):
        expected = "a table"
    return Fault(where, f"got {quote(detail['input'])}; expected: {expected}.", "Correct the value.")


def _keys(schema: type[Table], path: list[Any]) -> list[str]:
    """The keys allowed in the table at `path`."""
    parts = iter(path)
    for part in parts:
        kind: Any = schema.model_fields[part].annotation
        kind = next((option for option in get_args(kind) if get_origin(option) in (list, dict)), kind)
        if get_origin(kind) in (list, dict):
            next(parts)
        options = (kind, *get_args(kind), *(inner for option in get_args(kind) for inner in get_args(option)))
        schema = next(option for option in options if isinstance(option, type) and issubclass(option, Table))
    return [field.alias or name for name, field in schema.model_fields.items()]
