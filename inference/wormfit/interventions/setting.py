"""Where an intervention starts from: a model at its listed values, or one site of a run under its posterior."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wormfit.bayes.model.draws import Draws, at_site
from wormfit.bayes.model.problem import Problem
from wormfit.dynamics import evaluate
from wormfit.regimes import TRAJECTORY, Regime
from wormfit.spec.events import attendance, round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model
from wormfit.spec.model_file import with_attendance
from wormfit.spec.times import Clock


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
        return replace(
            self, model=model or self.model, points=evaluate.subset(self.points, evaluate.evenly(self.count, count))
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
        return np.maximum(start, 0.0)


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
        )
        for index, site in enumerate(problem.sites)
    ]
