"""Distances between places. They are straight lines through the Earth, in km, so no projection has to be chosen."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float

COORDINATES = ("latitude", "longitude")  # the names of a site's coordinates among its values
EARTH_RADIUS = 6371.0  # km
KM_PER_DEGREE = EARTH_RADIUS * np.pi / 180

Degrees: TypeAlias = Float[np.ndarray, "places 2"]  # each place's latitude and longitude
Positions: TypeAlias = Float[np.ndarray, "places 3"]  # in km from the centre of the Earth


def positions_of(places: Degrees) -> Positions:
    """Return the places as points in space, between which distances are Euclidean."""
    north, east = np.radians(np.reshape(places, (-1, 2))).T
    return EARTH_RADIUS * np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def in_words(place: tuple[float, float]) -> str:
    """Write a place's coordinates for a message."""
    return f"latitude {place[0]:g}, longitude {place[1]:g}"


def is_a_place(latitude: float, longitude: float) -> bool:
    """Return whether these are the coordinates of a place. Exports write 0, 0 for one that is not known."""
    return abs(latitude) <= 90 and abs(longitude) <= 180 and (latitude, longitude) != (0, 0)
