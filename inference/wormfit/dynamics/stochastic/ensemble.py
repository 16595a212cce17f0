"""Many stochastic runs from the same flows, on every core. A seed gives the same runs on any number of cores."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from threading import Event
from typing import Any, TypeAlias

import numpy as np

from wormfit import progress
from wormfit.cluster import cores
from wormfit.dynamics import drivers, evaluate
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.stochastic import kernel
from wormfit.dynamics.stochastic.counts import after_rounds, rounded
from wormfit.dynamics.stochastic.tape import tape_of
from wormfit.dynamics.system import System, system_of
from wormfit.dynamics.xla import engine
from wormfit.errors import SolveError, bad
from wormfit.spec.events.rounds import OWN, TIME, rejoined, rounds_of
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model
from wormfit.spec.rules import burdens

Phases: TypeAlias = tuple[Mapping[str, np.ndarray], Mapping[str, np.ndarray]]  # parameters before and after a change
_BATCH = 64  # runs that share a random stream
_MOST_STEPS = 50_000_000
_WORK_OF_A_CALL = 20_000_000  # in steps times kinds of event: under a second, so that Ctrl-C is obeyed


@dataclass(frozen=True)
class Ensemble:
    counts: np.ndarray  # individuals, by run, time and compartment
    eliminated: np.ndarray  # when each run's infection ended; infinite if it did not
    work: int  # the steps of all the runs, times the kinds of event


@engine()
def ensemble(
    model: Model,
    points: Mapping[str, np.ndarray],
    states: np.ndarray,
    times: np.ndarray,
    random: np.random.Generator,
    change: tuple[np.ndarray, Mapping[str, np.ndarray]] | None = None,
    frozen: float | None = None,
    until_eliminated: bool = False,
    timetables: np.ndarray | None = None,
) -> Ensemble:
    """One run from each packed state. `change` gives each run a time, and the parameters that hold from then on.

    `until_eliminated` stops a run when its infection ends, and leaves its later counts at 0. `timetables` has
    each run's rounds.
    """
    _require_individuals(model)
    if frozen is None:
        model.require_inputs(times[0], times[-1])
    count = len(states)
    when, after = change or (np.full(count, np.inf), points)
    rounds = np.empty((count, 0, OWN)) if timetables is None else rejoined(model, timetables)
    simulator = _Simulator(system_of(model, points), np.array(times, float), frozen, until_eliminated)
    batches = np.array_split(np.arange(count), -(-count // _BATCH))
    with progress.bar("Simulating", count) as advance, ThreadPoolExecutor(cores()) as pool:

        def run(runs: np.ndarray, stream: np.random.Generator) -> Ensemble:
            phases = evaluate.subset(points, runs), evaluate.subset(after, runs)
            return simulator.run(phases, when[runs], states[runs], rounds[runs], stream, advance)

        try:
            parts = list(pool.map(run, batches, random.spawn(len(batches))))
        finally:
            simulator.is_abandoned.set()
    counts, eliminated = (np.concatenate([getattr(part, name) for part in parts]) for name in ("counts", "eliminated"))
    return Ensemble(counts, eliminated, sum(part.work for part in parts))


def _require_individuals(model: Model) -> None:
    burdens.require_whole_individuals(model, "a stochastic run")
    if len(model.signed) == len(model.compartments):
        problem = 'every population has the role "other", so there are no individuals to follow.'
        raise bad(model.name, problem, 'Give those that are counted the role "host", "vector" or "environment".')
    for name in (name for name in drivers.courses(model) if name not in model.signed):
        is_share = algebra.evaluate(model.initial[name], model.values) < 1.01
        if is_share and model.populations[model.population_of[name]].size is None:
            problem = f"{name} stands for a change over time, and a stochastic run would count it as individuals."
            raise bad(model.name, problem, "Write it as a function of t, as in exp(-k * t).")


class _Simulator:
    def __init__(self, system: System, times: np.ndarray, frozen: float | None, until_eliminated: bool) -> None:
        self.system, self.frozen, self.is_abandoned = system, frozen, Event()
        model, network = system.model, system.network
        self.tape, self.constants = system.compiled("tape", lambda: tape_of(system))
        self.features, names = mesh.features(system, frozen), np.array(network.compartments)[network.owner]
        self.sizes = [model.populations[model.population_of[name]].size or 1.0 for name in names]
        is_infected = np.isin(names, model.infected)
        is_host = np.isin([model.population_of[name] for name in names], model.hosts)
        filled = np.where(is_infected & ~np.isin(names, list(network.links)), kernel.SCARCE, kernel.FILLED)
        is_free = np.append(np.isin(names, model.signed), True)
        ends = np.array([(channel.source, channel.target) for channel in network.channels], int).reshape(-1, 2)
        source, target = np.ascontiguousarray(ends.T % len(is_free), np.uint32)
        self.events = kernel.Events(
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
        varies = self.events.has_smooth or not network.names.isdisjoint(("t", drivers.DATE))
        longest = (model.period or np.ptp(times)) / (150 if until_eliminated else 500) if varies else 0.0
        self.clock = kernel.Clock(times, float(longest), np.nan if frozen is None else float(frozen), until_eliminated)

    def _by_run(self, nodes: list[algebra.Node], points: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        value = algebra.evaluator({**self.system.model.values, **points, drivers.HELD: float(self.frozen is not None)})
        found = np.empty((count, len(nodes)))
        with np.errstate(all="ignore"):
            for at, node in enumerate(nodes):
                found[:, at] = value(node)
        return found

    def _begun(
        self, phases: Phases, when: np.ndarray, states: np.ndarray, rounds: np.ndarray, random: np.random.Generator
    ) -> kernel.Runs:
        network, times, count = self.system.network, self.clock.times, len(states)
        edges = (mesh.padded(mesh.edges(self.system, x, times[0], times[-1], self.features)) for x in phases)
        stops = [np.broadcast_to(table, (count, table.shape[1])) for table in (times[None, [0, -1]], *edges)]
        sizes = self._by_run(self.sizes, phases[0], count)
        counts = rounded(self.system, states * sizes, random)
        return kernel.Runs(
            sizes=sizes,
            constants=np.stack([self._by_run(self.constants, points, count) for points in phases], axis=1),
            changes_at=when.astype(float),
            stops=np.sort(np.clip(np.column_stack([*stops, when, rounds[:, :, TIME]]), times[0], times[-1])).copy(),
            next_round=np.zeros(count),
            counts=np.pad(counts, [(0, 0), (0, 1)]).copy(),
            now=np.full(count, times[0]),
            saved=np.zeros((count, len(times), len(network.compartments))),
            goal=np.zeros(count, np.int64),
            eliminated=np.full(count, np.inf),
            steps=np.zeros(count, np.int64),
            status=np.full(count, kernel.GOING),
        )

    def run(
        self,
        phases: Phases,
        when: np.ndarray,
        states: np.ndarray,
        rounds: np.ndarray,
        random: np.random.Generator,
        advance: Callable[[int], Any],
    ) -> Ensemble:
        runs, count, channels = self._begun(phases, when, states, rounds, random), len(states), len(self.tape.rates)
        lengths = self.tape.size, channels, channels, *[len(self.events.owner)] * 4
        scratch, steps = kernel.Scratch(*map(np.zeros, lengths)), 1 + _WORK_OF_A_CALL // (count * (channels + 1))
        round_times, treated = np.column_stack([rounds[:, :, TIME], np.full(count, np.inf)]), np.zeros(count, int)
        while (left := np.sum(runs.status != kernel.DONE)) and not self.is_abandoned.is_set():
            runs.next_round[:] = round_times[np.arange(count), treated]
            kernel.advance(self.tape, self.events, self.clock, runs, scratch, random, steps)
            self._require_sound(runs)
            advance(int(left - np.sum(runs.status != kernel.DONE)))
            if len(due := np.flatnonzero(runs.status == kernel.AT_A_ROUND)):
                given = {x: np.where(runs.now >= when, phases[1][x], phases[0][x])[due] for x in phases[0]}
                counts, marks = runs.counts[due, :-1], rounds_of(self.system.model, rounds[due, treated[due]])
                runs.counts[due, :-1] = after_rounds(
                    self.system, counts, runs.sizes[due], marks.swapaxes(0, 1), given, random
                )
                runs.status[due] = kernel.GOING
                treated[due] += 1
        return Ensemble(runs.saved, runs.eliminated, int(runs.steps.sum()) * channels)

    def _require_sound(self, runs: kernel.Runs) -> None:
        name = self.system.model.name
        if np.any(runs.status == kernel.BAD_RATE):
            raise SolveError(
                f"{name}: in a stochastic run a rate became negative, undefined or vast. "
                "Each flow must be one kind of event: write net growth as a birth and a death."
            )
        if runs.steps.max() > _MOST_STEPS:
            raise SolveError(
                f"{name}: a stochastic run needs over {_MOST_STEPS:,} steps. Shorten it, or slow its fastest rates."
            )
