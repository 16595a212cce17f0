"""The convergence rule."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats

from wormfit.findings import about_sampling
from wormfit.findings.finding import Finding

MAX_R_HAT = 1.01
MIN_ESS = 400
MIN_TAIL_ESS_OF_R0 = 3000  # an aim for equilibrium fits, where R0's upper tail is long; not part of the rule


def most_pareto_k(draws: int) -> float:
    """Above it, importance sampling from so many draws is not to be trusted (Vehtari et al. 2024)."""
    return float(min(1 - 1 / np.log10(draws), 0.7))


@dataclass(frozen=True)
class Diagnostics:
    max_r_hat: float
    min_ess_bulk: float
    min_ess_tail: float
    divergences: int
    tail_ess_of_r0: float
    by_name: Mapping[str, tuple[float, float, float]]  # the worst R-hat, bulk ESS and tail ESS over the sites

    @property
    def converged(self) -> bool:
        return not self.failures

    @property
    def failures(self) -> list[Finding]:
        """Each part of the rule that is missed."""
        failures = []
        if np.isnan(self.max_r_hat):
            failures.append(about_sampling.no_r_hat())
        elif self.max_r_hat > MAX_R_HAT:
            worst = max(self.by_name, key=lambda name: self.by_name[name][0])
            failures.append(about_sampling.chains_disagree(worst, self.max_r_hat, MAX_R_HAT))
        if not (least := min(self.min_ess_bulk, self.min_ess_tail)) >= MIN_ESS:
            failures.append(about_sampling.few_effective_draws(least, MIN_ESS))
        if self.divergences:
            failures.append(about_sampling.divergences(self.divergences))
        return failures


def diagnose(draws: Mapping[str, np.ndarray], diverging: np.ndarray) -> Diagnostics:
    """`draws` are flat; `diverging` is by chain and draw."""
    by_name = {}
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for name, values in draws.items():
            columns = np.moveaxis(values.reshape(*diverging.shape, -1), -1, 0)
            if name.startswith("R0"):  # a derived number may be the same in every draw, up to rounding
                columns = columns[~(np.ptp(columns, axis=(1, 2)) <= 1e-12 * np.abs(columns).max())]
            if len(columns):
                r_hat = np.max(array_stats.rhat(columns)) if len(diverging) > 1 else _split_r_hat(columns)
                bulk, tail = array_stats.ess(columns), array_stats.ess(columns, method="tail", prob=(0.05, 0.95))
                by_name[name] = float(r_hat), float(np.nan_to_num(np.min(bulk))), float(np.nan_to_num(np.min(tail)))
    r_hats, bulks, tails = np.array(list(by_name.values()) or [(np.nan, 0, 0)]).T
    tail_of_r0 = by_name["R0"][2] if "R0" in by_name else float(tails.min())
    return Diagnostics(
        float(r_hats.max()), float(bulks.min()), float(tails.min()), int(diverging.sum()), tail_of_r0, by_name
    )


def _split_r_hat(columns: np.ndarray) -> float:
    """A single chain can only be held against its own second half."""
    half = columns.shape[-1] // 2
    return float(np.max(array_stats.rhat(columns[:, 0, : 2 * half].reshape(len(columns), 2, half))))
