"""Stochastic runs from the same flows: event by event while events are few, and in leaps when they are many.

A leap draws each compartment's departures from binomials, so nothing goes negative. The chance of leaving is the rate
times the leap, which keeps mean waiting times exact; rates are taken half a leap ahead in well-filled compartments,
which makes the mean of a large population second-order accurate. The last few infected decide when infection ends, so
their events are never leapt over: the first of them ends the leap (Cao, Gillespie and Petzold 2006).
"""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from wormfit import progress
from wormfit.cluster import cores
from wormfit.dynamics import drivers, evaluate, events
from wormfit.dynamics.backends import NUMPY
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.system import System, system_of
from wormfit.dynamics.xla import engine
from wormfit.errors import SolveError, bad
from wormfit.spec.events.rounds import OWN, TIME
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model
from wormfit.spec.rules import burdens

LEAP = 0.1  # the most that a leap may change a well-filled compartment, or expect of an individual
LONG_LEAP = 0.3  # where only the end of infection is wanted, which hangs on slow stages and not on fast ones
FEW_EVENTS = 20  # in a leap's time; below this, each event is drawn exactly
FILLED = 50
SCARCE = 10  # infected individuals in a compartment
_BATCH = 512  # runs that step together, with a random stream of their own
_MOST_STEPS = 2_000_000


@dataclass(frozen=True)
class Ensemble:
    counts: np.ndarray  # individuals, by run, time and compartment
    eliminated: np.ndarray  # when each run's infection ended; infinite if it did not
    work: int  # the steps of all the runs, times the kinds of event


class _Channels:
    """The flows as events among the entries of a packed state: a flow out of a chain is one event for each link."""

    def __init__(self, system: System) -> None:
        self.system, network, model = system, system.network, system.model
        self.first, self.names = network.first, np.array(network.compartments)[network.owner]
        self.infected = np.isin(self.names, model.infected)
        self.flow, self.source, target = np.array([x[:3] for x in network.channels], int).reshape(-1, 3).T
        self.births, self.moves = np.flatnonzero(self.source < 0), np.flatnonzero(self.source >= 0)
        self._rates = network.of_state([[channel.rate for channel in network.channels] or [0.0]])
        entries = np.arange(network.size)
        self.leaves = (self.source[:, None] == entries).astype(float)
        self.effect = (target[:, None] == entries) - self.leaves
        self.unit = np.where(self.source >= 0, self.source, target)  # whose individuals an event counts
        rank = np.array([np.sum(self.source[:event] == self.source[event]) for event in self.moves], int)
        self.of_hosts = np.isin([model.population_of[name] for name in self.names], model.hosts)
        self.whole = ~np.isin(self.names, list(network.links))  # entries that are a compartment, not a link
        self.rounds = [self.moves[rank == turn] for turn in range(rank.max(initial=-1) + 1)]

    def sizes(self, points: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """Individuals for each unit of each entry."""
        model = self.system.model
        nodes = (model.populations[model.population_of[name]].size or 1.0 for name in self.names)
        return np.column_stack(
            [algebra.evaluate(node, model.values | dict(points)) + np.zeros(count) for node in nodes]
        )

    def rates(self, counts: Any, sizes: np.ndarray, values: dict[str, Any]) -> np.ndarray:
        (rates,) = self._rates(values | self.system.network.unpack(counts / sizes), NUMPY)
        rates = (rates if len(self.flow) > 1 else np.reshape(rates, (-1, 1))) * sizes[:, self.unit]
        # With nobody to move there is no event, whatever the rate says: it may be 0/0.
        rates[:, self.moves] = np.where(counts[:, self.source[self.moves]] > 0, rates[:, self.moves], 0.0)
        if not (rates.min(initial=0.0) >= 0 and rates.max(initial=0.0) < 1e17):
            raise SolveError(
                f"{self.system.model.name}: in a stochastic run a rate became negative, undefined or vast. "
                "Each flow must be one kind of event: write net growth as a birth and a death."
            )
        return rates

    def critical(self, counts: np.ndarray) -> np.ndarray:
        """Whether each event changes scarce infection: in a host, or anywhere once little is left at all."""
        amounts = np.add.reduceat(counts, self.first, axis=1)[:, self.system.network.owner]
        is_ending = counts[:, self.infected].sum(axis=1, keepdims=True) < FILLED
        return (self.infected & (amounts < SCARCE) & (self.of_hosts | is_ending)) @ np.abs(self.effect.T) > 0

    def leap(self, counts: np.ndarray, means: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The change in the counts, when each event is expected `means` times."""
        fired, left, room = np.zeros_like(means), counts.astype(np.int64), counts.copy()
        fired[:, self.births] = random.poisson(means[:, self.births])
        for turn in self.rounds:  # a multinomial, as one binomial after another
            sources, wanted = self.source[turn], means[:, turn]
            chance = np.minimum(wanted / np.maximum(room[:, sources], 1e-300), 1.0)
            fired[:, turn] = drawn = random.binomial(left[:, sources], chance)
            left[:, sources] -= drawn
            room[:, sources] -= wanted
        return fired @ self.effect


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
    burdens.require_whole_individuals(model, "a stochastic run")
    for name in drivers.courses(model):
        if (
            model.populations[model.population_of[name]].size is None
            and algebra.evaluate(model.initial[name], model.values) < 1.01
        ):
            problem = f"{name} stands for a change over time, and a stochastic run would count it as individuals."
            raise bad(model.name, problem, "Write it as a function of t, as in exp(-k * t).")
    channels, count = _Channels(system_of(model, points)), len(states)
    when, after = change or (np.full(count, np.inf), points)
    timetables = np.empty((count, 0, OWN)) if timetables is None else timetables
    if frozen is None:
        model.require_inputs(times[0], times[-1])
    features = mesh.features(channels.system, frozen)
    batches = np.array_split(np.arange(count), -(-count // _BATCH))
    with progress.bar("Simulating", 1000 * len(batches)) as advance, ThreadPoolExecutor(cores()) as pool:

        def run(runs: np.ndarray, stream: np.random.Generator) -> Ensemble:
            pairs = {name: np.column_stack([points[name][runs], after[name][runs]]) for name in points}
            tables = (
                mesh.padded(mesh.edges(channels.system, evaluate.subset(x, runs), times[0], times[-1], features))
                for x in (points, after)
            )
            edges = [np.broadcast_to(table, (len(runs), table.shape[1])) for table in tables]
            stops = np.column_stack(
                [np.tile(times[[0, -1]], (len(runs), 1)), when[runs], timetables[runs, :, TIME], *edges]
            )
            clock = _Clock(
                channels.system, np.sort(np.clip(stops, times[0], times[-1])), 150 if until_eliminated else 500
            )
            with np.errstate(all="ignore"):
                return _run(
                    channels,
                    pairs,
                    states[runs],
                    times,
                    when[runs],
                    timetables[runs],
                    clock,
                    frozen,
                    until_eliminated,
                    stream,
                    advance,
                )

        parts = list(pool.map(run, batches, random.spawn(len(batches))))
    counts, eliminated = (np.concatenate([getattr(part, name) for part in parts]) for name in ("counts", "eliminated"))
    return Ensemble(counts, eliminated, sum(part.work for part in parts))


class _Clock:
    """Each run's time. Between two of its `stops`, time is cut into slices within which rates count as constant."""

    def __init__(self, system: System, stops: np.ndarray, slices_of_period: int) -> None:
        self.stops, self.now, self._cell = stops, stops[:, 0].copy(), np.zeros(len(stops), int)
        self._varies = not system.network.names.isdisjoint(("t", drivers.DATE))
        self._longest = (system.model.period or np.ptp(stops)) / slices_of_period

    def slices(self, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The start and end of the present slice, and the next stop."""
        while len(passed := runs[self.stops[runs, self._cell[runs] + 1] <= self.now[runs]]):
            self._cell[passed] += 1
        low, high = (self.stops[runs, self._cell[runs] + side] for side in (0, 1))
        pieces = np.maximum(np.ceil((high - low) / self._longest), 8) if self._varies else 1
        width = (high - low) / pieces
        index = np.minimum(np.floor((self.now[runs] - low) / width + 1e-3), pieces - 1)
        return low + index * width, np.where(index + 1 < pieces, low + (index + 1) * width, high), high


def _whole(amounts: np.ndarray, first: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Round at random so as to keep each mean, and each compartment's total where that is whole."""
    offset = random.uniform(size=(len(amounts), 1))
    whole = np.empty_like(amounts)
    for entries in np.split(np.arange(amounts.shape[1]), first[1:]):
        whole[:, entries] = np.diff(np.floor(np.cumsum(amounts[:, entries], axis=1).round(6) + offset), prepend=0.0)
        offset = random.uniform(size=offset.shape)
    return whole


def _treated(
    channels: _Channels,
    counts: np.ndarray,
    sizes: np.ndarray,
    marks: np.ndarray,
    parameters: Mapping[str, Any],
    random: np.random.Generator,
) -> np.ndarray:
    """The counts after a round, in which each individual takes each move by chance."""
    model, names = channels.system.model, channels.system.network.compartments
    amounts = dict(zip(names, np.add.reduceat(counts / sizes, channels.first, axis=1).T, strict=True))
    values, moves = events.during(model, marks, parameters, np) | amounts, list(events.sizes(model))
    left, arrived, room = counts.astype(np.int64), np.zeros_like(counts), dict.fromkeys(names, 1.0)
    first = dict(zip(names, channels.first, strict=True))
    for (move, _), size in zip(
        moves, channels.system.network.sampled([node for _, node in moves], values), strict=True
    ):
        if move.source is None:
            moved = np.floor(size * sizes[:, first[str(move.target)]] + random.uniform(size=len(size)))
        else:
            links = channels.names == move.source
            drawn = random.binomial(
                left[:, links], np.clip(size / np.maximum(room[move.source], 1e-300), 0, 1)[:, None]
            )
            left[:, links] -= drawn
            room[move.source], moved = room[move.source] - size, drawn.sum(axis=1)
        if move.target is not None:
            arrived[:, first[move.target]] += moved
    return left + arrived


def _run(
    channels: _Channels,
    pairs: Mapping[str, np.ndarray],
    states: np.ndarray,
    times: np.ndarray,
    changes_at: np.ndarray,
    timetables: np.ndarray,
    timer: _Clock,
    frozen: float | None,
    until_eliminated: bool,
    random: np.random.Generator,
    advance: Any,
) -> Ensemble:
    system, count = channels.system, len(states)
    all_sizes = channels.sizes({name: pair[:, 0] for name, pair in pairs.items()}, count)
    state = _whole(states * all_sizes, channels.first, random)
    saved, clock = np.zeros((count, len(times), len(channels.first)), np.int64), timer.now
    goal, eliminated = np.zeros(count, int), np.full(count, np.inf)
    shown = steps = 0
    round_times, treated = np.column_stack([timetables[:, :, TIME], np.full(count, np.inf)]), np.zeros(count, int)

    for _ in range(_MOST_STEPS):
        clear = ~state[:, channels.infected].any(axis=1)
        eliminated = np.where(clear, np.minimum(eliminated, clock), np.inf)
        arrived = np.flatnonzero((goal < len(times)) & (clock >= times[np.minimum(goal, len(times) - 1)]))
        saved[arrived, goal[arrived]] = np.add.reduceat(state[arrived], channels.first, axis=1)
        goal[arrived] += 1
        if len(due := np.flatnonzero((round_times[np.arange(count), treated] <= clock) & (goal < len(times)))):
            given = {name: pair[due, (clock[due] >= changes_at[due]).astype(int)] for name, pair in pairs.items()}
            state[due] = _treated(channels, state[due], all_sizes[due], timetables[due, treated[due]], given, random)
            treated[due] += 1
            continue
        if not len(live := np.flatnonzero((goal < len(times)) & ~(clear & until_eliminated))):
            advance(1000 - shown)
            return Ensemble(saved, eliminated, steps * len(channels.flow))
        counts, sizes, now = state[live], all_sizes[live], clock[live]
        advance((reached := int(1000 * (now.min() - times[0]) / (times[-1] - times[0]))) - shown)
        shown, steps = reached, steps + len(live)
        parameters = {name: pair[live, (now >= changes_at[live]).astype(int)] for name, pair in pairs.items()}
        opens, closes, stop = timer.slices(live)

        rates = channels.rates(counts, sizes, system.numpy_at(parameters, (opens + closes) / 2, frozen))
        drift, critical = rates @ channels.effect, channels.critical(counts)
        filled = np.where(channels.infected & channels.whole, SCARCE, FILLED)
        leaving = (rates * ~critical) @ channels.leaves / np.maximum(counts, 1)
        changing = np.abs(drift) / np.maximum(counts, filled)
        limit = LONG_LEAP if until_eliminated else LEAP
        pace = np.maximum(leaving / limit, changing / np.where(channels.infected, LEAP, limit))
        length = np.minimum(1 / pace.max(axis=1), closes - opens)
        leaps = (rates * ~critical).sum(axis=1) * length >= FEW_EVENTS
        stop = np.minimum(times[goal[live]], np.where(leaps, stop, closes))
        length = np.minimum(np.where(leaps, length, np.inf), stop - now)

        ladder = np.cumsum(rates * (critical | ~leaps[:, None]), axis=1)  # of the events that are drawn one by one
        wait = random.exponential(size=len(live)) / rates.sum(axis=1, where=critical | ~leaps[:, None])
        fired, length = np.flatnonzero(wait < length), np.fmin(wait, length)
        if leaps.any():
            here, span = counts[leaps], length[leaps, None]
            middle = here + np.where(here >= filled, drift[leaps] * span / 2, 0.0)
            values = system.numpy_at(
                {name: x[leaps] for name, x in parameters.items()}, now[leaps] + span[:, 0] / 2, frozen
            )
            means = channels.rates(middle, sizes[leaps], values) * span * ~critical[leaps]
            counts[leaps] += channels.leap(here, means, random)
        chosen = (ladder[fired] <= random.uniform(size=(len(fired), 1)) * ladder[fired, -1:]).sum(axis=1)
        moved = counts[fired] + channels.effect[chosen]
        counts[fired] = np.where(
            (moved >= 0).all(axis=1, keepdims=True), moved, counts[fired]
        )  # a leap may have taken it
        state[live], clock[live] = counts, np.where(length >= stop - now, stop, now + length)
    raise SolveError(
        f"{system.model.name}: a stochastic run needs over {_MOST_STEPS:,} steps. Shorten it, or slow its "
        "fastest rates."
    )
