"""How a solve ended. Compiled functions return these as integers, beside results that are NaN after a failure."""

from enum import IntEnum


class Status(IntEnum):
    """The outcome of solving one parameter set."""

    SOLVED = 0
    NOT_FINITE = 1  # the start, a rate or a round gave NaN or infinity
    OUT_OF_STEPS = 2
