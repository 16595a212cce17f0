"""The schema of a paper file in workflows/papers: a publication's figures, tables and claims.

`runs/papers.py` recomputes each exhibit from the model, and checks each claim.
"""

from pathlib import Path
from typing import Literal

from wormfit.spec import files
from wormfit.spec.files import PathLike
from wormfit.spec.schema import Pair, SchemaTable, Value, validate


class PaperMeasure(SchemaTable):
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


class Claim(SchemaTable):
    """A published statement that can be checked.

    The claim holds if its measure, divided by `over` if that is given, is near `published` or lies between `above` and
    `below`.
    """

    text: str
    measure: PaperMeasure | None = None  # without one, the claim is that R0 = 1 divides extinction from persistence
    over: PaperMeasure | None = None
    published: float | None = None
    tolerance: float = 1e-4
    above: float | None = None
    below: float | None = None


class Exhibit(SchemaTable):
    """One figure or table of the paper: what to compute and draw, and the claims that go with it."""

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


class PaperFile(SchemaTable):
    """The keys of a paper file."""

    format: int = 1
    title: str
    model: str
    taken: list[str] = []  # the values that the paper omits, and what we took for them
    exhibits: list[Exhibit]


def load_paper(path_or_name: PathLike) -> tuple[PaperFile, Path]:
    """Read and validate a paper file. Return its content and its path."""
    path = files.find("paper", path_or_name)
    return validate(PaperFile, files.read_toml(path)[0], files.label(path)), path
