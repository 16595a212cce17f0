"""Values of the model that a row's likelihood needs besides its measure, such as the worm burden in each age band.

An array of true values or locations has a column for each row, followed by a column for each distinct probe.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wormfit.bayes.unknowns.blocks import Tensor
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model


class Probe(NamedTuple):
    """An expression at one site, averaged over a span of time."""

    measure: Measure
    site: int
    span: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Probes:
    """The distinct probes of a design's rows. Those that depend only on fixed parameters are held as constants."""

    solved: tuple[Probe, ...]
    constants: Float[np.ndarray, " constants"]
    indices: Int[np.ndarray, "rows probes"]  # each an index into the solved probes followed by the constants

    def by_row(self, rows: np.ndarray, values: Tensor, xp: ModuleType) -> Tensor:
        """Arrange the solved probes' `values` by row and probe. Any draws stay on the first axis."""
        constants = np.tile(self.constants, (len(values), 1)) if xp is np else self.constants
        return xp.concatenate([values, constants], axis=-1)[..., self.indices[rows]]


def gather_probes(
    model: Model,
    fixed: Mapping[str, float],
    changing: Collection[str],
    rows: Iterable[tuple[Sequence[Node], int, np.ndarray]],
) -> Probes:
    """Gather the probes from each row's expressions, site and span. The `changing` parameters change over time."""

    def probe_of(node: Node, site: int, span: np.ndarray) -> Probe | float:
        names = algebra.names(node)
        is_steady = names.isdisjoint(changing)
        if is_steady and names <= fixed.keys():
            return float(algebra.evaluate(node, fixed))
        start, end = (0.0, 0.0) if is_steady and names <= model.parameters.keys() else span
        return Probe(Measure("probe", "amount", (), node), site, (float(start), float(end)))

    by_row = [[probe_of(node, site, span) for node in nodes] for nodes, site, span in rows]
    width = max(map(len, by_row), default=0)
    padded = [[*row, *[1.0] * (width - len(row))] for row in by_row]
    distinct = dict.fromkeys(probe for row in padded for probe in row)
    solved = tuple(probe for probe in distinct if isinstance(probe, Probe))
    constants = [probe for probe in distinct if isinstance(probe, float)]
    index = {probe: position for position, probe in enumerate([*solved, *constants])}
    return Probes(solved, np.array(constants), np.array([[index[probe] for probe in row] for row in padded], int))
