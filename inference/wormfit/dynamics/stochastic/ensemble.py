"""Run many stochastic simulations of a model, on every core. A seed gives the same runs on any number of cores.

Runs go to the compiled kernel (`kernel.py`) in batches, each with its own random stream. The kernel returns whenever
runs reach a round, which is applied here in NumPy (`counts.py`), or a change in a parameter's step function.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from threading import Event
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from wormfit import progress
from wormfit.cluster import cores
from wormfit.dynamics import drivers, evaluate
from wormfit.dynamics.solvers import mesh, step_functions
from wormfit.dynamics.stochastic import buffers, kernel
from wormfit.dynamics.stochastic.counts import after_rounds, round_to_counts
from wormfit.dynamics.stochastic.tape import tape_of
from wormfit.dynamics.system import System, system_of
from wormfit.dynamics.xla import engine
from wormfit.errors import SolveError, bad
from wormfit.spec.events.timetables import FIRST_OVERRIDE, TIME, rejoin_simultaneous, rounds_of
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model
from wormfit.spec.rules import burdens

Phases: TypeAlias = tuple[Mapping[str, np.ndarray], Mapping[str, np.ndarray]]  # parameters before and after a change
_BATCH = 64  # runs that share a random stream
_MOST_STEPS = 50_000_000
_WORK_OF_A_CALL = 20_000_000  # in steps times kinds of event: under a second, so that Ctrl-C is obeyed


@dataclass(frozen=True)
class Ensemble:
    """The results of some stochastic runs."""

    counts: Float[np.ndarray, "run time compartment"]  # individuals
    eliminated: Float[np.ndarray, " run"]  # when each run's infection ended; infinite if it did not
    work: int  # the steps of all the runs, times the kinds of event


@engine()
def ensemble(
    model: Model,
    points: Mapping[str, np.ndarray],
    states: Float[np.ndarray, "run entry"],
    times: Float[np.ndarray, " time"],
    random: np.random.Generator,
    change: tuple[np.ndarray, Mapping[str, np.ndarray]] | None = None,
    frozen: float | None = None,
    until_eliminated: bool = False,
    timetables: Float[np.ndarray, "run round column"] | None = None,
) -> Ensemble:
    """Simulate one run from each packed state, with the parameters of the corresponding point.

    `change` gives each run a time, and the parameters that hold from then on. `until_eliminated` stops a run when its
    infection ends, and leaves its later counts at 0. `timetables` has each run's rounds.
    """
    _require_individuals(model)
    if frozen is None:
        model.require_inputs(times[0], times[-1])
    count = len(states)
    change_times, changed_points = change or (np.full(count, np.inf), points)
    rounds = np.empty((count, 0, FIRST_OVERRIDE)) if timetables is None else rejoin_simultaneous(model, timetables)
    system = system_of(model.with_memoryless_ageing, points)
    simulator = _Simulator(system, np.array(times, float), frozen, until_eliminated)
    batches = np.array_split(np.arange(count), -(-count // _BATCH))
    with progress.bar("Simulating", count) as advance, ThreadPoolExecutor(cores()) as pool:

        def run(runs: np.ndarray, stream: np.random.Generator) -> Ensemble:
            phases = evaluate.subset(points, runs), evaluate.subset(changed_points, runs)
            return simulator.run(phases, change_times[runs], states[runs], rounds[runs], stream, advance)

        try:
            parts = list(pool.map(run, batches, random.spawn(len(batches))))
        finally:
            simulator.is_abandoned.set()
    counts = np.concatenate([part.counts for part in parts])
    eliminated = np.concatenate([part.eliminated for part in parts])
    return Ensemble(counts, eliminated, sum(part.work for part in parts))


def _require_individuals(model: Model) -> None:
    """Raise an InputError unless the model's compartments can be counted in whole individuals."""
    burdens.require_whole_individuals(model, "a stochastic run")
    if len(model.signed) == len(model.compartments):
        problem = 'every population has the role "other", so there are no individuals to follow.'
        raise bad(model.name, problem, 'Give those that are counted the role "host", "vector" or "environment".')
    for name in (name for name in drivers.driver_formulas(model) if name not in model.signed):
        is_share = algebra.evaluate(model.initial[name], model.values) < 1.01
        if is_share and model.populations[model.population_of[name]].size is None:
            problem = f"{name} stands for a change over time, and a stochastic run would count it as individuals."
            raise bad(model.name, problem, "Write it as a function of t, as in exp(-k * t).")


def _as_they_stand(phases: Phases, now: Float[np.ndarray, " run"]) -> Phases:
    """Return each run's parameters, with any that changes over time at the value that holds from `now` on."""
    return step_functions.at(phases[0], now, "right"), step_functions.at(phases[1], now, "right")


class _Simulator:
    """The inputs of the kernel that all runs share. Setting `is_abandoned` stops every batch at its next return."""

    def __init__(self, system: System, times: np.ndarray, frozen: float | None, until_eliminated: bool) -> None:
        self.system, self.frozen, self.is_abandoned = system, frozen, Event()
        model, network = system.model, system.network
        self.tape, self.constants = system.compiled("tape", lambda: tape_of(system))
        self.features = mesh.features(system, frozen)
        names = np.array(network.compartments)[network.owner]
        self.sizes = [model.populations[model.population_of[name]].size or 1.0 for name in names]
        is_infected = np.isin(names, model.infected)
        is_host = np.isin([model.population_of[name] for name in names], model.hosts)
        # An infected compartment counts as well filled as soon as it is not scarce, unless it is a chain.
        filled = np.where(is_infected & ~np.isin(names, list(network.links)), kernel.SCARCE, kernel.FILLED)
        is_free = np.append(np.isin(names, model.signed), True)
        # The remainder turns NOWHERE, which is -1, into the index of the extra last entry.
        ends = np.array([(channel.source, channel.target) for channel in network.channels], int).reshape(-1, 2)
        source, target = np.ascontiguousarray(ends.T % len(is_free), np.uint32)
        self.reactions = buffers.Reactions(
            source=source,
            target=target,
            is_smooth=is_free[source] & is_free[target],
            owner=np.append(network.owner, len(network.compartments)).astype(np.uint32),
            is_infected=np.append(is_infected, False),
            is_host=np.append(is_host, False),
            is_free=is_free,
            filled=np.where(is_free[:-1], -np.inf, filled),
            has_smooth=bool(np.any(is_free[source] & is_free[target])),
        )
        varies = self.reactions.has_smooth or not network.names.isdisjoint(("t", drivers.DATE))
        slices = 150 if until_eliminated else 500
        longest = (model.period or np.ptp(times)) / slices if varies else 0.0
        self.timing = buffers.Timing(
            times, float(longest), np.nan if frozen is None else float(frozen), until_eliminated
        )

    def _evaluate_by_run(
        self, nodes: list[algebra.Node], points: Mapping[str, np.ndarray], count: int
    ) -> Float[np.ndarray, "run node"]:
        """Evaluate expressions of the parameters for each of `count` runs."""
        value = algebra.evaluator({**self.system.model.values, **points, drivers.HELD: float(self.frozen is not None)})
        results = np.empty((count, len(nodes)))
        with np.errstate(all="ignore"):
            for at, node in enumerate(nodes):
                results[:, at] = value(node)
        return results

    def _constants(self, phases: Phases, count: int) -> Float[np.ndarray, "run phase constant"]:
        """Return the tape's constants for each of `count` runs, before and after its change."""
        return np.stack([self._evaluate_by_run(self.constants, points, count) for points in phases], axis=1)

    def _begin(
        self,
        phases: Phases,
        change_times: np.ndarray,
        states: np.ndarray,
        rounds: np.ndarray,
        random: np.random.Generator,
    ) -> buffers.Runs:
        """Return a batch of runs at their first time."""
        network, times, count = self.system.network, self.timing.times, len(states)
        edges = (
            mesh.pad_meshes(mesh.edges(self.system, points_in_phase, times[0], times[-1], self.features))
            for points_in_phase in phases
        )
        stops = [np.broadcast_to(table, (count, table.shape[1])) for table in (times[None, [0, -1]], *edges)]
        phases = _as_they_stand(phases, np.full(count, times[0]))
        sizes = self._evaluate_by_run(self.sizes, phases[0], count)
        counts = round_to_counts(self.system, states * sizes, random)
        return buffers.Runs(
            sizes=sizes,
            constants=self._constants(phases, count),
            changes_at=change_times.astype(float),
            stops=np.sort(
                np.clip(np.column_stack([*stops, change_times, rounds[:, :, TIME]]), times[0], times[-1])
            ).copy(),
            next_round=np.zeros(count),
            counts=np.pad(counts, [(0, 0), (0, 1)]).copy(),
            now=np.full(count, times[0]),
            saved=np.zeros((count, len(times), len(network.compartments))),
            goal=np.zeros(count, np.int64),
            eliminated=np.full(count, np.inf),
            steps=np.zeros(count, np.int64),
            status=np.full(count, buffers.GOING),
        )

    def run(
        self,
        phases: Phases,
        change_times: np.ndarray,
        states: np.ndarray,
        rounds: np.ndarray,
        random: np.random.Generator,
        report_progress: Callable[[int], object],
    ) -> Ensemble:
        """Simulate one batch of runs to the end."""
        runs = self._begin(phases, change_times, states, rounds, random)
        count, channels = len(states), len(self.tape.rates)
        lengths = self.tape.size, channels, channels, *[len(self.reactions.owner)] * 4
        scratch = buffers.Scratch(*map(np.zeros, lengths))
        steps = 1 + _WORK_OF_A_CALL // (count * (channels + 1))
        round_times = np.column_stack([rounds[:, :, TIME], np.full(count, np.inf)])
        rounds_given = np.zeros(count, int)
        edges = np.union1d(step_functions.edges(phases[0]), [*step_functions.edges(phases[1]), np.inf])
        while np.any(runs.status != buffers.DONE) and not self.is_abandoned.is_set():
            unfinished = np.sum(runs.status != buffers.DONE)
            next_rounds = round_times[np.arange(count), rounds_given]
            runs.next_round[:] = np.minimum(next_rounds, edges[np.searchsorted(edges, runs.now, "right")])
            kernel.advance(self.tape, self.reactions, self.timing, runs, scratch, random, steps)
            self._require_sound(runs)
            report_progress(int(unfinished - np.sum(runs.status != buffers.DONE)))
            is_paused, (before, after) = runs.status == buffers.AT_A_ROUND, _as_they_stand(phases, runs.now)
            runs.status[is_paused] = buffers.GOING
            if len(edges) > 1:
                runs.constants[:] = self._constants((before, after), count)
            due = np.flatnonzero(is_paused & (runs.now >= next_rounds))
            if len(due):
                parameters = {
                    name: np.where(runs.now >= change_times, after[name], before[name])[due] for name in before
                }
                counts, marks = runs.counts[due, :-1], rounds_of(self.system.model, rounds[due, rounds_given[due]])
                runs.counts[due, :-1] = after_rounds(
                    self.system, counts, runs.sizes[due], marks.swapaxes(0, 1), parameters, random
                )
                rounds_given[due] += 1
        return Ensemble(runs.saved, runs.eliminated, int(runs.steps.sum()) * channels)

    def _require_sound(self, runs: buffers.Runs) -> None:
        """Raise a SolveError if a run has met an impossible rate, or has taken too many steps."""
        name = self.system.model.name
        if np.any(runs.status == buffers.BAD_RATE):
            raise SolveError(
                f"{name}: in a stochastic run a rate became negative, undefined or vast. "
                "Each flow must be one kind of event: write net growth as a birth and a death."
            )
        if runs.steps.max() > _MOST_STEPS:
            raise SolveError(
                f"{name}: a stochastic run needs over {_MOST_STEPS:,} steps. Shorten it, or slow its fastest rates."
            )
