"""Where an intervention starts from: a model at its listed values, or one site of a run under its posterior."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wormfit.bayes.model.draws import Draws, at_site
from wormfit.bayes.model.problem import Problem
from wormfit.dynamics import evaluate
from wormfit.dynamics.system import system_of
from wormfit.errors import SolveError
from wormfit.regimes import TRAJECTORY, Regime
from wormfit.spec.events import attendance, round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model
from wormfit.spec.model_file import with_attendance
from wormfit.spec.times import Clock

_SLIPPAGE = 0.3  # rounds this near to yearly, or half-yearly, were meant to be so


@dataclass
class Answer:
    """To a question about one setting."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # reasons not to use the rows


@dataclass(frozen=True, eq=False)
class Setting:
    model: Model
    points: Mapping[str, np.ndarray]  # the draws of the fitted parameters; none for a model alone
    clock: Clock
    site: str = ""
    regime: Regime = TRAJECTORY
    now: float = 0.0  # when the site's last observation ended
    frozen: float = 0.0  # dated changes count as they stand at this time
    rounds: tuple[Round, ...] = ()  # in model time
    has_history: bool = False
    test: Mapping[str, np.ndarray] = field(default_factory=dict)  # the study's sensitivity and so on, by draw
    size: float | None = None  # of its hosts, where its site values give that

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

    def in_force(self, event: str, time: float) -> list[round_values.Given]:
        return round_values.in_force(self.model, self.rounds, self.points, event, time)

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

    def as_before(self) -> Round | None:
        """A series of the last real round's event, at the usual interval between those, or else once a year."""
        if not (given := round_values.given(self.real_rounds, self.now)):
            return None
        event, year = given[-1].round.event, self.model.year
        gaps = np.diff(np.unique([one.time for one in given if one.round.event == event]))
        every = float(f"{np.median(gaps):.3g}") if len(gaps) else year
        every = next((usual for usual in (year, year / 2) if abs(every / usual - 1) < _SLIPPAGE), every)
        return Round(event, None, every)

    def failures(self, values: np.ndarray) -> list[str]:
        """A note of the draws that are NaN."""
        failed = np.isnan(values).reshape(len(values), -1).any(axis=1)
        if failed.all():
            raise SolveError(f"{self.model.name}: this could not be solved. Check the model with `wormfit r0`.")
        return [f"{failed.sum()} of {len(failed)} draws failed to solve at {self.site}, and are left out."] * bool(
            failed.any()
        )

    def impossible(self, rounds: Iterable[Round], points: Mapping[str, np.ndarray]) -> str:
        """Words for the draws in which these rounds ask for more coverage than there can be, if there are any."""
        found = np.zeros(1, bool)
        for each in rounds:
            found = found | attendance.are_impossible(
                self.model, each.event, round_values.settled(self.model, each, points)
            )
        if not found.any():
            return ""
        return f"in {found.mean():.1%} of the draws, never_treated makes that coverage impossible. They are left out."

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


def of_model(model: Model) -> Setting:
    return Setting(model, {}, model.clock, rounds=model.timed_rounds)


def of_run(problem: Problem, draws: Draws, samples: int) -> list[Setting]:
    """One for each site, with `samples` evenly spaced draws."""
    some = evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), samples))
    is_dated = problem.origin is not None or not problem.regime.is_settled
    return [
        Setting(
            model=problem.model,
            points=at_site(problem, some, index),
            clock=problem.clock,
            site=site,
            regime=problem.regime,
            now=problem.last_span(index)[1] if is_dated else 0.0,
            frozen=problem.last_time(index) if problem.regime.frozen is None else problem.regime.frozen,
            rounds=problem.rounds[index],
            has_history=bool(problem.study.history_at(site)),
            test=_test_at(problem, some, index),
            size=None if "size" in problem.model.parameters else problem.study.site_values.get(site, {}).get("size"),  # type: ignore[arg-type]
        )
        for index, site in enumerate(problem.sites)
    ]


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
