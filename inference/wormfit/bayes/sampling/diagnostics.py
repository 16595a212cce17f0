"""The rule that decides whether chains have converged: R-hat, effective sample size (ESS) and divergences."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Bool, Float

from wormfit.findings import about_sampling
from wormfit.findings.finding import Finding

MAX_R_HAT = 1.01
MIN_ESS = 400
MIN_TAIL_ESS_OF_R0 = 3000  # an aim for equilibrium fits, where R0's upper tail is long; not part of the rule


def most_pareto_k(draws: int) -> float:
    """Return the largest Pareto k at which importance sampling from so many draws is reliable (Vehtari et al. 2024)."""
    return float(min(1 - 1 / np.log10(draws), 0.7))


class Mixing(NamedTuple):
    """The worst diagnostics of one quantity over its sites or levels."""

    r_hat: float
    ess_bulk: float
    ess_tail: float


@dataclass(frozen=True)
class Diagnostics:
    """The worst diagnostics over all the quantities of a fit."""

    max_r_hat: float
    min_ess_bulk: float
    min_ess_tail: float
    divergences: int
    tail_ess_of_r0: float  # or the least tail ESS, if R0 was not estimated
    by_name: Mapping[str, Mixing]

    @property
    def converged(self) -> bool:
        """Whether every part of the rule is met."""
        return not self.failures

    @property
    def failures(self) -> list[Finding]:
        """A finding for each part of the rule that is missed."""
        failures = []
        if np.isnan(self.max_r_hat):
            failures.append(about_sampling.no_r_hat())
        elif self.max_r_hat > MAX_R_HAT:
            worst = max(self.by_name, key=lambda name: self.by_name[name].r_hat)
            failures.append(about_sampling.chains_disagree(worst, self.max_r_hat, MAX_R_HAT))
        least_ess = min(self.min_ess_bulk, self.min_ess_tail)
        if not least_ess >= MIN_ESS:
            failures.append(about_sampling.few_effective_draws(least_ess, MIN_ESS))
        if self.divergences:
            failures.append(about_sampling.divergences(self.divergences))
        return failures


def diagnose(draws: Mapping[str, np.ndarray], diverging: Bool[np.ndarray, "chains draws"]) -> Diagnostics:
    """Compute the diagnostics of draws whose chains lie end to end."""
    by_name = {}
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for name, values in draws.items():
            columns = np.moveaxis(values.reshape(*diverging.shape, -1), -1, 0)
            if name.startswith("R0"):  # a derived number may be the same in every draw, up to rounding
                is_constant = np.ptp(columns, axis=(1, 2)) <= 1e-12 * np.abs(columns).max()
                columns = columns[~is_constant]
            if len(columns):
                by_name[name] = _worst_mixing(columns)
    r_hats, bulks, tails = np.array(list(by_name.values()) or [Mixing(np.nan, 0, 0)]).T
    tail_of_r0 = by_name["R0"].ess_tail if "R0" in by_name else float(tails.min())
    return Diagnostics(
        float(r_hats.max()), float(bulks.min()), float(tails.min()), int(diverging.sum()), tail_of_r0, by_name
    )


def _worst_mixing(columns: Float[np.ndarray, "columns chains draws"]) -> Mixing:
    compared = columns
    if columns.shape[1] == 1:  # a single chain can only be compared with its own second half
        half = columns.shape[-1] // 2
        compared = columns[:, 0, : 2 * half].reshape(len(columns), 2, half)
    bulk, tail = array_stats.ess(columns), array_stats.ess(columns, method="tail", prob=(0.05, 0.95))
    r_hat = np.max(array_stats.rhat(compared))
    return Mixing(float(r_hat), float(np.nan_to_num(np.min(bulk))), float(np.nan_to_num(np.min(tail))))
