"""Pad a solver's inputs to a few sizes, so that sites and scenarios of different lengths share one compiled program."""

import numpy as np
from jaxtyping import Float, Int

from wormfit.dynamics.engine.trajectory import Itinerary, Wanted
from wormfit.spec.events.timetables import EVENT, NO_EVENT, TIME


def pad_columns(array: np.ndarray, length: int, filler: float | None = None) -> np.ndarray:
    """Lengthen an array's last axis with `filler`, or else by repeating its last column."""
    widths = [(0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1])]
    return np.pad(array, widths, "edge") if filler is None else np.pad(array, widths, constant_values=filler)


def pad_rounds(timetable: Float[np.ndarray, "*point round column"], length: int) -> np.ndarray:
    """Lengthen timetables with rounds that never happen."""
    padded = np.full((*timetable.shape[:-2], length, timetable.shape[-1]), np.nan)
    padded[..., TIME], padded[..., EVENT] = np.inf, NO_EVENT
    padded[..., : timetable.shape[-2], :] = timetable
    return padded


def pad_itinerary(itinerary: Itinerary) -> Itinerary:
    """Pad a batch's itinerary for `solve_trajectory`. Its mesh and its timetable then end with padding."""
    times, stops, timetable = map(np.asarray, itinerary[1:])
    return Itinerary(
        itinerary.start,
        pad_columns(times, _padded_length(times.shape[1], 1024)),
        pad_columns(stops, _padded_length(stops.shape[1] + 1, 512), np.inf),
        pad_rounds(timetable, _padded_length(timetable.shape[1] + 1, 512)),
    )


def pad_wanted(time_count: int, kept: Int[np.ndarray, " kept"]) -> Wanted:
    """Return what `solve_trajectory` must record, given the number of times and the indices of the states to keep."""
    return Wanted(np.array(time_count), pad_columns(kept, _padded_length(len(kept) + 1, 128), -1))


def _padded_length(needed: int, least: int) -> int:
    length = least
    while length < needed:
        length *= 4
    return length
