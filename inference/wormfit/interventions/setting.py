"""Where an intervention starts from: a model at its listed values, or one site of a run under its posterior."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np

from wormfit.bayes.draws import Draws, at_site
from wormfit.bayes.problem import Problem
from wormfit.dynamics import evaluate
from wormfit.errors import bad, warn
from wormfit.regimes import TRAJECTORY, Regime
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model
from wormfit.spec.rounds import Round
from wormfit.spec.times import model_time


@dataclass(frozen=True, eq=False)
class Setting:
    model: Model
    points: Mapping[str, np.ndarray]  # the draws of the fitted parameters; none for a model alone
    site: str = ""
    regime: Regime = TRAJECTORY
    origin: date | None = None
    now: float = 0.0  # when the last observation ended
    frozen: float = 0.0  # dated changes count as they stand at this time
    rounds: tuple[Round, ...] = ()  # in model time

    @property
    def count(self) -> int:
        return evaluate.count(self.points)

    @property
    def held(self) -> float | None:
        """A settled fit took no account of dated changes, so they stay frozen; otherwise they happen."""
        return self.regime.frozen

    def with_values(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """The points, with the listed value for each of `names` that was not fitted."""
        return {name: np.full(self.count, self.model.values[name]) for name in names} | dict(self.points)

    def time_of(self, moment: date | float, where: str, inclusive: bool = False) -> float:
        """Model time. `inclusive` takes a date to its end."""
        if not isinstance(moment, date):
            if not 0 <= moment < np.inf:
                raise bad(where, f"got the time {moment:g}.", "Give a model time of 0 or more, or a date.")
            if self.origin and moment in range(self.origin.year, self.origin.year + 100):
                unit = self.model.time_unit
                warn(f"{where}: {moment:g} is read as model time, in {unit}s. For the year, give a date in it.")
            return float(moment)
        if self.origin is None or moment < self.origin:
            problem = (
                f"{moment} is before the origin, {self.origin}." if self.origin else "a date needs a run with dates."
            )
            raise bad(where, problem, "Give a later date, or a number in model time.")
        return model_time(moment + timedelta(inclusive), self.origin, self.model.time_unit)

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
    return Setting(model, {}, origin=model.origin, rounds=model.timed_rounds)


def of_run(problem: Problem, draws: Draws, samples: int) -> list[Setting]:
    """One for each site, with `samples` evenly spaced draws."""
    some = evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), samples))
    is_dated = problem.origin is not None or not problem.regime.is_settled
    now = float(problem.spans[:, 1].max()) if is_dated else 0.0
    frozen = problem.last_time if problem.regime.frozen is None else problem.regime.frozen
    return [
        Setting(
            problem.model,
            at_site(problem, some, index),
            site,
            problem.regime,
            problem.origin,
            now,
            frozen,
            problem.rounds[index],
        )
        for index, site in enumerate(problem.sites)
    ]
