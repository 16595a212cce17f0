"""Where an intervention starts from: a model at its listed values, or one site of a run under its posterior."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wormfit.bayes.model.draws import Draws, at_site, with_known
from wormfit.bayes.model.problem import Problem
from wormfit.dynamics import evaluate
from wormfit.dynamics.failures import why_unsolved
from wormfit.dynamics.system import system_of
from wormfit.dynamics.unsolved import count_unsolved
from wormfit.errors import SolveError
from wormfit.findings.finding import Finding
from wormfit.interventions import today
from wormfit.interventions.today import AsOf
from wormfit.observations.row import DEFAULT_SITE
from wormfit.regimes import TRAJECTORY, Regime
from wormfit.spec.events import attendance, round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.expressions import algebra
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model
from wormfit.spec.model_file import with_attendance
from wormfit.spec.times import Clock


@dataclass
class Answer:
    """To a question about one setting. A row with an `error` is not to be used, though the others may be."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)  # if any is untrusted, none of the rows may be used
    row_errors: list[Finding] = field(default_factory=list)  # behind the `error` of single rows

    @property
    def doubts(self) -> list[Finding]:
        """The reasons not to use any of the rows."""
        return [each for each in self.findings if each.is_untrusted]

    @property
    def all_findings(self) -> list[Finding]:
        return [*self.findings, *self.row_errors]

    def add_unsolved(self, failed: np.ndarray, site: str, context: str, cause: Callable[[int], str]) -> None:
        """Record the draws that `failed`, if there are any."""
        if unsolved := count_unsolved(failed, context, cause):
            self.findings.append(unsolved.at(site))


@dataclass(frozen=True, eq=False)
class Setting:
    model: Model
    points: Mapping[str, np.ndarray]  # the draws of the fitted parameters; none for a model alone
    clock: Clock
    site: str = ""
    regime: Regime = TRAJECTORY
    as_of: float = 0.0  # the time from which it looks ahead
    now: float = 0.0  # where the future begins: `as_of`, or an instant later if a past round falls exactly then
    is_as_of_stated: bool = False
    frozen: float = 0.0  # dated changes count as they stand at this time
    rounds: tuple[Round, ...] = ()  # in model time
    has_history: bool = False
    test: Mapping[str, np.ndarray] = field(default_factory=dict)  # the study's sensitivity and so on, by draw
    villages: int | None = None  # the number that were surveyed, if it is known
    size: float | None = None  # of its hosts, where its site values give that and the model is not yet rescaled to it
    shares_size_with: tuple[str, ...] = ()  # the parts of one surveyed site, if it is one and they have one size
    has_counted_rows: bool = False  # whether it was fitted to numbers of individuals, which depend on its size
    rescaled: Mapping[str, str] = field(default_factory=dict)  # counted compartments, each with its factor's name

    @property
    def count(self) -> int:
        return evaluate.count(self.points)

    @property
    def is_model(self) -> bool:
        return not self.site

    @property
    def held(self) -> float | None:
        """A settled fit took no account of dated changes, so they stay frozen; otherwise they happen."""
        return self.regime.frozen

    @property
    def real_rounds(self) -> tuple[Round, ...]:
        return round_values.real(self.model, self.rounds, self.points)

    @property
    def as_of_in_words(self) -> str:
        return self.clock.end_in_words(self.as_of)

    @property
    def site_name(self) -> str:
        """Empty for a model, and for a survey that names no sites."""
        return "" if self.site == DEFAULT_SITE else self.site

    @property
    def at_site(self) -> str:
        """The words that end a phrase with the site's name, if it has one."""
        return f" at {self.site_name}" if self.site_name else ""

    def looking_ahead_from(self, as_of: AsOf) -> "Setting":
        clock, time, now = today.at_site(as_of, self.clock, self.rounds, self.regime.is_settled)
        return replace(self, clock=clock, as_of=time, now=now, is_as_of_stated=as_of.stated is not None)

    def in_force(self, event: str, time: float) -> list[round_values.Given]:
        return round_values.in_force(self.model, self.real_rounds, event, time)

    def like_last_campaign(self, series: Round, time: float) -> list[Round]:
        """Return a series for each part of the last campaign before `time`, with that part's values and aim."""
        return round_values.like(self.model, series, [one.round for one in self.in_force(series.event, time)])

    def with_values(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """The points, with the listed value for each of `names` that was not fitted."""
        return {name: np.full(self.count, self.model.values[name]) for name in names} | dict(self.points)

    def with_attendance(self, names: Iterable[str]) -> "Setting":
        return replace(self, model=with_attendance(self.model, names))

    def some(self, count: int, model: Model | None = None) -> "Setting":
        """With fewer draws, and perhaps a finer model."""
        chosen = evaluate.evenly(self.count, count)
        points, test = (evaluate.subset(x, chosen) for x in (self.points, self.test))
        return replace(self, model=model or self.model, points=points, test=test)

    def unsolved(self, values: np.ndarray, quantity: str) -> Answer:
        """Return what must be said of the draws whose `quantity` is NaN. If they all are, there is no answer."""
        failed, answer = np.isnan(values).reshape(len(values), -1).any(axis=1), Answer()

        def cause(draw: int) -> str:
            state = replace(self, points=evaluate.subset(self.points, [draw])).state_at(self.now)
            if not np.isfinite(state).all():
                return self.why_unsolved(draw, ())
            given = ", ".join(f"{name} = {column[draw]:.4g}" for name, column in self.points.items())
            return f"{quantity} could not be computed" + (f" with {given}" if given else "")

        answer.add_unsolved(failed, self.site_name, "", cause)
        if failed.all():
            raise SolveError(f"{self.model.name}: {answer.doubts[0]}")
        return answer

    def why_unsolved(
        self,
        draw: int,
        tallies: tuple[Measure, ...],
        until: float | None = None,
        start: tuple[float, np.ndarray] | None = None,
    ) -> str:
        """Name the cause of one draw's failure on its way to `until`, from t = 0 or from a time and state."""
        model, one = self.model, evaluate.subset(self.points, [draw])
        first, state = start or (0.0, self.regime.first_states(model, one)[0])
        span = first, max(self.now if until is None else until, first)
        if any(len(each.instants(*span)) and self.are_impossible([each], one).any() for each in self.rounds):
            return "never_treated leaves fewer hosts than a round's coverage needs"
        point = {name: float(values[0]) for name, values in one.items() if name in model.parameters}
        return why_unsolved(model, point, state, span, self.rounds, tallies, self.held)

    def are_impossible(self, rounds: Iterable[Round], points: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return whether any of the rounds asks for more coverage than `never_treated` leaves, in each draw."""
        impossible = np.zeros(1, bool)
        for each in rounds:
            values = round_values.settled(self.model, each, points)
            impossible = impossible | attendance.are_impossible(self.model, each.event, values)
        return impossible

    def state_at(self, time: float, tallies: tuple[Measure, ...] = (), saves: int = 2) -> np.ndarray:
        """The packed state of each draw. With the `tallies` and as many `saves` as a solve that is to follow, the two
        share what is compiled."""
        start = self.regime.first_states(self.model, self.points)
        if span := float(self.regime.wrapped(time, self.model)[1]):
            options: dict[str, Any] = {"frozen": self.held, "tolerance": 1e-8, "rounds": self.rounds}
            times = np.linspace(0.0, span, saves)
            start = evaluate.paths(self.model, self.points, times, start=start, tallies=tallies, **options).end
        network = system_of(self.model, self.points).network
        return np.maximum(start, np.array(list(map(self.model.floor, network.compartments)))[network.owner])


def of_model(model: Model, as_of: AsOf | None = None) -> Setting:
    return Setting(model, {}, model.clock, rounds=model.timed_rounds).looking_ahead_from(as_of or AsOf())


def of_run(problem: Problem, draws: Draws, samples: int, as_of: AsOf | None = None) -> list[Setting]:
    """Return one for each site, with `samples` evenly spaced draws. By default `as_of` is the study's."""
    model, study = problem.model, problem.study
    some = with_known(problem, evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), samples)))
    as_of = as_of or today.of_study(study, problem.given)
    parts: dict[str, list[str]] = {}
    for site in problem.sites:
        parts.setdefault(problem.place_of(site), []).append(site)
    of_size = {"size", *algebra.names_in(model.populations[host].size or 1.0 for host in model.hosts)}
    settings = []
    for index, site in enumerate(problem.sites):
        values, siblings = study.site_values.get(site, {}), parts[problem.place_of(site)]
        size = None if "size" in model.parameters else values.get("size")
        measures = [problem.measures[row] for row in np.flatnonzero(problem.site_of_row == index)]
        setting = Setting(
            model=model,
            points=at_site(problem, some, index),
            clock=problem.clock,
            site=site,
            regime=problem.regime,
            frozen=problem.last_time(index) if problem.regime.frozen is None else problem.regime.frozen,
            rounds=problem.rounds[index],
            has_history=bool(study.history_at(site)),
            test=_test_at(problem, some, index),
            villages=study.villages.get(problem.place_of(site)) or _samples_at_once(problem, index),
            size=size if isinstance(size, float) else None,
            shares_size_with=tuple(siblings) if len(siblings) > 1 and of_size & values.keys() else (),
            has_counted_rows=any(measure.is_flow or measure.form == "amount" for measure in measures),
        )
        settings.append(setting.looking_ahead_from(as_of))
    return settings


def _samples_at_once(problem: Problem, site: int) -> int | None:
    """Count a site's villages as the most rows that saw the same share at the same time, if there are several."""
    rows = (row for row in np.flatnonzero(problem.site_of_row == site) if problem.measures[row].is_share)
    alike = Counter((problem.rows[row].seen, problem.bands[row], *problem.spans[row]) for row in rows)
    return most if (most := max(alike.values(), default=0)) > 1 else None


def _test_at(problem: Problem, draws: Draws, site: int) -> dict[str, np.ndarray]:
    """That of the site's last survey of a share, or else the study's."""
    own = np.flatnonzero((problem.site_of_row == site) & [measure.is_share for measure in problem.measures])
    last, found = problem.rows[own[np.argmax(problem.spans[own, 1])]] if len(own) else None, {}
    fixed = {name: x.value for name, x in problem.study.observation.items()} | problem.fixed
    for name in ("sensitivity", "specificity", "clustering"):
        given = getattr(last, name, None) or (
            name if name in problem.study.observation or name in problem.observation else None
        )
        if given in draws:
            found[name] = draws[given][:, site] if draws[given].ndim > 1 else draws[given]
        elif given is not None:
            found[name] = np.full(evaluate.count(draws), fixed.get(given, given))
    return found
