"""The parts that wormfit itself divides hosts into."""

from dataclasses import replace

from wormfit.spec.strata.broadcast import Division
from wormfit.spec.strata.levels import HIDDEN, Stratum, settled_shares
from wormfit.spec.strata.tables import Table

HALVES = ("younger", "older")


def half_of(stratum: str) -> str:
    return f"{HIDDEN}half of {stratum}"


def halved(age: Stratum) -> tuple[Stratum, Division]:
    """Each band as two, for the check that they are narrow enough. Both halves keep their band's parameters."""
    dims = {age.name: age.levels, half_of(age.name): HALVES}
    if not age.mortality:
        return age, Division(Table.of(dims, lambda _: 0.5), age.name)
    halves = settled_shares(age.halves, [death for death in age.mortality for _ in HALVES])
    shares = tuple(a + b for a, b in zip(halves[::2], halves[1::2], strict=True))
    keys: list[tuple[str, ...]] = [(level, half) for level in age.levels for half in HALVES]
    weights = {key: halves[index] / shares[index // 2] for index, key in enumerate(keys)}
    return replace(age, shares=shares), Division(Table(dims, weights), age.name)
