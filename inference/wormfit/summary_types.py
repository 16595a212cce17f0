"""The shape of a run's summary.json, as TypedDicts. Users import these from `wormfit.types`.

`runs/results/summary.py` writes the summary, and `report/` reads it. In JSON a number that is infinite or unknown is
None, which these types do not show.
"""

from typing import Any, NotRequired, TypedDict


class Interval(TypedDict):
    """A median, and the ends of the central 95%. In JSON, a number that is infinite or unknown is None."""

    median: float
    low: float
    high: float


class IntervalSeries(TypedDict):
    """A median and the ends of the central 95% at each point of a curve."""

    median: list[float]
    low: list[float]
    high: list[float]


class PeriodR0(Interval):
    """R0 in one period of a fit in which transmission changes over time."""

    probability_below_1: float


class SiteR0(Interval, total=False):
    """A site's R0. If the site may have no infection, the estimate is `conditional_on` its having some."""

    probability_free: float
    probability_free_error: float  # Monte Carlo
    conditional_on: str


class Diagnostics(TypedDict):
    """The sampler's convergence diagnostics, each at its worst over the unknowns."""

    max_r_hat: float | None
    min_ess_bulk: float
    min_ess_tail: float
    divergences: int
    tail_ess_of_r0: float


class StoredSampler(TypedDict):
    """The settings of the NUTS run whose draws were kept. `draws` and `tune` are per chain."""

    draws: int
    tune: int
    chains: int
    target_accept: float


class StoredSolver(TypedDict):
    """The solver that a fit used and, if it followed time, its worst error against a far more accurate one."""

    method: str
    failed_draws: int
    stiff: NotRequired[bool]
    fixed_step: NotRequired[bool]
    longest_step: NotRequired[float]
    checked_draws: NotRequired[int]
    max_relative_error: NotRequired[float]
    max_log_likelihood_error: NotRequired[float]


class Forecast(TypedDict):
    """One forecaster's forecast of one row, in the row's own units, and its scores. Only a baseline has a `spread`."""

    crps: float
    log_score: float  # the log predictive density, so higher is better
    coverage_50: bool
    coverage_95: bool
    quantiles: dict[str, float]  # by level, such as "0.025"
    mean: NotRequired[float]
    spread: NotRequired[float]
    earlier_errors: NotRequired[int]


class ForecastRow(TypedDict):
    """A row that a fit did not see, and its forecasts. A time is an ISO date or a model time."""

    origin: str | float
    site: str
    target: str  # the kind of row, and what it observes
    start: str | float
    end: str | float
    observed: float
    examined: int | None
    model: Forecast
    last: Forecast | None
    trend: Forecast | None
    converged: NotRequired[bool]  # of the origin's fit, in a backtest


class MeanScores(TypedDict):
    """One forecaster's scores, as means over rows."""

    crps: float | None
    log_score: float | None
    coverage_50: float | None
    coverage_95: float | None


class ForecastScores(TypedDict):
    """The mean scores of the model and of the two baselines, over the same rows."""

    model: MeanScores
    last: MeanScores
    trend: MeanScores


class ForecastComparison(TypedDict):
    """The model against the baselines, over the `compared` rows that have both."""

    scores: ForecastScores
    scores_by_target: dict[str, ForecastScores]
    compared: int
    beats_baselines: bool | None  # by the CRPS; None if there are no baselines, or a fit is unsound
    verdict: str


class HeldOut(TypedDict):
    """How many rows were held out, how many lay in their 95% predictive intervals, and their summed log score.

    The other keys are those of `ForecastComparison`, and the scored rows. Runs of earlier releases lack them.
    """

    rows: int
    covered: int
    log_score: float
    scores: NotRequired[ForecastScores]
    scores_by_target: NotRequired[dict[str, ForecastScores]]
    compared: NotRequired[int]
    beats_baselines: NotRequired[bool | None]
    verdict: NotRequired[str]
    forecasts: NotRequired[list[ForecastRow]]


class StoredFinding(TypedDict):
    """One thing that is said of a result. Programs should test its `code`, since its `message` may be reworded."""

    code: str
    severity: str
    site: str
    values: dict[str, Any]  # their keys depend on the code
    message: str


class StoredPowerScaling(TypedDict):
    """How far R0's posterior moves when the priors or the likelihood are given more or less weight."""

    priors: float
    likelihood: float
    by_prior: dict[str, float]
    R0_shift: NotRequired[float]


class StoredPredictiveCheck(TypedDict):
    """Each row's predictive p-value, and the numbers, from 1, of the rows that the model does not explain."""

    p_values: list[float]
    unexplained_rows: list[int]


class StoredCorrelation(TypedDict):
    """Two unknowns that the data cannot tell apart."""

    parameters: list[str]
    correlation: float


class StoredChecks(TypedDict, total=False):
    """The checks of a converged fit against its data and its priors."""

    narrowing: dict[str, float]  # how much narrower each posterior is than its prior
    learnt: dict[str, bool]
    informed_combinations: dict[str, int]  # the data inform `informed` combinations `of` so many unknowns
    not_identified: list[StoredCorrelation]
    power_scaling: StoredPowerScaling
    posterior_predictive: StoredPredictiveCheck
    prior_predictive: StoredPredictiveCheck
    problems: dict[str, list[str]]  # the warnings of each check


class CovariateCoding(TypedDict, total=False):
    """How a covariate was coded: a category's reference level, or a number's mean and standard deviation."""

    reference: str
    mean: float
    sd: float


class StoredResistance(Interval):
    """A site's reduction test. Its interval is that of the efficacy, and covers `level` in place of 95%."""

    verdict: str
    too_few: NotRequired[str | None]  # what the sample lacks for a verdict
    level: float
    expected: float
    lower_threshold: float


class StoredPresent(Interval):
    """A site's true prevalence, or whichever `measure` the outlook watches, at `as_of`."""

    measure: str
    is_share: bool
    is_mean: bool  # over the last full year
    among: str | None
    as_of: str | None
    when: str | None
    time: float
    goal: float | None
    probability_below_goal: float | None
    probability_falling: NotRequired[float]
    probability_rising: NotRequired[float]


class StoredFixedValues(TypedDict):
    """By site, the percentage change in the fitted R0 for 1% more of each fixed value that was tried."""

    elasticities: dict[str, dict[str, float]]
    untried: list[str]


class StoredCurve(IntervalSeries):
    """What a series of rows, numbered from 1, would show along time or along age."""

    rows: list[int]
    t: NotRequired[list[float]]
    age: NotRequired[list[float]]


class StoredBurden(TypedDict):
    """A site's mean worm burden over time, and the breakpoint below which infection dies out."""

    compartments: list[str]
    breakpoint: Interval
    share_with_breakpoint: float
    t: list[float]
    burden: IntervalSeries


class StoredPublishedSeason(TypedDict):
    """The share of cases that a source reports in some months, and its peak month."""

    months: list[int]
    share: float
    peak: int
    source: str


class StoredSeason(TypedDict):
    """Each calendar month's share of the fitted cases, and the `share` in the months of any published season."""

    by_month: list[Interval]
    peak: int
    published: NotRequired[StoredPublishedSeason]
    share: NotRequired[Interval]


class StoredPublishedSite(Interval):
    """A site's fitted share, and whether a published count of positives is within the 95% interval that it predicts."""

    predicted_low: int
    predicted_high: int
    agrees: bool
    as_of: str | None  # None for a settled fit
    is_mean: bool  # over a year


class StoredPublished(TypedDict):
    """A published figure that was not fitted. `low` and `high` are the exact 95% confidence interval of its share."""

    measure: str
    meaning: str
    source: str
    note: str
    positive: int
    examined: int
    share: float
    low: float
    high: float
    fitted: dict[str, StoredPublishedSite]  # by site


class PlannedSite(TypedDict):
    """The scenario that a plan gives one site. A site with no answer has only its name and its `doubts`."""

    site: str
    scenario: str | None
    action: str | None
    as_of: str | None
    first_round: str | None
    rounds_mean: float | None
    probability_target: float | None
    reaches_goal: bool | None
    can_reach_goal: bool | None  # under any of its scenarios
    rebounding: bool | None
    withdraws_treatment: bool | None
    least_importation: float | None
    hosts: float | None
    cost_mean: float | None
    cost_low: float | None
    cost_high: float | None
    currency: str | None
    note: str
    doubts: str


class Summary(TypedDict, total=False):
    """summary.json. A key is there when it applies to the run. Mappings are by site unless they say otherwise."""

    format: int
    title: str
    converged: bool
    prior_only: bool
    regime: str
    provisional: list[str]
    # The findings: whole in `codes`, and as sentences by severity in the others.
    codes: list[StoredFinding]
    warnings: list[str]
    untrusted: list[str]
    findings: list[str]
    caveats: list[str]
    notes: list[str]
    # The estimates.
    R0: dict[str, SiteR0]
    no_R0: str
    R0_averaged: dict[str, Interval]
    R0_final: dict[str, Interval]
    R0_by_period: dict[str, dict[str, PeriodR0]]  # by site, and then by period in order of time
    R0_controlled: dict[str, Interval]
    areas: list[dict[str, Any]]  # the rows of `wormfit.map_areas`
    R0_to_persist: dict[str, Interval]
    R0_new_site: Interval
    by_host: dict[str, dict[str, Interval]]
    by_level: dict[str, dict[str, Interval]]
    probability_above_1: dict[str, dict[str, float]]  # by form of R0, and then by site
    probability_above_1_error: dict[str, dict[str, float]]
    probability_free: dict[str, float]
    parameters: dict[str, Interval]  # by name
    derived: dict[str, Interval]  # by name
    resistance: dict[str, StoredResistance]
    curves: list[StoredCurve]
    breakpoint: dict[str, StoredBurden]
    season: StoredSeason
    published: list[StoredPublished]
    # The effects, by the quantity that each formula is for.
    formulas: dict[str, dict[str, str]]
    effects: dict[str, dict[str, Interval]]
    ratios: dict[str, dict[str, Interval]]
    by_group: dict[str, dict[str, dict[str, Interval]]]
    covariates: dict[str, CovariateCoding]  # by name
    # The outlook. The columns of a row of scenarios or rounds depend on the model and the study.
    present: dict[str, StoredPresent]
    further_rounds: list[dict[str, Any]]
    scenarios: list[dict[str, Any]]
    plan: list[PlannedSite]
    # The checks and the sensitivity analysis.
    diagnostics: Diagnostics
    checks: StoredChecks
    second_routes: dict[str, list[str]]  # the `doubts` of the cross-checks
    held_out: HeldOut
    fixed_values: StoredFixedValues
    elasticities: dict[str, dict[str, dict[str, Interval]]]  # by form of R0, site and parameter
    sensitivity_codes: list[StoredFinding]
    sensitivity_notes: list[str]
    # How the run was made.
    reading: list[str]
    seed: int
    sampler: StoredSampler
    solver: StoredSolver
    seconds: dict[str, float]  # by stage
    versions: dict[str, str]  # by library
