"""Stochastic runs from the same flows: event by event while events are few, and in leaps when they are many.

A leap draws each compartment's departures from binomials, so nothing goes negative. The chance of leaving is the rate
times the leap, which keeps mean waiting times exact; rates are taken half a leap ahead in well-filled compartments,
which makes the mean of a large population second-order accurate.
"""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from wormfit import progress
from wormfit.cluster import cores
from wormfit.dynamics.runtime import engine
from wormfit.dynamics.system import System, system_of
from wormfit.errors import SolveError
from wormfit.spec import algebra
from wormfit.spec.model import Model

LEAP = 0.1  # the most that a leap may change a well-filled compartment, or expect of an individual
LONG_LEAP = 0.3  # where only the end of infection is wanted, which hangs on slow stages and not on fast ones
FEW_EVENTS = 20  # in a leap's time; below this, each event is drawn exactly
FILLED = 50
_BATCH = 512  # runs that step together, with a random stream of their own
_MOST_STEPS = 2_000_000


@dataclass(frozen=True)
class Ensemble:
    counts: np.ndarray  # individuals, by run, time and compartment
    eliminated: np.ndarray  # when each run's infection ended; infinite if it did not


class _Channels:
    """The flows as events among the entries of a packed state: a flow out of a chain is one event for each link."""

    def __init__(self, system: System) -> None:
        self.system, network, model = system, system.network, system.model
        self.first = np.flatnonzero(np.diff(network.owner, prepend=-1))
        place = dict(zip(network.compartments, self.first, strict=True))
        self.names = np.array(network.compartments)[network.owner]
        self.infected = np.isin(self.names, model.infected)
        events = []  # flow, source, target (-1 for none), and how many times faster than the flow's own rate
        for index, flow in enumerate(network.flows):
            links, target = network.links.get(str(flow.source), 1), place.get(str(flow.target), -1)
            for link in range(links):
                source = place[flow.source] + link if flow.source else -1
                onward = flow.progress and link < links - 1
                events.append((index, source, source + 1 if onward else target, links if flow.progress else 1))
        self.flow, self.source, target, self.factor = np.array(events, int).reshape(-1, 4).T
        self.births, self.moves = np.flatnonzero(self.source < 0), np.flatnonzero(self.source >= 0)
        self.chained = np.flatnonzero(np.isin(self.flow, list(network.hazards)))
        entries = np.arange(network.size)
        self.leaves = (self.source[:, None] == entries).astype(float)
        self.effect = (target[:, None] == entries) - self.leaves
        self.unit = np.where(self.source >= 0, self.source, target)  # whose individuals an event counts
        rank = np.array([np.sum(self.source[:event] == self.source[event]) for event in self.moves], int)
        self.rounds = [self.moves[rank == turn] for turn in range(rank.max(initial=-1) + 1)]

    def sizes(self, points: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """Individuals for each unit of each entry."""
        model = self.system.model
        nodes = (model.populations[model.population_of[name]].size or 1.0 for name in self.names)
        return np.column_stack(
            [algebra.evaluate(node, model.values | dict(points)) + np.zeros(count) for node in nodes]
        )

    def rates(self, counts: np.ndarray, sizes: np.ndarray, values: dict[str, Any]) -> np.ndarray:
        network, units = self.system.network, counts / sizes
        values = values | dict(zip(network.compartments, np.add.reduceat(units, self.first, axis=1).T, strict=True))
        table = np.empty((len(counts), len(network.flows)))
        for index, flow in enumerate(network.flows):
            table[:, index] = algebra.evaluate(network.hazards.get(index, flow.rate), values)
        rates = table[:, self.flow] * sizes[:, self.unit]
        rates[:, self.chained] *= units[:, self.source[self.chained]] * self.factor[self.chained]
        # With nobody to move there is no event, whatever the rate says: it may be 0/0.
        rates[:, self.moves] = np.where(counts[:, self.source[self.moves]] > 0, rates[:, self.moves], 0.0)
        if not (rates.min(initial=0.0) >= 0 and rates.max(initial=0.0) < 1e17):
            raise SolveError(
                f"{self.system.model.name}: in a stochastic run a rate became negative, undefined or vast. "
                "Each flow must be one kind of event: write net growth as a birth and a death."
            )
        return rates

    def leap(self, counts: np.ndarray, means: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The change in the counts, when each event is expected `means` times."""
        events, left, room = np.zeros_like(means), counts.astype(np.int64), counts.copy()
        events[:, self.births] = random.poisson(means[:, self.births])
        for turn in self.rounds:  # a multinomial, as one binomial after another
            sources, wanted = self.source[turn], means[:, turn]
            chance = np.minimum(wanted / np.maximum(room[:, sources], 1e-300), 1.0)
            events[:, turn] = drawn = random.binomial(left[:, sources], chance)
            left[:, sources] -= drawn
            room[:, sources] -= wanted
        return events @ self.effect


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
) -> Ensemble:
    """One run from each packed state. `change` gives each run a time, and the parameters that hold from then on.

    `until_eliminated` stops a run when its infection ends, and leaves its later counts at 0.
    """
    model.require_individuals(model.populations, "a stochastic run")
    channels, count = _Channels(system_of(model, points)), len(states)
    when, after = change or (np.full(count, np.inf), points)
    dated = (
        [] if frozen is not None else channels.system.change_times({name: np.asarray(x) for name, x in after.items()})
    )
    stops = np.column_stack([when, *(np.asarray(time) + np.zeros(count) for time in dated)])
    batches = np.array_split(np.arange(count), -(-count // _BATCH))
    with progress.bar("Simulating", 1000 * len(batches)) as advance, ThreadPoolExecutor(cores()) as pool:

        def run(runs: np.ndarray, stream: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
            pairs = {name: np.column_stack([points[name][runs], after[name][runs]]) for name in points}
            with np.errstate(all="ignore"):
                return _run(
                    channels, pairs, states[runs], times, stops[runs], frozen, until_eliminated, stream, advance
                )

        parts = list(pool.map(run, batches, random.spawn(len(batches))))
    return Ensemble(*(np.concatenate(part) for part in zip(*parts, strict=True)))


def _whole(amounts: np.ndarray, first: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Round at random so as to keep each mean, and each compartment's total where that is whole."""
    offset = random.uniform(size=(len(amounts), 1))
    whole = np.empty_like(amounts)
    for entries in np.split(np.arange(amounts.shape[1]), first[1:]):
        whole[:, entries] = np.diff(np.floor(np.cumsum(amounts[:, entries], axis=1).round(6) + offset), prepend=0.0)
        offset = random.uniform(size=offset.shape)
    return whole


def _run(
    channels: _Channels,
    pairs: Mapping[str, np.ndarray],
    states: np.ndarray,
    times: np.ndarray,
    stops: np.ndarray,
    frozen: float | None,
    until_eliminated: bool,
    random: np.random.Generator,
    advance: Any,
) -> tuple[np.ndarray, np.ndarray]:
    system, count = channels.system, len(states)
    all_sizes = channels.sizes({name: pair[:, 0] for name, pair in pairs.items()}, count)
    state = _whole(states * all_sizes, channels.first, random)
    saved, clock = np.zeros((count, len(times), len(channels.first)), np.int64), np.full(count, float(times[0]))
    goal, eliminated = np.zeros(count, int), np.full(count, np.inf)
    longest, shown = system.model.period / (150 if until_eliminated else 500) if system.model.period else np.inf, 0

    for _ in range(_MOST_STEPS):
        clear = ~state[:, channels.infected].any(axis=1)
        eliminated = np.where(clear, np.minimum(eliminated, clock), np.inf)
        arrived = np.flatnonzero((goal < len(times)) & (clock >= times[np.minimum(goal, len(times) - 1)]))
        saved[arrived, goal[arrived]] = np.add.reduceat(state[arrived], channels.first, axis=1)
        goal[arrived] += 1
        if not len(live := np.flatnonzero((goal < len(times)) & ~(clear & until_eliminated))):
            advance(1000 - shown)
            return saved, eliminated
        counts, sizes, now = state[live], all_sizes[live], clock[live]
        advance((reached := int(1000 * (now.min() - times[0]) / (times[-1] - times[0]))) - shown)
        shown = reached
        parameters = {name: pair[live, (now >= stops[live, 0]).astype(int)] for name, pair in pairs.items()}
        stop = np.minimum(times[goal[live]], np.where(stops[live] > now[:, None], stops[live], np.inf).min(axis=1))

        rates = channels.rates(counts, sizes, system.numpy_at(parameters, now + 1e-9 * (stop - now), frozen))
        drift, total = rates @ channels.effect, rates.sum(axis=1)
        pace = np.maximum(rates @ channels.leaves / np.maximum(counts, 1), np.abs(drift) / np.maximum(counts, FILLED))
        length = np.minimum((LONG_LEAP if until_eliminated else LEAP) / pace.max(axis=1), longest)
        leaps = total * length >= FEW_EVENTS
        # Rates that are constant between events need no limit on the wait.
        length = np.minimum(np.where(leaps, length, longest), stop - now)

        if len(exact := np.flatnonzero(~leaps)):
            wait = random.exponential(size=len(exact)) / total[exact]
            fired, length[exact] = exact[wait < length[exact]], np.minimum(wait, length[exact])
            ladder = np.cumsum(rates[fired], axis=1)
            counts[fired] += channels.effect[
                (ladder <= random.uniform(size=(len(fired), 1)) * ladder[:, -1:]).sum(axis=1)
            ]
        if leaps.any():
            here, span = counts[leaps], length[leaps, None]
            middle = here + np.where(here >= FILLED, drift[leaps] * span / 2, 0.0)
            values = system.numpy_at(
                {name: x[leaps] for name, x in parameters.items()}, now[leaps] + span[:, 0] / 2, frozen
            )
            counts[leaps] += channels.leap(here, channels.rates(middle, sizes[leaps], values) * span, random)
        state[live], clock[live] = counts, np.where(length >= stop - now, stop, now + length)
    raise SolveError(
        f"{system.model.name}: a stochastic run needs over {_MOST_STEPS:,} steps. Shorten it, or slow its "
        "fastest rates."
    )
