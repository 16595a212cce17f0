"""An SEIR model with ages and a contact matrix, in days, and weekly cases that were simulated from it."""

import numpy as np

PEOPLE, INCUBATION, WEEKS = 1e6, 0.25, 20
CASES = np.array(
    [
        19,
        43,
        71,
        107,
        211,
        420,
        639,
        957,
        1914,
        3083,
        4630,
        8099,
        12651,
        20016,
        32905,
        43464,
        69580,
        75148,
        89782,
        73753,
    ]
)
START = {"R0": 1.8, "gamma": 0.2, "seed": 20.0, "dispersion": 0.1}
CHAINS, TUNE, DRAWS = 2, 500, 1000


def contacts(ages: int) -> np.ndarray:
    """Most are with people of about the same age."""
    apart = np.abs(np.subtract.outer(np.arange(ages), np.arange(ages))) * 80 / ages
    return np.round((1 + 6 * np.exp(-apart / 8)) * np.linspace(1.4, 0.6, ages)[:, None] * 4 / ages, 5)


def ageing(ages: int) -> np.ndarray:
    return np.append(np.full(ages - 1, ages / 80 / 365.25), 0.0)
