"""The shapes of the dicts that wormfit takes and gives. At run time they are plain dicts."""

from collections.abc import Mapping, Sequence
from typing import Any, NotRequired, TypedDict

JsonValue = bool | int | float | str | Sequence["JsonValue"] | Mapping[str, "JsonValue"] | None
Tables = Mapping[str, Mapping[str, Any]]  # by name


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
    by: str | None


class HistoryReading(TypedDict, total=False):
    """The same, for a history."""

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
    """And for site values."""

    site_values_sheet: str | None
    site_values_columns: Mapping[str, str]
    site_values_encoding: str | None
    site_values_decimal: str | None
    site_values_where: Mapping[str, Any]
    site_values_ignore: Sequence[str]
    site_values_assume: Mapping[str, str]


class FitReading(SurveyReading, HistoryReading, SiteValuesReading, total=False):
    pass


class BatchReading(Reading, HistoryReading, SiteValuesReading, total=False):
    pass


class Interval(TypedDict):
    """A median, and the ends of the central 95%. In JSON, a number that is infinite or unknown is None."""

    median: float
    low: float
    high: float


class SiteR0(Interval, total=False):
    probability_free: float
    probability_free_error: float
    conditional_on: str


class Diagnostics(TypedDict):
    max_r_hat: float | None
    min_ess_bulk: float
    min_ess_tail: float
    divergences: int
    tail_ess_of_r0: float


class HeldOut(TypedDict):
    rows: int
    covered: int
    log_score: float


class StoredFinding(TypedDict):
    """One thing that is said of a result. Programs should test its `code`, since its `message` may be reworded."""

    code: str
    severity: str
    site: str
    values: dict[str, Any]
    message: str


class Summary(TypedDict, total=False):
    """summary.json. A key is there when it applies to the run."""

    format: int
    title: str
    converged: bool
    prior_only: bool
    regime: str
    seed: int
    warnings: list[str]
    findings: list[str]
    caveats: list[str]
    notes: list[str]
    codes: list[StoredFinding]
    sensitivity_codes: list[StoredFinding]
    reading: list[str]
    provisional: list[str]
    sensitivity_notes: list[str]
    R0: dict[str, SiteR0]
    no_R0: str
    R0_averaged: dict[str, Interval]
    R0_final: dict[str, Interval]
    R0_controlled: dict[str, Interval]
    R0_to_persist: dict[str, Interval]
    R0_new_site: Interval
    by_host: dict[str, dict[str, Interval]]
    by_level: dict[str, dict[str, Interval]]
    formulas: dict[str, dict[str, str]]
    effects: dict[str, dict[str, Interval]]
    ratios: dict[str, dict[str, Interval]]
    by_group: dict[str, dict[str, dict[str, Interval]]]
    covariates: dict[str, dict[str, Any]]
    probability_above_1: dict[str, dict[str, float]]
    probability_above_1_error: dict[str, dict[str, float]]
    probability_free: dict[str, float]
    parameters: dict[str, Interval]
    derived: dict[str, Interval]
    elasticities: dict[str, dict[str, dict[str, Interval]]]
    diagnostics: Diagnostics
    held_out: HeldOut
    resistance: dict[str, dict[str, Any]]
    scenarios: list[dict[str, Any]]
    plan: list["PlannedSite"]
    untrusted: list[str]
    present: dict[str, dict[str, Any]]
    fixed_values: dict[str, Any]
    further_rounds: list[dict[str, Any]]
    curves: list[dict[str, Any]]
    breakpoint: dict[str, dict[str, Any]]
    season: dict[str, Any]
    checks: dict[str, Any]
    second_routes: dict[str, list[str]]
    sampler: dict[str, Any]
    solver: dict[str, Any]
    seconds: dict[str, float]
    versions: dict[str, str]


class Available(TypedDict):
    models: dict[str, str]
    surveys: dict[str, str]
    studies: dict[str, str]
    papers: dict[str, str]


class ReproductionNumbers(TypedDict):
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
    state: dict[str, float]


class SettledState(State):
    stable: bool
    eigenvalues: NotRequired[list[list[float]]]
    multipliers: NotRequired[list[list[float]]]
    cycle: NotRequired[dict[str, list[float]]]


class Equilibria(TypedDict):
    disease_free: SettledState | None
    endemic: SettledState | None
    breakpoint: State | None
    R0: float | None
    R0_to_persist: float | None
    no_R0: NotRequired[str]
    check: NotRequired[dict[str, Any]]


class Threshold(TypedDict):
    """Of a model."""

    value: float | None
    elimination: float | None
    crossings: list[float]
    R0: float
    R0_range: list[float]
    control_needed: bool
    reason: NotRequired[str]


class SiteThreshold(Interval):
    """Of one site of a run."""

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


class PlannedSite(TypedDict):
    """The scenario that a plan gives one site. A site with no answer has only its name and its `doubts`."""

    site: str
    scenario: str | None
    as_of: str | None
    first_round: str | None
    rounds_mean: float | None
    probability_target: float | None
    reaches_goal: bool | None
    can_reach_goal: bool | None  # under any of its scenarios
    rebounding: bool | None
    withdraws_treatment: bool | None
    hosts: float | None
    cost_mean: float | None
    cost_low: float | None
    cost_high: float | None
    currency: str | None
    note: str
    doubts: str


class Spending(TypedDict):
    budget: float
    cost: float
    unspent: float
    hosts_at_goal: float


class Allocation(Spending):
    as_of: str
    currency: str
    cost_low: float
    cost_high: float
    plan: list[PlannedSite]
    budgets: list[Spending]


class Extinction(TypedDict):
    probability: float
    probability_error: NotRequired[float]
    by_month: NotRequired[list[float]]
    sites: NotRequired[dict[str, dict[str, Any]]]


class Subset(TypedDict):
    controls: list[str]
    cost: float
    converged: bool
    iterations: int


class OptimalControl(TypedDict):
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
    p_value: float
    coverage: float


class Calibration(TypedDict):
    passed: bool
    replicates: int
    not_converged: int
    failed: int
    not_uniform: list[str]
    log_likelihood: RankTest
    parameters: dict[str, RankTest]


class Reproduced(TypedDict):
    format: int
    title: str
    taken: Any
    claims: list[dict[str, Any]]


class ModelDict(TypedDict, total=False):
    """A model from Python. docs/files.md describes each key. An array, a Series or a DataFrame may stand for the
    `value` of a parameter by level, or for an input."""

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
    published_season: Mapping[str, Any]
    scenarios: Tables
    outlook: Mapping[str, Any]
    villages: Mapping[str, int]
    centre_before_crossing: bool
