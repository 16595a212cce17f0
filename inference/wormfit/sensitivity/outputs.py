"""What a sensitivity analysis can be about."""

from dataclasses import dataclass, replace

import numpy as np

from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.problem import Problem
from wormfit.cluster import Spread
from wormfit.dynamics import evaluate
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.failures import why_unsolved
from wormfit.dynamics.r0 import under_rounds
from wormfit.dynamics.r0.next_generation import NAMES
from wormfit.dynamics.system import system_of
from wormfit.dynamics.unsolved import count_unsolved
from wormfit.errors import bad, choose_from, require_known
from wormfit.findings.finding import Finding
from wormfit.regimes import TRAJECTORY, Regime
from wormfit.spec.events.round_values import giving_way
from wormfit.spec.events.rounds import Round
from wormfit.spec.measures import Measure, outputs
from wormfit.spec.model import Model

_PIECE, _SLOW_PIECE = 65_536, 256  # points in one task, whatever the number of workers
_CURVE_VALUES = 50_000_000  # samples times moments times compartments, which bounds the memory


@dataclass(frozen=True)
class Output:
    """A reproduction number; a measure, once settled or at `times`; or a compartment at `times`."""

    model: Model
    name: str
    times: np.ndarray | None = None
    last_time: float | None = None  # of a site's observations, for R0_final
    spread: Spread | None = None  # a cluster to share the points among
    rounds: tuple[Round, ...] | None = None  # a site's, in place of the model's
    regime: Regime = TRAJECTORY  # where a curve starts

    def __post_init__(self) -> None:
        numbers: tuple[str, ...] = NAMES if self.last_time is None else (*NAMES, "R0_final")
        numbers += ("R0_controlled",) if under_rounds.lasting(self.model.rounds) else ()
        require_known("--output", "output", self.name, [*numbers, *outputs(self.model), *self.model.shown])
        if self.is_reproduction and self.times is not None:
            remedy = "Drop --until, or name a measure or a compartment in --output."
            raise bad("--until", f"{self.name} does not change with time.", remedy)
        if not self.is_reproduction and self.measure is None and self.times is None:
            raise bad(
                "--output", f"{self.name} is a compartment, which changes with time.", "Say how long, with --until."
            )

    def at_site(self, problem: Problem, site: int) -> "Output":
        return replace(
            self,
            rounds=problem.rounds[site],
            regime=TRAJECTORY if problem.regime.is_settled else problem.regime,
            last_time=None if self.last_time is None else problem.last_time(site),
        )

    @property
    def is_reproduction(self) -> bool:
        return self.name in (*NAMES, "R0_final", "R0_controlled")

    @property
    def measure(self) -> Measure | None:
        is_compartment = self.name in self.model.shown and self.name not in self.model.measures
        return None if is_compartment and self.times is not None else outputs(self.model).get(self.name)

    def __call__(self, points: Points) -> np.ndarray:
        """One value for each point, or for a curve one for each point and time; NaN where a solve failed."""
        if self.spread is None:
            return self._here(points)
        size = _SLOW_PIECE if self.model.period or self.times is not None else _PIECE
        starts = range(0, evaluate.count(points), size)
        pieces = dict(
            self.spread(replace(self, spread=None), ((evaluate.subset(points, slice(n, n + size)),) for n in starts))
        )
        for piece in pieces.values():
            if isinstance(piece, BaseException):
                raise piece
        return np.concatenate([pieces[index] for index in range(len(starts))])

    def unsolved(self, points: Points, values: np.ndarray, context: str) -> list[Finding]:
        """Describe the points at which the output has no finite value, if there are any."""

        def cause(index: int) -> str:
            model, one = self.model, evaluate.subset(points, [index])
            point = {name: float(column[0]) for name, column in one.items()}
            where = "with " + ", ".join(f"{name} = {value:.4g}" for name, value in point.items())
            if self.times is None:
                return f"{'it' if self.is_reproduction else 'the settled state'} could not be computed {where}"
            start = self.regime.first_states(model, one)[0] if self.regime.starts_settled else None
            tallies, span = () if self.measure is None else (self.measure,), (0.0, float(self.times[-1]))
            return f"{why_unsolved(model, point, start, span, self._rounds(points), tallies)}, {where}"

        failed = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
        return list(filter(None, [count_unsolved(failed, f"for {self.name} {context}", cause, "samples")]))

    def _rounds(self, points: Points) -> tuple[Round, ...]:
        return giving_way(self.model.timed_rounds, points) if self.rounds is None else self.rounds

    def _here(self, points: Points) -> np.ndarray:
        model, measure, rounds = self.model, self.measure, self._rounds(points)
        if self.times is not None:
            if evaluate.count(points) * len(self.times) * len(model.compartments) > _CURVE_VALUES:
                raise bad(
                    "--samples", "too many samples and times for a curve.", "Use fewer samples, or a larger --every."
                )
            tallies = () if measure is None else (measure,)
            start = self.regime.first_states(model, points) if self.regime.starts_settled else None
            solved = evaluate.paths(
                model, points, np.append(0.0, self.times), start=start, tallies=tallies, tolerance=1e-7, rounds=rounds
            )
            if measure:
                return solved.shown(tallies)[measure.name][:, 1:]
            return model.as_shown(solved.amounts, {name: x[:, None] for name, x in points.items()})[self.name][:, 1:]
        if measure is not None and under_rounds.lasting(rounds):
            raise bad(
                "--output", f"under rounds that go on for ever, {self.name} does not settle.", "Say when, with --until."
            )
        if measure is not None:
            settled = evaluate.once_settled(model, points, (measure,))[:, 0]
            return np.where(settled < 1e-12, 0.0, settled)  # where infection dies out, rounding must not be ranked
        if reason := system_of(model, points).no_r0:
            others = choose_from("", [*outputs(model), *model.shown])
            raise bad("--output", f"there is no {self.name}. {reason}", f"Name another in --output. {others}")
        if self.name == "R0_controlled":
            return under_rounds.r0_controlled(model, points, under_rounds.lasting(rounds), self.last_time or 0.0)
        name, frozen = ("R0", self.last_time or 0.0) if self.name == "R0_final" else (self.name, 0.0)
        return evaluate.reproduction_numbers(model, points, [name], frozen)[name]


def usual_outputs(problem: Problem, draws: Draws) -> list[Output]:
    """Those that a run analyses unasked: R0 or else what was observed, as it stands at the last observation."""
    model = problem.model
    if not problem.no_r0:
        return [Output(model, form, last_time=problem.last_time(0)) for form in ("R0", "R0_final") if form in draws]
    times = None if problem.regime.is_settled else np.array([problem.spans.max() or 1.0])
    names = (
        measure.name
        if measure.name in model.measures
        else f"{'cases' if measure.is_flow else 'prevalence'}[{row.population}]"
        for row, measure in zip(problem.rows, problem.measures, strict=True)
    )
    known = outputs(model)
    chosen = [name for name in dict.fromkeys(names) if name in known] or list(model.shown)[:1]
    return [Output(model, name, times if name in known else np.array([problem.spans.max() or 1.0])) for name in chosen]
