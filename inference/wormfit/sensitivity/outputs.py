"""The model output that a sensitivity analysis explains, and its evaluation at many parameter values."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.bayes.unknowns.effects import Link
from wormfit.cluster import Executor
from wormfit.dynamics import evaluate
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.failures import why_unsolved
from wormfit.dynamics.r0 import under_rounds
from wormfit.dynamics.r0.next_generation import NAMES
from wormfit.dynamics.solvers import step_functions
from wormfit.dynamics.system import system_of
from wormfit.dynamics.unsolved import count_unsolved
from wormfit.errors import bad, choose_from, option, require_known
from wormfit.findings.finding import Finding
from wormfit.regimes import TRAJECTORY, Regime
from wormfit.spec.events.round_values import without_overrides
from wormfit.spec.events.rounds import Round
from wormfit.spec.measures import Measure, outputs
from wormfit.spec.model import Model

_POINTS_PER_TASK, _SLOW_POINTS_PER_TASK = 65_536, 256  # the same for any number of workers
_MOST_CURVE_VALUES = 50_000_000  # samples times moments times compartments, which bounds the memory


class _UsualChange(NamedTuple):
    """The posterior median of a parameter's change over time, which a curve follows from any first value."""

    link: Link
    starts: Float[np.ndarray, " steps"]
    offsets: Float[np.ndarray, " steps"]


@dataclass(frozen=True)
class Output:
    """A quantity to explain, which is called with parameter values to evaluate it.

    `name` is a reproduction number, a measure (at equilibrium, or at `times`), or a compartment (at `times`). Creating
    an output raises InputError if the model has no such quantity.
    """

    model: Model
    name: str
    times: Float[np.ndarray, " times"] | None = None
    last_time: float | None = None  # the time of a site's last observation, for R0_final
    spread: Executor | None = None  # a cluster to share the points among
    rounds: tuple[Round, ...] | None = None  # a site's rounds, in place of the model's
    regime: Regime = TRAJECTORY  # decides the state from which a curve starts
    changes: Mapping[str, _UsualChange] = field(default_factory=dict)  # by parameter, for a curve

    def __post_init__(self) -> None:
        reproduction_names: tuple[str, ...] = NAMES if self.last_time is None else (*NAMES, "R0_final")
        if under_rounds.lasting_rounds(self.model.rounds):
            reproduction_names += ("R0_controlled",)
        require_known(
            option("output"), "output", self.name, [*reproduction_names, *outputs(self.model), *self.model.shown]
        )
        if self.is_reproduction and self.times is not None:
            remedy = f"Drop {option('until')}, or name a measure or a compartment in {option('output')}."
            raise bad(option("until"), f"{self.name} does not change with time.", remedy)
        if not self.is_reproduction and self.measure is None and self.times is None:
            raise bad(
                option("output"),
                f"{self.name} is a compartment, which changes with time.",
                f"Say how long, with {option('until')}.",
            )

    def at_site(self, problem: Problem, draws: Draws, site: int) -> "Output":
        """Return this output under one site's rounds, starting state, changes and time of last observation."""
        changes = {}
        for name, change in problem.space.life_cycle_changes.items() if self.times is not None else ():
            steps = range(change.steps_until(float(np.max(np.asarray(self.times)))))
            offsets = np.median(change.in_steps(draws, [site], steps)[:, 0], axis=0)
            changes[name] = _UsualChange(change.link, change.starts[: len(steps)], offsets)
        return replace(
            self,
            changes=changes,
            rounds=problem.design.rounds[site],
            regime=TRAJECTORY if problem.regime.is_settled else problem.regime,
            last_time=None if self.last_time is None else problem.design.last_time(site),
        )

    @property
    def is_reproduction(self) -> bool:
        """Return whether the output is a reproduction number."""
        return self.name in (*NAMES, "R0_final", "R0_controlled")

    @property
    def time_of_inputs(self) -> float:
        """The time at which a parameter that changes is taken as an input: the last observation for a later R0."""
        return (self.last_time or 0.0) if self.name in ("R0_final", "R0_controlled") else 0.0

    @property
    def measure(self) -> Measure | None:
        """Return the measure that the output names, or None for a compartment or a reproduction number."""
        is_compartment = self.name in self.model.shown and self.name not in self.model.measures
        return None if is_compartment and self.times is not None else outputs(self.model).get(self.name)

    def __call__(self, points: Points) -> Float[np.ndarray, "points ..."]:
        """Return the output at each point, with a second axis of times for a curve. A failed solve gives NaN."""
        if self.spread is None:
            return self._evaluate_locally(points)
        size = _SLOW_POINTS_PER_TASK if self.model.period or self.times is not None else _POINTS_PER_TASK
        starts = range(0, evaluate.count(points), size)
        tasks = ((evaluate.subset(points, slice(start, start + size)),) for start in starts)
        pieces = dict(self.spread(replace(self, spread=None), tasks))
        for piece in pieces.values():
            if isinstance(piece, BaseException):
                raise piece
        return np.concatenate([pieces[index] for index in range(len(starts))])

    def unsolved(self, points: Points, values: Float[np.ndarray, "points ..."], context: str) -> list[Finding]:
        """Describe the points at which the output has no finite value, if there are any."""

        def cause(index: int) -> str:
            model, failed_point = self.model, evaluate.subset(points, [index])
            point = {name: float(column[0]) for name, column in failed_point.items()}
            where = "with " + ", ".join(f"{name} = {value:.4g}" for name, value in point.items())
            if self.times is None:
                return f"{'it' if self.is_reproduction else 'the settled state'} could not be computed {where}"
            start = self.regime.first_states(model, failed_point)[0] if self.regime.starts_settled else None
            tallies = () if self.measure is None else (self.measure,)
            span = 0.0, float(self.times[-1])
            return f"{why_unsolved(model, point, start, span, self._rounds(points), tallies)}, {where}"

        failed = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
        finding = count_unsolved(failed, f"for {self.name} {context}", cause, "samples")
        return [finding] if finding else []

    def _rounds(self, points: Points) -> tuple[Round, ...]:
        """Return the site's rounds, or else the model's, with the varied parameters replacing the rounds' values."""
        return without_overrides(self.model.timed_rounds, points) if self.rounds is None else self.rounds

    def _evaluate_locally(self, points: Points) -> Float[np.ndarray, "points ..."]:
        if self.times is not None:
            return self._evaluate_curve(points, self.times)
        if measure := self.measure:
            return self._evaluate_equilibrium(points, measure)
        return self._evaluate_reproduction(points)

    def _evaluate_curve(self, points: Points, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "points times"]:
        model, measure = self.model, self.measure
        if evaluate.count(points) * len(times) * len(model.compartments) > _MOST_CURVE_VALUES:
            remedy = f"Use fewer samples, or a larger {option('every')}."
            raise bad(option("samples"), "too many samples and times for a curve.", remedy)
        tallies = () if measure is None else (measure,)
        start = self.regime.first_states(model, points) if self.regime.starts_settled else None
        changing = {
            step_functions.key_of(name): np.asarray(
                step_functions.join(starts, link.shift(points[name][:, None], offsets))
            )
            for name, (link, starts, offsets) in self.changes.items()
        }
        solved = evaluate.paths(
            model,
            {**points, **changing},
            np.append(0.0, times),
            start=start,
            tallies=tallies,
            tolerance=1e-7,
            rounds=self._rounds(points),
        )
        if measure:
            return solved.shown(tallies)[measure.name][:, 1:]
        columns = {name: values[:, None] for name, values in points.items()}
        return model.as_shown(solved.amounts, columns)[self.name][:, 1:]

    def _evaluate_equilibrium(self, points: Points, measure: Measure) -> Float[np.ndarray, " points"]:
        if under_rounds.lasting_rounds(self._rounds(points)):
            raise bad(
                option("output"),
                f"under rounds that go on for ever, {self.name} does not settle.",
                f"Say when, with {option('until')}.",
            )
        settled = evaluate.once_settled(self.model, points, (measure,))[:, 0]
        return np.where(settled < 1e-12, 0.0, settled)  # where infection dies out, rounding must not be ranked

    def _evaluate_reproduction(self, points: Points) -> Float[np.ndarray, " points"]:
        model, rounds = self.model, self._rounds(points)
        if reason := system_of(model, points).no_r0:
            others = choose_from("", [*outputs(model), *model.shown])
            raise bad(
                option("output"), f"there is no {self.name}. {reason}", f"Name another in {option('output')}. {others}"
            )
        if self.name == "R0_controlled":
            return under_rounds.r0_controlled(model, points, under_rounds.lasting_rounds(rounds), self.last_time or 0.0)
        name, frozen = ("R0", self.last_time or 0.0) if self.name == "R0_final" else (self.name, 0.0)
        return evaluate.reproduction_numbers(model, points, [name], frozen)[name]


def default_outputs(problem: Problem, draws: Draws) -> list[Output]:
    """Return the outputs that a run analyses by default: R0, or else what was observed, at the last observation."""
    model = problem.model
    if not problem.space.no_r0:
        return [
            Output(model, form, last_time=problem.design.last_time(0)) for form in ("R0", "R0_final") if form in draws
        ]
    last_time = np.array([problem.design.spans.max() or 1.0])
    observed = []
    for row, measure in zip(problem.observations.rows, problem.design.measures, strict=True):
        if measure.name in model.measures:
            observed.append(measure.name)
        else:
            observed.append(f"{'cases' if measure.is_flow else 'prevalence'}[{row.population}]")
    measures = outputs(model)
    chosen = [name for name in dict.fromkeys(observed) if name in measures] or list(model.shown)[:1]
    return [
        Output(model, name, None if problem.regime.is_settled and name in measures else last_time) for name in chosen
    ]
