"""The arrays on which the compiled simulator (`kernel.py`) works. `ensemble.py` fills them.

Numba takes named tuples of arrays, and the kernel allocates nothing. An entry is a compartment or one link of a chain,
and a channel is a flow between two entries (`network.Channel`). The state's entries are followed by one more, which
stands for nowhere: the source of births and the target of deaths.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt

GOING, DONE, AT_A_ROUND, BAD_RATE = range(4)  # the status of a run


class Reactions(NamedTuple):
    """The model's channels and entries. A free entry is not counted in individuals, and so never runs out."""

    source: UInt[np.ndarray, " channel"]
    target: UInt[np.ndarray, " channel"]
    is_smooth: Bool[np.ndarray, " channel"]  # whether both its ends are free, so that it moves no individual
    owner: UInt[np.ndarray, " entry+1"]  # the index of the entry's compartment
    is_infected: Bool[np.ndarray, " entry+1"]
    is_host: Bool[np.ndarray, " entry+1"]
    is_free: Bool[np.ndarray, " entry+1"]
    filled: Float[np.ndarray, " entry"]  # the count from which the entry is well filled
    has_smooth: bool


class Timing(NamedTuple):
    """The times that all the runs share."""

    times: Float[np.ndarray, " time"]  # at which counts are saved
    longest: float  # the longest slice of time within which rates count as constant; 0 if they never vary
    frozen: float  # the date at which dated changes are held, or NaN
    until_eliminated: bool  # whether a run stops when its infection ends


class Runs(NamedTuple):
    """The inputs and the state of each run. The kernel changes the fields from `counts` on."""

    sizes: Float[np.ndarray, "run entry"]  # the individuals in one unit of the entry
    constants: Float[np.ndarray, "run 2 constant"]  # the tape's constants, before and after the parameters change
    changes_at: Float[np.ndarray, " run"]  # the time of that change
    stops: Float[np.ndarray, "run stop"]  # times that no step may cross
    next_round: Float[np.ndarray, " run"]
    counts: Float[np.ndarray, "run entry+1"]
    now: Float[np.ndarray, " run"]
    saved: Float[np.ndarray, "run time compartment"]
    goal: Int[np.ndarray, " run"]  # the index of the next time to save
    eliminated: Float[np.ndarray, " run"]  # when infection ended, or infinity
    steps: Int[np.ndarray, " run"]
    status: Int[np.ndarray, " run"]


class Scratch(NamedTuple):
    """Working space for one step."""

    registers: Float[np.ndarray, " register"]  # those of the tape
    rates: Float[np.ndarray, " channel"]  # in individuals per unit of time
    is_critical: Float[np.ndarray, " channel"]  # 1 if a leap must stop at the channel's first event
    drift: Float[np.ndarray, " entry+1"]  # the net rate of change
    leaving: Float[np.ndarray, " entry+1"]  # the rate of departures by channels that are not critical
    room: Float[np.ndarray, " entry+1"]  # the count less the departures that are expected so far in a leap
    amounts: Float[np.ndarray, " entry+1"]  # the count in each compartment
