"""The shapes of the dicts that wormfit takes and gives. At run time they are plain dicts.

There are three groups: keywords for reading a table, the results of the public functions, and models and studies
written in Python. The shape of a run's summary is defined in `summary_types.py`, and can be imported from here.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NotRequired, TypedDict

from wormfit.summary_types import CovariateCoding as CovariateCoding
from wormfit.summary_types import Diagnostics as Diagnostics
from wormfit.summary_types import Forecast as Forecast
from wormfit.summary_types import ForecastComparison as ForecastComparison
from wormfit.summary_types import ForecastRow as ForecastRow
from wormfit.summary_types import ForecastScores as ForecastScores
from wormfit.summary_types import HeldOut as HeldOut
from wormfit.summary_types import Interval as Interval
from wormfit.summary_types import IntervalSeries as IntervalSeries
from wormfit.summary_types import MeanScores as MeanScores
from wormfit.summary_types import PlannedSite as PlannedSite
from wormfit.summary_types import SiteR0 as SiteR0
from wormfit.summary_types import StoredBurden as StoredBurden
from wormfit.summary_types import StoredChecks as StoredChecks
from wormfit.summary_types import StoredCorrelation as StoredCorrelation
from wormfit.summary_types import StoredCurve as StoredCurve
from wormfit.summary_types import StoredFinding as StoredFinding
from wormfit.summary_types import StoredFixedValues as StoredFixedValues
from wormfit.summary_types import StoredPowerScaling as StoredPowerScaling
from wormfit.summary_types import StoredPredictiveCheck as StoredPredictiveCheck
from wormfit.summary_types import StoredPresent as StoredPresent
from wormfit.summary_types import StoredPublished as StoredPublished
from wormfit.summary_types import StoredPublishedSeason as StoredPublishedSeason
from wormfit.summary_types import StoredPublishedSite as StoredPublishedSite
from wormfit.summary_types import StoredResistance as StoredResistance
from wormfit.summary_types import StoredSampler as StoredSampler
from wormfit.summary_types import StoredSeason as StoredSeason
from wormfit.summary_types import StoredSolver as StoredSolver
from wormfit.summary_types import Summary as Summary

JsonValue = bool | int | float | str | Sequence["JsonValue"] | Mapping[str, "JsonValue"] | None
Tables = Mapping[str, Mapping[str, Any]]  # a TOML table of tables, by name


class Reading(TypedDict, total=False):
    """How to read a table, where it does not say. `wormfit.check` describes each."""

    sheet: str | None
    columns: Mapping[str, str | Sequence[str]]
    encoding: str | None
    decimal: str | None
    date_order: str | None
    where: Mapping[str, Any]
    ignore: Sequence[str]
    interval: str | None
    multiplier: float | None
    assume: Mapping[str, str]


class SurveyReading(Reading, total=False):
    """How to read a survey. `by` names a column whose values stand as the sites."""

    by: str | None


class HistoryReading(TypedDict, total=False):
    """How to read a history. Each key is that of `Reading`, with a prefix."""

    history_sheet: str | None
    history_columns: Mapping[str, str]
    history_encoding: str | None
    history_decimal: str | None
    history_date_order: str | None
    history_where: Mapping[str, Any]
    history_ignore: Sequence[str]
    history_interval: str | None
    history_assume: Mapping[str, str]


class SiteValuesReading(TypedDict, total=False):
    """How to read a table of site values. Each key is that of `Reading`, with a prefix."""

    site_values_sheet: str | None
    site_values_columns: Mapping[str, str]
    site_values_encoding: str | None
    site_values_decimal: str | None
    site_values_where: Mapping[str, Any]
    site_values_ignore: Sequence[str]
    site_values_assume: Mapping[str, str]


class FitReading(SurveyReading, HistoryReading, SiteValuesReading, total=False):
    """The keywords with which `wormfit.fit` reads its tables."""


class BatchReading(Reading, HistoryReading, SiteValuesReading, total=False):
    """The keywords with which `wormfit.batch` reads its tables."""


class Available(TypedDict):
    """What is bundled with wormfit: a description of each item, by its name."""

    models: dict[str, str]
    surveys: dict[str, str]
    studies: dict[str, str]
    papers: dict[str, str]


class ReproductionNumbers(TypedDict):
    """A model's R0 under each convention, and its parts. `wormfit.r0` returns this."""

    R0: float
    R0_averaged: float
    R0_per_generation: float
    R0_published: float
    R0_controlled: NotRequired[float | None]
    R0_to_persist: NotRequired[float | None]
    by_host: dict[str, float]
    by_level: NotRequired[dict[str, float]]
    R0_by_type: dict[str, float | None]


class State(TypedDict):
    """The amount in each compartment."""

    state: dict[str, float]


class SettledState(State):
    """An equilibrium with its eigenvalues, or a seasonal cycle with its Floquet multipliers."""

    stable: bool
    eigenvalues: NotRequired[list[list[float]]]
    multipliers: NotRequired[list[list[float]]]
    cycle: NotRequired[dict[str, list[float]]]


class Equilibria(TypedDict):
    """The long-term states of a model. `wormfit.equilibrium` returns this."""

    disease_free: SettledState | None
    endemic: SettledState | None
    breakpoint: State | None
    R0: float | None
    R0_to_persist: float | None
    no_R0: NotRequired[str]
    check: NotRequired[dict[str, Any]]


class Threshold(TypedDict):
    """The value of a control at which a model's R0 is 1, and that at which infection is eliminated."""

    value: float | None
    elimination: float | None
    crossings: list[float]
    R0: float
    R0_range: list[float]
    control_needed: bool
    reason: NotRequired[str]


class SiteThreshold(Interval):
    """The threshold of a control at one site of a run or a batch, as an interval over its draws."""

    elimination: Interval
    probability_attainable: float
    probability_attainable_error: float
    probability_not_needed: float
    probability_not_needed_error: float
    converged: NotRequired[bool]  # these two are for a site of a batch
    doubts: NotRequired[str]


class Total(Interval):
    """A sum over sites. Its `mean` is the sum of theirs, and `together` its interval if they all erred together."""

    mean: float
    together: list[float]


class Spending(TypedDict):
    """What one budget buys."""

    budget: float
    cost: float
    unspent: float
    hosts_at_goal: float


class Allocation(Spending):
    """The best use of a budget across sites, and what other `budgets` would buy."""

    as_of: str
    currency: str
    cost_low: float
    cost_high: float
    plan: list[PlannedSite]
    budgets: list[Spending]


class Extinction(TypedDict):
    """The chance that an introduced infection dies out."""

    probability: float
    probability_error: NotRequired[float]
    by_month: NotRequired[list[float]]
    sites: NotRequired[dict[str, dict[str, Any]]]


class Subset(TypedDict):
    """The least cost that can be reached with only some of the controls."""

    controls: list[str]
    cost: float
    converged: bool
    iterations: int


class OptimalControl(TypedDict):
    """The schedule of controls with the least cost. `wormfit.optimize` returns this."""

    cost: float
    cost_without_control: float
    converged: bool
    t: list[float]
    controls: dict[str, list[float]]
    pontryagin: dict[str, float]
    subsets: list[Subset]
    draws: NotRequired[int]
    cost_over_draws: NotRequired[Interval]


class RankTest(TypedDict):
    """Whether a quantity's ranks in simulation-based calibration are uniform, and how often its interval held it."""

    p_value: float
    coverage: float


class Calibration(TypedDict):
    """The outcome of simulation-based calibration. `wormfit.calibrate` returns this."""

    passed: bool
    replicates: int
    not_converged: int
    failed: int
    not_uniform: list[str]
    log_likelihood: RankTest
    parameters: dict[str, RankTest]


class BacktestOrigin(TypedDict):
    """One origin of a backtest, with how many rows it predicted and how many it left out for each reason."""

    origin: str | float
    status: str  # "converged", "not converged", "failed" or "skipped"
    problems: list[str]
    rows: int
    straddling: int  # rows that lie only partly within its window
    unforeseen: int  # rows that nothing before it could predict, such as those of a new site


class Backtest(ForecastComparison):
    """The forecasts and scores of a backtest. `wormfit.backtest` returns this."""

    rows: list[ForecastRow]
    converged: bool  # whether every origin that was fitted is sound
    origins: list[BacktestOrigin]
    ahead: str
    every: str
    cycle: str
    findings: list[StoredFinding]


class JudgedClaim(TypedDict):
    """One claim of a paper. `expected` and `shown` are its published and computed values in words."""

    section: str
    claim: str
    published: float | None
    expected: str
    computed: float | None
    shown: str
    holds: bool


class Reproduced(TypedDict):
    """The content of claims.json. `wormfit.reproduce` returns this."""

    format: int
    title: str
    taken: list[str]
    claims: list[JudgedClaim]


class ModelDict(TypedDict, total=False):
    """A model from Python. docs/files.md describes each key.

    An array, a Series or a DataFrame may stand for the `value` of a parameter by level, or for an input.
    """

    format: int
    extends: str
    title: str
    description: str
    sources: Sequence[str]
    errata: Sequence[str]
    caveats: Sequence[str]
    time_unit: str
    period: float | str
    published_root: float
    origin: Any
    strata: Tables
    populations: Tables
    parameters: Mapping[str, Any]
    derived: Mapping[str, float | str]
    flows: Sequence[Mapping[str, Any]]
    initial: Mapping[str, Any]
    stages: Mapping[str, float | str]
    measures: Tables
    events: Tables
    rounds: Sequence[Mapping[str, Any]]
    attendance: Mapping[str, Any]
    inputs: Mapping[str, Any]
    fit: Mapping[str, Any]
    control: Mapping[str, Any]
    resistance: Mapping[str, float | str]
    scenarios: Tables


class StudyDict(TypedDict, total=False):
    """A study from Python. Its `model` may be a dict or a loaded model, and any of its tables a DataFrame."""

    format: int
    title: str
    model: Any
    surveys: Sequence[Any]
    history: Any
    site_values: Any
    areas: Any
    history_elsewhere: Any  # only in the study that a run or a batch stores
    regime: str
    start: str
    origin: Any
    hold_out: Any
    effects: Mapping[str, str]
    pooling: str
    by_site: Sequence[str]
    prior_free: float
    set: Mapping[str, float | str]
    priors: Tables
    strata: Tables
    populations: Tables
    parameters: Mapping[str, Any]
    initial: Mapping[str, Any]
    events: Tables
    rounds: Sequence[Mapping[str, Any]]
    attendance: Mapping[str, Any]
    inputs: Mapping[str, Any]
    resistance: Mapping[str, float | str]
    caveats: Sequence[str]
    sampler: Mapping[str, Any]
    published: Sequence[Mapping[str, Any]]
    published_season: Mapping[str, Any]
    scenarios: Tables
    outlook: Mapping[str, Any]
    villages: Mapping[str, int]
    centre_before_crossing: bool
    split_by: list[str]
