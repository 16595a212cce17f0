"""Explain why one draw could not be solved.

A compiled solver's `Status` says only what kind of failure it met. This module solves the draw again step by step with
SciPy, and examines the state at which that solve stops.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import jax
import numpy as np
from jax import Array
from scipy.integrate import BDF

from wormfit.dynamics import evaluate, events
from wormfit.dynamics.engine.status import Status
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.stepping import apply_mark, with_zero_tallies
from wormfit.dynamics.system import system_of
from wormfit.dynamics.undefined import first_undefined, rate_label, without_infection
from wormfit.dynamics.xla import engine
from wormfit.spec.events import attendance
from wormfit.spec.events.rounds import Round
from wormfit.spec.events.timetables import EVENT, TIME, join_simultaneous, timetable
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model

_OUT_OF_STEPS = "the solver ran out of steps, as happens when a rate is extremely fast or switches on and off rapidly"
_NOT_FINITE = "the solver reached a state at which a rate is not a finite number"
_MOST_STEPS = 20_000
_UNBOUNDED = 1e6  # a solve that stops after the state has grown by this factor is blamed on that growth
_OVERFLOWING = 1e150  # an amount whose square is about to overflow


def why_unsolved(
    model: Model,
    point: Mapping[str, float],
    start: np.ndarray | None,
    span: tuple[float, float],
    rounds: Sequence[Round] = (),
    tallies: tuple[Measure, ...] = (),
    frozen: float | None = None,
    status: Status | None = None,
) -> str:
    """Return one clause that names the cause of a failed solve, in the names of the model file. Never raise.

    `start` is the packed state at `span[0]`, or None for the initial state. `status` is the failed solve's, if known.
    """
    # The caller is already reporting a failure, which a second one here must not hide.
    with suppress(Exception), engine(), np.errstate(all="ignore"):
        cause = _Replay(model, point, tallies, frozen).cause(start, span, rounds)
        return cause or (_NOT_FINITE if status == Status.NOT_FINITE else _OUT_OF_STEPS)
    return "the solver failed, and the cause could not be identified"


class _Replay:
    """One draw, solved again by SciPy's BDF method from each round or abrupt change to the next."""

    def __init__(
        self, model: Model, point: Mapping[str, float], tallies: tuple[Measure, ...], frozen: float | None
    ) -> None:
        self.model, self.frozen = model, frozen
        self.system = system = system_of(model, point)
        self.network = network = system.network
        self.parameters = {name: float(np.ravel(point[name])[0]) for name in system.varied}
        self.points = {name: np.array([value]) for name, value in self.parameters.items()}
        self.expressions: list[tuple[str, Node]] = [(rate_label(x), model.flows[x.key].rate) for x in network.flows]
        self.expressions += [(f"the measure `{measure.name}`", measure.node) for measure in tallies]
        self.steps = 0
        nodes = tuple(system.node_of(measure, network, network.passing) for measure in tallies)

        def change(time: float, state: Array, parameters: Mapping[str, float]) -> tuple[Array, list[Array]]:
            slopes, measured = network.change(network.unpack(state), system.at(parameters, time, frozen), nodes)
            return network.pack(slopes), measured

        def jump(state: Array, mark: Array, parameters: Mapping[str, float]) -> Array:
            return network.pack(
                apply_mark(system, network, (), with_zero_tallies(network.unpack(state)), mark, parameters)[0]
            )

        self.change = system.compiled(("replayed change", tallies, frozen), lambda: jax.jit(change))
        self.jump = system.compiled("replayed jump", lambda: jax.jit(jump))

    def cause(self, start: np.ndarray | None, span: tuple[float, float], rounds: Sequence[Round]) -> str | None:
        """Solve over the span, and return the cause of the first failure, or None if this solve finds none."""
        model, network = self.model, self.network
        now, end = span
        initial = np.asarray(network.pack(network.spread(self.system.initial(self.parameters))))
        state = initial if start is None else np.ravel(np.asarray(start, float))
        if not np.isfinite(state).all():
            return self._explain_start(initial)
        marks = timetable(model, rounds, now, end)
        stops = np.clip(mesh.stops(self.system, self.points, now, end, self.frozen)[0], now, end)
        longest, scale = mesh.longest_step(self.system, end - now), float(np.abs(state).max()) or 1.0
        for time in np.unique([now, *stops, *marks[:, TIME], end]):
            state, cause = self._advance(state, (now, time), longest, scale)
            if cause:
                return cause
            now = time
            before, due = state, marks[marks[:, TIME] == time]
            for mark in join_simultaneous(due[None])[0]:
                state = np.asarray(self.jump(state, mark, self.parameters))
            if not np.isfinite(state).all():
                return f"at time {time:.4g}, {self._explain_round(before, due)}"
        # SciPy does not follow a dying infection down to exactly 0, where a ratio of its compartments is 0/0.
        return without_infection(model, self.expressions, self._values(end, state)) or self._explain_r0()

    def _values(self, time: float, state: np.ndarray) -> dict[str, float]:
        """Return the parameters, the time and each compartment's amount, for evaluating the model's expressions."""
        amounts = np.add.reduceat(state, self.network.first)
        return {**self.parameters, "t": time, **dict(zip(self.network.compartments, amounts, strict=True))}

    def _explain_start(self, initial: np.ndarray) -> str:
        """Explain why the starting state is not finite."""
        starts = (
            (f"the initial value of {self.model.visible_name(name)}", node) for name, node in self.model.initial.items()
        )
        values = self._values(0.0, initial)
        undefined = first_undefined(self.model, starts, values) or first_undefined(self.model, self.expressions, values)
        detail = undefined or without_infection(self.model, self.expressions, values)
        return "the starting state could not be found" + (f": {detail}" if detail else "")

    def _explain_r0(self) -> str | None:
        """Return a clause that says that R0 is not finite, or None if it is finite or the model has none."""
        if self.system.no_r0:
            return None
        r0 = evaluate.reproduction_numbers(self.model, self.points, ["R0"], self.frozen or 0.0)["R0"]
        return None if np.isfinite(r0).all() else "R0 is not a finite number at these parameter values"

    def _advance(
        self, state: np.ndarray, span: tuple[float, float], longest: float, scale: float
    ) -> tuple[np.ndarray, str | None]:
        """Return the state at the end of the span; or the last state that was reached, and why the solve stopped."""
        undefined_at: list[tuple[float, np.ndarray]] = []

        def slope(time: float, trial: np.ndarray) -> np.ndarray:
            slopes, measured = self.change(float(time), trial, self.parameters)
            if np.isfinite(np.append(slopes, measured)).all():
                return np.asarray(slopes)
            if np.isfinite(trial).all():
                undefined_at.append((time, trial.copy()))
            return np.full(len(trial), np.nan)

        time = span[0]
        if np.isfinite(slope(time, state)).all():
            solver = BDF(slope, time, state, span[1], max_step=longest, rtol=1e-6, atol=1e-12 * scale)
            with suppress(ValueError):  # SciPy refuses a Jacobian that holds NaN
                while solver.status == "running" and self.steps < _MOST_STEPS and np.abs(state).max() < _OVERFLOWING:
                    solver.step()
                    time, state, self.steps = solver.t, solver.y, self.steps + 1
            if solver.status == "finished":
                return state, None
        if np.abs(state).max() > _UNBOUNDED * scale:
            largest = self.network.compartments[self.network.owner[np.abs(state).argmax()]]
            return state, f"{self.model.visible_name(largest)} grows without bound by time {time:.4g}"
        if undefined_at:
            moment, trial = undefined_at[-1]
            if undefined := first_undefined(self.model, self.expressions, self._values(moment, trial)):
                return state, f"at time {moment:.4g}, {undefined}"
        if self.steps >= _MOST_STEPS:
            return state, f"at time {time:.4g}, {_OUT_OF_STEPS}"
        rates = self.network.sampled(
            self.network.rates, self._values(time, state) | self.system.numpy_at(self.parameters, time, self.frozen)
        )
        fastest = self.network.flows[int(np.abs(rates).argmax())]
        return state, f"at time {time:.4g}, {rate_label(fastest)} changes too abruptly for the solver to follow"

    def _explain_round(self, state: np.ndarray, due: np.ndarray) -> str:
        """Explain the first of the rounds at one instant that fails when they are taken one by one."""
        for mark in due:
            after = np.asarray(self.jump(state, mark, self.parameters))
            if not np.isfinite(after).all():
                break
            state = after
        model, event = self.model, list(self.model.events)[int(mark[EVENT])]
        values = self._values(mark[TIME], state) | events.values_in_round(model, mark, self.parameters, np)
        if attendance.are_impossible(model, event, model.values | values).any():
            return f"a round of `{event}` has a coverage above 1 - {attendance.NEVER_TREATED}"
        moves = list(events.move_sizes(model))
        if undefined := first_undefined(model, ((f"a move of `{event}`", size) for _, size in moves), values):
            return str(undefined)
        taken = dict.fromkeys(model.compartments, 0.0)
        for (move, _), share in zip(moves, self.network.sampled([size for _, size in moves], values), strict=True):
            if move.source:
                taken[move.source] += share
        source = max(taken, key=taken.__getitem__)
        return f"a round of `{event}` takes more than {model.visible_name(source)} holds"
