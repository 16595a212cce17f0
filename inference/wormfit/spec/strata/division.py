"""Split each age band into a younger and an older half, to check that a model's bands are narrow enough.

The halves are a hidden stratum (a `Division`), so parameters and results keep the file's bands.
"""

from dataclasses import replace

from wormfit.spec.strata.broadcast import Division
from wormfit.spec.strata.levels import HIDDEN, Stratum, equilibrium_age_shares
from wormfit.spec.strata.tables import LevelTable

HALVES = ("younger", "older")


def half_of(stratum: str) -> str:
    """Return the name of the hidden stratum that halves the bands of this one."""
    return f"{HIDDEN}half of {stratum}"


def halve_bands(age: Stratum) -> tuple[Stratum, Division]:
    """Return the age stratum with its shares recomputed from the halves, and the division into those halves."""
    dims = {age.name: age.levels, half_of(age.name): HALVES}
    if not age.mortality:
        return age, Division(LevelTable.of(dims, lambda _: 0.5), age.name)
    halves = equilibrium_age_shares(age.halves, [death for death in age.mortality for _ in HALVES])
    shares = tuple(a + b for a, b in zip(halves[::2], halves[1::2], strict=True))
    keys: list[tuple[str, ...]] = [(level, half) for level in age.levels for half in HALVES]
    weights = {key: halves[index] / shares[index // 2] for index, key in enumerate(keys)}
    return replace(age, shares=shares), Division(LevelTable(dims, weights), age.name)
