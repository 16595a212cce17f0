"""What a sensitivity analysis can be about."""

from dataclasses import dataclass, replace

import numpy as np

from wormfit.cluster import Spread
from wormfit.dynamics import evaluate
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.reproduction import NAMES
from wormfit.errors import bad, require_known
from wormfit.spec.measures import prevalence_of
from wormfit.spec.model import Model

_PIECE, _SLOW_PIECE = 65_536, 256  # points in one task, whatever the number of workers
_CURVE_VALUES = 50_000_000  # samples times moments times compartments, which bounds the memory


@dataclass(frozen=True)
class Output:
    """A reproduction number, `prevalence` or `prevalence[POPULATION]` once settled, or a compartment at `times`."""

    model: Model
    name: str
    times: np.ndarray | None = None
    last_time: float | None = None  # of a run's observations, for R0_final
    spread: Spread | None = None  # a cluster to share the points among

    def __post_init__(self) -> None:
        known = [*NAMES, *["R0_final"] * (self.last_time is not None), *self._prevalences, *self.model.compartments]
        require_known("--output", "output", self.name, known)
        if self.is_curve and self.times is None:
            raise bad(
                "--output", f"{self.name} is a compartment, which changes with time.", "Say how long, with --until."
            )
        if not self.is_curve and self.times is not None:
            raise bad(
                "--until", f"{self.name} does not change with time.", "Drop --until, or name a compartment in --output."
            )

    @property
    def _prevalences(self) -> dict[str, str]:
        living = [name for name, population in self.model.populations.items() if population.role != "environment"]
        return {"prevalence": self.model.hosts[0], **{f"prevalence[{name}]": name for name in living}}

    @property
    def is_curve(self) -> bool:
        return self.name in self.model.compartments and self.name not in NAMES

    def __call__(self, points: Points) -> np.ndarray:
        """One value for each point, or for a curve one for each point and time; NaN where a solve failed."""
        if self.spread is None:
            return self._here(points)
        size = _SLOW_PIECE if self.model.period or self.is_curve else _PIECE
        starts = range(0, evaluate.count(points), size)
        pieces = dict(
            self.spread(replace(self, spread=None), ((evaluate.subset(points, slice(n, n + size)),) for n in starts))
        )
        for piece in pieces.values():
            if isinstance(piece, BaseException):
                raise piece
        return np.concatenate([pieces[index] for index in range(len(starts))])

    def _here(self, points: Points) -> np.ndarray:
        model = self.model
        if self.times is not None:
            if evaluate.count(points) * len(self.times) * len(model.compartments) > _CURVE_VALUES:
                raise bad(
                    "--samples", "too many samples and times for a curve.", "Use fewer samples, or a larger --every."
                )
            return evaluate.paths(model, points, np.append(0.0, self.times), tolerance=1e-7).amounts[self.name][:, 1:]
        if self.name in self._prevalences:
            share = evaluate.once_settled(model, points, prevalence_of(model, self._prevalences[self.name]))
            return np.where(share < 1e-12, 0.0, share)  # where infection dies out, rounding must not be ranked
        name, frozen = ("R0", self.last_time or 0.0) if self.name == "R0_final" else (self.name, 0.0)
        return evaluate.reproduction_numbers(model, points, [name], frozen)[name]
