"""The stochastic simulator, compiled by Numba: Gillespie's direct method for few events, and tau-leaping for many.

A leap draws each compartment's departures from binomials, so nothing goes negative. The chance of leaving is the rate
times the leap, which keeps mean waiting times exact. Rates are taken half a leap ahead in well-filled compartments,
which makes the mean of a large population second-order accurate. The last few infected decide when infection ends, so
their events are critical: the first of them ends the leap (Cao, Gillespie and Petzold 2006).

Amounts that are not individuals change smoothly, by the midpoint rule, so a model that has any takes only short steps.
`advance` is the entry point, and `buffers.py` describes its arguments. Numba's cache notices edits to this file alone,
so all the compiled code stays here.
"""

import math
from collections.abc import Callable

import numba
import numpy as np
from numpy.random import Generator

from wormfit.dynamics import cache
from wormfit.dynamics.stochastic.buffers import AT_A_ROUND, BAD_RATE, DONE, GOING, Reactions, Runs, Scratch, Timing
from wormfit.dynamics.stochastic.tape import DATE_REGISTER, FIRST_AMOUNT, TIME_REGISTER, Op, Tape

LEAP = 0.1  # the most that a leap may change a well-filled compartment, or expect of an individual
LONG_LEAP = 0.3  # replaces LEAP if only the end of infection is wanted, which depends on the slow stages
FEW_EVENTS = 20  # if a leap would hold fewer events than this, each event is drawn exactly
FILLED = 50  # the individuals in a well-filled compartment
SCARCE = 10  # an infected compartment with fewer individuals has critical events
_SMOOTH_LEAP = 0.02  # the most that one step may change an amount that is not individuals
_SMOOTH_STEPS = 100  # the most steps that such an amount may demand in one slice of time
_BURST = 32  # exact events, between two looks at whether to leap


def _compile_cached(function: Callable[..., None]) -> Callable[..., None]:
    """Compile an entry point, and keep its machine code in wormfit's cache if that can be written."""
    users_folder, folder = numba.config.CACHE_DIR, cache.folder()
    numba.config.CACHE_DIR = str(folder.with_name("numba")) if folder else users_folder
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=folder is not None, _nrt=False)
    finally:
        numba.config.CACHE_DIR = users_folder


# Nothing here allocates, and counting references to the arrays would take longer than an event does.
_compile_helper = numba.njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_compile_helper
def _last_index_before(times: np.ndarray, time: float) -> int:
    """Return the index of the last of the sorted times that is not after `time`, or else 0."""
    low, high = 0, len(times)
    while high - low > 1:
        middle = (low + high) // 2
        if times[middle] <= time:
            low = middle
        else:
            high = middle
    return low


@_compile_helper
def _apply_rare_operation(op: int, a: float, b: float, tables: np.ndarray) -> float:
    """Apply one of the less common operations. For an input, `a` is the time and `b` is the index of its table."""
    if op == Op.POWER:
        return float(a**b)
    if op == Op.NEG:
        return -a
    if op == Op.MIN:
        return min(a, b)
    if op == Op.MAX:
        return max(a, b)
    if op == Op.MOD:
        return a % b
    if op == Op.WHEN:
        return b if a > 0 else 0.0
    if op == Op.STEP:
        return 1.0 if a >= 0 else 0.0
    if op == Op.ABS:
        return abs(a)
    if op == Op.EXP:
        return math.exp(a)
    if op == Op.EXPM1:
        return math.expm1(a)
    if op == Op.LOG:
        return math.log(a)
    if op == Op.LOG1P:
        return math.log1p(a)
    if op == Op.SQRT:
        return math.sqrt(a)
    if op == Op.SIN:
        return math.sin(a)
    if op == Op.COS:
        return math.cos(a)
    if op == Op.TANH:
        return math.tanh(a)
    times, values = tables[int(b), 0], tables[int(b), 1]
    at = _last_index_before(times, a)
    if op == Op.STEPPED_INPUT or at == len(times) - 1 or a < times[0]:
        return float(values[at])
    return float(values[at] + (values[at + 1] - values[at]) * (a - times[at]) / (times[at + 1] - times[at]))


@_compile_helper
def _execute(instructions: np.ndarray, registers: np.ndarray, tables: np.ndarray) -> None:
    """Run some instructions of the tape on the registers."""
    for at in range(len(instructions)):
        op, a, b = instructions[at, 0], registers[instructions[at, 2]], registers[instructions[at, 3]]
        if op == Op.TIMES:
            result = a * b
        elif op == Op.PLUS:
            result = a + b
        elif op == Op.OVER:
            result = a / b
        elif op == Op.MINUS:
            result = a - b
        else:
            result = _apply_rare_operation(op, a, b, tables)
        registers[instructions[at, 1]] = result


@_compile_helper
def _set_time(tape: Tape, timing: Timing, registers: np.ndarray, time: float) -> None:
    """Update the registers that depend on time alone."""
    registers[TIME_REGISTER] = time
    registers[DATE_REGISTER] = time if math.isnan(timing.frozen) else timing.frozen
    _execute(tape.of_time, registers, tape.tables)


@_compile_helper
def _find_rates(tape: Tape, reactions: Reactions, counts: np.ndarray, sizes: np.ndarray, scratch: Scratch) -> float:
    """Compute each channel's rate. Return the total, or NaN if one is negative, undefined or vast."""
    _execute(tape.of_state, scratch.registers, tape.tables)
    total, nowhere = 0.0, len(counts) - 1
    for channel in range(len(tape.rates)):
        source, rate = reactions.source[channel], scratch.registers[tape.rates[channel]]
        if reactions.is_free[source]:
            rate *= sizes[reactions.target[channel] if reactions.target[channel] != nowhere else source]
        else:  # with nobody to move there is no event, whatever the rate says: it may be 0/0
            rate = rate * sizes[source] if counts[source] > 0 else 0.0
        if not (abs(rate) < 1e17 and (rate >= 0 or reactions.is_smooth[channel])):
            return math.nan
        scratch.rates[channel] = rate
        total += 0.0 if reactions.is_smooth[channel] else rate
    return total


@_compile_helper
def _longest_leap(
    reactions: Reactions, counts: np.ndarray, limit: float, most: float, scratch: Scratch
) -> tuple[float, float]:
    """Return the longest accurate leap, up to `most`, and the total rate of the critical events.

    Critical events change scarce infection in a host, or anywhere once little is left at all. This function also marks
    them, and computes each entry's drift, in `scratch`.
    """
    infected, critical, pace = 0.0, 0.0, 1 / most
    for entry in range(len(counts)):
        scratch.drift[entry] = scratch.leaving[entry] = scratch.amounts[reactions.owner[entry]] = 0.0
    for entry in range(len(counts)):
        scratch.amounts[reactions.owner[entry]] += counts[entry]
        infected += counts[entry] * reactions.is_infected[entry]
    for channel in range(len(scratch.rates)):
        source, target, rate = reactions.source[channel], reactions.target[channel], scratch.rates[channel]
        is_critical = False
        for end in (source, target):
            is_scarce = reactions.is_infected[end] and scratch.amounts[reactions.owner[end]] < SCARCE
            is_critical |= is_scarce and (reactions.is_host[end] or infected < FILLED)
        scratch.is_critical[channel] = is_critical
        scratch.drift[source] -= rate
        scratch.drift[target] += rate
        if is_critical:
            critical += rate
        else:
            scratch.leaving[source] += rate
    for entry in range(len(counts) - 1):
        if reactions.is_free[entry]:
            moving = max(abs(scratch.drift[entry]), abs(scratch.leaving[entry])) / (abs(counts[entry]) + 1e-300)
            pace = max(pace, min(moving / _SMOOTH_LEAP, _SMOOTH_STEPS / most))
            continue
        changing = abs(scratch.drift[entry]) / max(counts[entry], reactions.filled[entry])
        leaving = scratch.leaving[entry] / max(counts[entry], 1.0)
        pace = max(pace, max(leaving / limit, changing / (LEAP if reactions.is_infected[entry] else limit)))
    return 1 / pace, critical


@_compile_helper
def binomial(random: Generator, count: float, chance: float) -> float:
    """Draw from a binomial distribution. A small mean uses inversion, which then seldom needs to look past 0."""
    if count * chance > 20 or chance > 0.5:
        return float(random.binomial(int(count), min(chance, 1.0)))
    rest = random.random()
    if rest < 1 - count * chance:
        return 0.0
    drawn, mass, odds = 0.0, math.exp(count * math.log1p(-chance)), chance / (1 - chance)
    while rest >= mass > 0 and drawn < count:
        rest -= mass
        mass *= odds * (count - drawn) / (drawn + 1)
        drawn += 1
    return drawn


@numba.njit(_nrt=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _poisson(random: Generator, mean: float) -> int:
    return int(random.poisson(mean))


@_compile_helper
def _leap(reactions: Reactions, counts: np.ndarray, length: float, scratch: Scratch, random: Generator) -> None:
    """Draw the events of one leap that are not critical. An entry's departures are multinomial, drawn as binomials."""
    # `scratch.leaving` has served its purpose for this step, so it is reused for the arrivals.
    arrived, room, nowhere = scratch.leaving, scratch.room, len(counts) - 1
    for entry in range(len(counts)):
        arrived[entry], room[entry] = 0.0, counts[entry]
    for channel in range(len(scratch.rates)):
        source, mean = reactions.source[channel], scratch.rates[channel] * length
        if scratch.is_critical[channel] or mean == 0:
            continue
        if reactions.is_free[source]:
            moved = mean if reactions.is_smooth[channel] else _poisson(random, mean)
            arrived[source] -= moved
            arrived[reactions.target[channel]] += moved
        else:
            drawn = binomial(random, counts[source], mean / max(room[source], mean))
            counts[source] -= drawn
            arrived[reactions.target[channel]] += drawn
            room[source] -= mean
    for entry in range(nowhere):
        counts[entry] += arrived[entry]


@_compile_helper
def _pick_channel(scratch: Scratch, place: float, critical_only: bool) -> int:
    """Return the channel that lies at `place` when the rates are laid end to end."""
    chosen = 0
    for channel in range(len(scratch.rates)):
        if scratch.rates[channel] > 0 and (scratch.is_critical[channel] or not critical_only):
            chosen, place = channel, place - scratch.rates[channel]
            if place < 0:
                break
    return chosen


@_compile_helper
def _fire(reactions: Reactions, channel: int, counts: np.ndarray, sizes: np.ndarray, registers: np.ndarray) -> float:
    """Apply one event of a channel, and return the change in the number infected."""
    source, target, nowhere = reactions.source[channel], reactions.target[channel], len(counts) - 1
    if not reactions.is_free[source] and counts[source] < 1:  # a leap has taken it
        return 0.0
    for entry, change in ((source, -1.0), (target, 1.0)):
        if entry != nowhere:
            counts[entry] += change
            registers[FIRST_AMOUNT + entry] = counts[entry] / sizes[entry]
    return float(int(reactions.is_infected[target]) - int(reactions.is_infected[source]))


@_compile_helper
def _current_slice(stops: np.ndarray, longest: float, now: float) -> tuple[float, float, float]:
    """Return the start and end of the present slice of time, in which rates are constant, and the next stop."""
    cell = _last_index_before(stops, now)
    low, high = stops[cell], stops[cell + 1]
    pieces = max(np.ceil((high - low) / longest), 8.0) if longest else 1.0
    width = (high - low) / pieces
    index = min(np.floor((now - low) / width + 1e-3), pieces - 1)
    return low + index * width, low + (index + 1) * width if index + 1 < pieces else high, high


@_compile_helper
def _step(
    tape: Tape,
    reactions: Reactions,
    timing: Timing,
    runs: Runs,
    run: int,
    infected: float,
    scratch: Scratch,
    random: Generator,
) -> int:
    """Advance a run by one leap or one burst of exact events, and return its status."""
    counts, sizes, now, registers = runs.counts[run], runs.sizes[run], runs.now[run], scratch.registers
    opens, closes, stop = _current_slice(runs.stops[run], timing.longest, now)
    _set_time(tape, timing, registers, (opens + closes) / 2)
    for entry in range(len(counts) - 1):
        registers[FIRST_AMOUNT + entry] = counts[entry] / sizes[entry]
    total = _find_rates(tape, reactions, counts, sizes, scratch)
    if math.isnan(total):
        return BAD_RATE
    limit = LONG_LEAP if timing.until_eliminated else LEAP
    next_save = timing.times[runs.goal[run]]
    length, critical = _longest_leap(reactions, counts, limit, closes - opens, scratch)
    are_few = (total - critical) * length < FEW_EVENTS
    if are_few and reactions.has_smooth:
        critical = total
        for channel in range(len(scratch.rates)):
            scratch.is_critical[channel] = not reactions.is_smooth[channel]
    if reactions.has_smooth or not are_few:  # leap, as far as the first critical event at most
        stop, wait = min(stop, next_save), -math.log1p(-random.random()) / critical
        length = min(length, stop - now)
        critical_channel = _pick_channel(scratch, random.random() * critical, True) if wait < length else -1
        length = wait if critical_channel >= 0 else length
        for entry in range(len(counts) - 1):
            if counts[entry] >= reactions.filled[entry]:
                registers[FIRST_AMOUNT + entry] += scratch.drift[entry] * length / 2 / sizes[entry]
        _set_time(tape, timing, registers, now + length / 2)
        if math.isnan(_find_rates(tape, reactions, counts, sizes, scratch)):
            return BAD_RATE
        _leap(reactions, counts, length, scratch, random)
        if critical_channel >= 0:
            _fire(reactions, critical_channel, counts, sizes, registers)
        runs.now[run] = stop if length >= stop - now else now + length
        runs.steps[run] += 1
        return GOING
    stop, was_clear = min(closes, next_save), infected == 0
    for _ in range(_BURST):
        runs.steps[run] += 1
        now += random.standard_exponential() / total
        if not now < stop:
            now = stop
            break
        infected += _fire(reactions, _pick_channel(scratch, random.random() * total, False), counts, sizes, registers)
        total = _find_rates(tape, reactions, counts, sizes, scratch)
        if math.isnan(total) or was_clear != (infected == 0):
            break
    runs.now[run] = now
    return GOING


@_compile_cached
def advance(
    tape: Tape, reactions: Reactions, timing: Timing, runs: Runs, scratch: Scratch, random: Generator, steps: int
) -> None:
    """Take each run that is going to its end or its next round, or else onward by about `steps` steps."""
    for run in range(len(runs.now)):
        counts, last, phase = runs.counts[run], runs.steps[run] + steps, -1
        while runs.status[run] == GOING and runs.steps[run] < last:
            now, infected = runs.now[run], 0.0
            for entry in range(len(counts)):
                infected += counts[entry] * reactions.is_infected[entry]
            runs.eliminated[run] = math.inf if infected else min(runs.eliminated[run], now)
            while runs.goal[run] < len(timing.times) and now >= timing.times[runs.goal[run]]:
                for entry in range(len(counts) - 1):
                    runs.saved[run, runs.goal[run], reactions.owner[entry]] += counts[entry]
                runs.goal[run] += 1
            if phase != int(now >= runs.changes_at[run]):
                phase = int(now >= runs.changes_at[run])
                for at in range(len(tape.constants)):
                    scratch.registers[tape.constants[at]] = runs.constants[run, phase, at]
            if runs.goal[run] == len(timing.times):
                runs.status[run] = DONE
            elif now >= runs.next_round[run]:
                runs.status[run] = AT_A_ROUND
            elif timing.until_eliminated and not infected:
                runs.status[run] = DONE
            else:
                runs.status[run] = _step(tape, reactions, timing, runs, run, infected, scratch, random)
