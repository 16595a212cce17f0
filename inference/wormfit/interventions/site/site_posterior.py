"""`SitePosterior`: one site's draws, with its model, calendar and rounds, ready to be followed into the future.

Every question is answered from one of these at a time. `building.py` makes them from a model or from a fit.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from wormfit.dynamics import evaluate
from wormfit.dynamics.engine.status import Status
from wormfit.dynamics.failures import why_unsolved
from wormfit.dynamics.solvers import step_functions
from wormfit.dynamics.system import system_of
from wormfit.dynamics.unsolved import count_unsolved
from wormfit.errors import SolveError
from wormfit.findings.finding import Finding
from wormfit.interventions.site.today import AsOf, place_on_clock
from wormfit.observations.row import DEFAULT_SITE
from wormfit.regimes import TRAJECTORY, Regime
from wormfit.spec.events import attendance, round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model
from wormfit.spec.model_file import with_attendance
from wormfit.spec.times import Clock

ParameterDraws: TypeAlias = Mapping[str, Float[np.ndarray, " draws"]]  # by the parameter's name
States: TypeAlias = Float[np.ndarray, "draws state"]  # each draw's compartments, packed as the solvers take them


@dataclass(frozen=True, eq=False)
class SitePosterior:
    """One site under its posterior, or a model at its listed values. All times are in model time.

    A parameter that a formula changes over time has its value at `r0_time` among the `points`, which serve any question
    that holds time still. Whatever follows the site through time uses `points_over_time`.

    An area has several consecutive points in each draw, one for each of its representative villages. Each is solved as
    a draw is, but the measures that `solve` and `measure_in` give at all of them are the mean over the villages. So a
    question needs to treat an area differently only where it counts the draws, or chooses among them by position.
    """

    model: Model
    points: ParameterDraws  # the fitted parameters; empty for a model, which counts as one draw
    clock: Clock
    name: str = ""  # empty for a model
    regime: Regime = TRAJECTORY
    as_of: float = 0.0  # the time from which questions look ahead
    now: float = 0.0  # where the future begins: `as_of`, or an instant later if a past round falls exactly then
    is_as_of_stated: bool = False  # whether the user gave `as_of`
    r0_time: float = 0.0  # R0 takes the model's dated changes as they stand at this time
    rounds: tuple[Round, ...] = ()  # those of the history, and those that the model or the study lists
    has_history: bool = False
    test: ParameterDraws = field(default_factory=dict)  # any sensitivity, specificity and clustering of its surveys
    villages: int | None = None  # the number that were surveyed, if it is known
    changing: Mapping[str, np.ndarray] = field(default_factory=dict)  # step functions, as points carry them
    size: float | None = None  # the number of hosts in its site values, until `sizes.with_site_size` has applied that
    shares_size_with: tuple[str, ...] = ()  # the parts of one surveyed site, if this is one and they have one size
    has_counted_rows: bool = False  # whether it was fitted to numbers of individuals, which depend on its size
    rescaled: Mapping[str, str] = field(default_factory=dict)  # by counted compartment: the name of its size's factor
    village_shares: tuple[float, ...] = (1.0,)  # of an area's hosts, for which each of a draw's points stands
    assumptions: tuple[Finding, ...] = ()  # that were made in building it, and hold for every answer

    def load(self) -> "SitePosterior":
        """Return this site. A site in memory serves as its own `SiteSource`."""
        return self

    @property
    def draw_count(self) -> int:
        """The number of draws, counting each of an area's villages as one."""
        return evaluate.count(self.points)

    @property
    def is_area(self) -> bool:
        """Whether each draw has several villages."""
        return len(self.village_shares) > 1

    @property
    def as_villages(self) -> "SitePosterior":
        """The site with each village as a draw of its own, whose measures are not averaged."""
        return replace(self, village_shares=(1.0,))

    def points_of(self, draws: Int[np.ndarray, " chosen"]) -> Int[np.ndarray, " points"]:
        """Return the indices of all the villages' points in some draws."""
        count = len(self.village_shares)
        return (count * draws[:, None] + np.arange(count)).ravel()

    def by_village(self, values: Shaped[np.ndarray, " points"]) -> Shaped[np.ndarray, "draws villages"]:
        """Return a value for each point, with a row for each draw."""
        return values.reshape(-1, len(self.village_shares))

    def once_per_draw(self, values: Shaped[np.ndarray, "points ..."]) -> Shaped[np.ndarray, "draws ..."]:
        """Return values that are the same at all the villages of a draw, without the repeats."""
        return values[:: len(self.village_shares)]

    def over_villages(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Replace the value at each point, along one axis, by the mean over the villages of its draw."""
        if not self.is_area:
            return values
        count, points_last = len(self.village_shares), np.moveaxis(values, axis, -1)
        means = points_last.reshape(*points_last.shape[:-1], values.shape[axis] // count, count) @ self.village_shares
        return np.moveaxis(means.repeat(count, axis=-1), -1, axis)

    @property
    def points_over_time(self) -> dict[str, np.ndarray]:
        """The points, with the step function of each parameter that changes."""
        return {**self.points, **self.changing}

    @property
    def is_model(self) -> bool:
        """Whether this is a model at its listed values, rather than a fitted site."""
        return not self.name

    @property
    def freeze_time(self) -> float | None:
        """The time at which solves hold dated changes, as a settled fit did; None if they happen on their dates."""
        return self.regime.frozen

    @property
    def real_rounds(self) -> tuple[Round, ...]:
        """The rounds that do something, unlike one that is recorded with no coverage."""
        return round_values.effective_rounds(self.model, self.rounds, self.points)

    @property
    def as_of_in_words(self) -> str:
        """`as_of` as a date, or as a model time if there is no calendar."""
        return self.clock.end_in_words(self.as_of)

    @property
    def label(self) -> str:
        """The name that messages use. It is empty for a model, and for a survey that names no sites."""
        return "" if self.name == DEFAULT_SITE else self.name

    def looking_ahead_from(self, as_of: AsOf) -> "SitePosterior":
        """Return the site with this date as the one from which questions look ahead."""
        clock, time, now = place_on_clock(as_of, self.clock, self.rounds, self.regime.is_settled)
        site = replace(self, clock=clock, as_of=time, now=now, is_as_of_stated=as_of.stated is not None)
        if not self.changing:
            return site
        present = max(self.r0_time, time)  # a walk is carried on from the last survey
        return replace(site, r0_time=present, points=step_functions.at(self.points_over_time, present))

    def with_points(self, points: ParameterDraws) -> "SitePosterior":
        """Return the site with other values of its parameters, and with any step functions that those carry."""
        changing = step_functions.among(points) or self.changing
        return replace(self, points=step_functions.without(points), changing=changing)

    def with_attendance_groups(self, parameters: Iterable[str]) -> "SitePosterior":
        """Return the site with its hosts divided into groups, if any of these parameters is one of attendance."""
        return replace(self, model=with_attendance(self.model, parameters))

    def select(self, draws: Shaped[np.ndarray, " chosen"] | Sequence[int]) -> "SitePosterior":
        """Return the site with only these draws, given as indices or as a mask."""
        return replace(
            self.with_points(evaluate.subset(self.points_over_time, draws)), test=evaluate.subset(self.test, draws)
        )

    def thin(self, most: int) -> "SitePosterior":
        """Return the site with at most this many of its draws, evenly spaced."""
        return self.select(self.points_of(evaluate.evenly(self.draw_count // len(self.village_shares), most)))

    def points_including(self, parameters: Iterable[str]) -> dict[str, Float[np.ndarray, " draws"]]:
        """Return the points, with the listed value in every draw for each of these parameters that was not fitted."""
        return {name: np.full(self.draw_count, self.model.values[name]) for name in parameters} | dict(self.points)

    def last_campaign(self, event: str, time: float) -> list[round_values.SingleRound]:
        """Return the parts of an event's last campaign before `time`, whose values further rounds copy."""
        return round_values.campaign_in_force(self.model, self.real_rounds, event, time)

    def solve(
        self,
        times: Float[np.ndarray, "*draws times"],
        start: States,
        tallies: tuple[Measure, ...] = (),
        *,
        rounds: Sequence[Round] | None = None,
        keep: Int[np.ndarray, " kept"] | Sequence[int] = (),
        switches: evaluate.RoundsGiven | None = None,
        with_totals: bool = True,
    ) -> evaluate.CheckedPaths:
        """Follow each draw from its `start` at the first of the times, and record the `tallies` at all of them.

        The rounds are the site's unless others are given. `switches` turns some of them off in some draws. `keep`
        has the indices of any times at which the state is wanted, besides the last. Without `with_totals`, only the
        values of the tallies may be used.
        """
        paths = evaluate.checked_paths(
            self.model,
            self.points_over_time,
            times,
            start,
            tallies=tallies,
            frozen=self.freeze_time,
            keep=keep,
            rounds=self.rounds if rounds is None else rounds,
            given=switches,
            with_totals=with_totals,
        )
        return paths._replace(values=self.over_villages(paths.values, 1), totals=self.over_villages(paths.totals, 1))

    def state_at(self, time: float, tallies: tuple[Measure, ...] = ()) -> States:
        """Return each draw's state at a time, reached through the site's own rounds.

        Give the `tallies` of a solve without totals that is to follow, and the two compile once.
        """
        states = self.regime.first_states(self.model, step_functions.at(self.points_over_time, 0.0))
        duration = float(self.regime.wrapped(time, self.model)[1])
        if duration:
            states = self.as_villages.solve(np.array([0.0, duration]), states, tallies, with_totals=False).end
        network = system_of(self.model, self.points).network
        floors = np.array([self.model.floor(name) for name in network.compartments])
        return np.maximum(states, floors[network.owner])

    def measure_in(
        self, states: States, time: float, measures: tuple[Measure, ...]
    ) -> Float[np.ndarray, "measures draws"]:
        """Return some measures in each draw's state at one time. A measure of flows is given as a rate."""
        values = evaluate.measures_in(self.model, self.points_over_time, states, time, measures, self.freeze_time)
        return self.over_villages(values).T

    def amounts_in(self, states: Float[np.ndarray, "*draws state"]) -> dict[str, Float[np.ndarray, "*draws"]]:
        """Return each compartment's amount in some packed states."""
        network = system_of(self.model, self.points).network
        amounts = np.add.reduceat(states, network.first, axis=-1) if network.links else states
        return dict(zip(network.compartments, np.moveaxis(amounts, -1, 0), strict=True))

    def report_failures(
        self, failed: Bool[np.ndarray, " draws"], context: str, cause: Callable[[int], str]
    ) -> list[Finding]:
        """Return a finding about the draws that `failed`, if any did. `cause` explains one draw's failure."""
        finding = count_unsolved(
            self.once_per_draw(failed), context, lambda draw: cause(draw * len(self.village_shares))
        )
        return [finding.at(self.label)] if finding else []

    def report_missing(self, values: Float[np.ndarray, "draws ..."], quantity: str) -> list[Finding]:
        """Return a finding about the draws whose `quantity` is NaN, if any is. Raise SolveError if all are."""

        def cause(draw: int) -> str:
            if not np.isfinite(self.select([draw]).state_at(self.now)).all():
                return self.explain_failure(draw, ())
            parameters = ", ".join(f"{name} = {column[draw]:.4g}" for name, column in self.points.items())
            return f"{quantity} could not be computed" + (f" with {parameters}" if parameters else "")

        failed = np.isnan(values).reshape(len(values), -1).any(axis=1)
        findings = self.report_failures(failed, "", cause)
        if failed.all():
            raise SolveError(f"{self.model.name}: {findings[0]}")
        return findings

    def explain_failure(
        self,
        draw: int,
        tallies: tuple[Measure, ...],
        until: float | None = None,
        start: tuple[float, Float[np.ndarray, " state"]] | None = None,
        status: Status | None = None,
    ) -> str:
        """Name the cause of one draw's failure on its way to `until`, from t = 0 or from a `start` time and state."""
        model, points = self.model, evaluate.subset(self.points, [draw])
        first_time, state = start or (0.0, self.select([draw]).state_at(0.0)[0])
        span = first_time, max(self.now if until is None else until, first_time)
        for series in self.rounds:
            if not len(series.instants(*span)):
                continue
            if np.any(
                attendance.are_impossible(model, series.event, round_values.resolve_values(model, series, points))
            ):
                return "never_treated leaves fewer hosts than a round's coverage needs"
        parameters = {name: float(values[0]) for name, values in points.items() if name in model.parameters}
        return why_unsolved(model, parameters, state, span, self.rounds, tallies, self.freeze_time, status)
