"""A paper's analyses and claims, as a file in workflows/papers."""

from pathlib import Path
from typing import Literal

from wormfit.spec import files
from wormfit.spec.files import PathLike
from wormfit.spec.schema import Pair, Table, Value, validate


class Measure(Table):
    """A number from a model: a form of R0, a settled `prevalence`, a compartment at a `time`, or an index of one.

    In an exhibit of optimal control, `cost` is the least that its `controls` can reach.
    """

    of: str
    model: str | None = None
    set: dict[str, Value] = {}
    time: float | None = None
    elasticity: str | None = None
    prcc: str | None = None
    controls: list[str] | None = None


class Claim(Table):
    """It holds if the measure, divided by `over` if that is given, is near `published` or lies between the bounds."""

    text: str
    measure: Measure | None = None  # without one, the claim is that R0 = 1 divides extinction from persistence
    over: Measure | None = None
    published: float | None = None
    tolerance: float = 1e-4
    above: float | None = None
    below: float | None = None


class Exhibit(Table):
    title: str
    text: str = ""
    kind: Literal["trajectories", "prcc", "curves", "sweep", "control", "claims"] = "claims"
    model: str | None = None
    set: dict[str, Value] = {}
    runs: dict[str, dict[str, Value]] = {"": {}}
    until: float = 1.0
    show: list[str] = []
    of: str = "R0"
    ranges: dict[str, Pair] = {}
    claims: list[Claim] = []


class PaperFile(Table):
    format: int = 1
    title: str
    model: str
    taken: list[str] = []  # the values that the paper omits, and what we took for them
    exhibits: list[Exhibit]


def load_paper(given: PathLike) -> tuple[PaperFile, Path]:
    path = files.find("paper", given)
    return validate(PaperFile, files.read_toml(path)[0], files.label(path)), path
