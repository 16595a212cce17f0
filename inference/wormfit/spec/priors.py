"""Priors: read from a file's table, converted to one standard parametrisation, and evaluated with SciPy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from wormfit.errors import bad, choose_from, quote, require_known
from wormfit.spec.expressions.expression import number

Z95 = 1.959963984540054  # the 97.5% quantile of the standard normal
# The sets of arguments that each distribution accepts. The first is the standard one. `low` and `high` are the ends of
# the central 95% interval.
FORMS: dict[str, list[tuple[str, ...]]] = {
    "lognormal": [("mu", "sigma"), ("low", "high"), ("mu", "tau")],
    "normal": [("mu", "sigma"), ("low", "high"), ("mu", "tau")],
    "beta": [("alpha", "beta"), ("mu", "sigma"), ("mu", "nu")],
    "gamma": [("alpha", "beta"), ("mu", "sigma")],
    "exponential": [("lam",), ("scale",)],
    "uniform": [("lower", "upper")],
    "loguniform": [("lower", "upper")],
}


@dataclass(frozen=True)
class Prior:
    """A distribution, truncated to `lower` and `upper`, and then moved by `shift`."""

    dist: str
    arguments: tuple[float, ...]  # in the standard form of `FORMS`
    lower: float = -math.inf
    upper: float = math.inf
    shift: float = 0.0

    @cached_property
    def _untruncated(self) -> Any:
        from scipy import stats

        a, b = self.arguments[0], self.arguments[-1]
        return {
            "lognormal": lambda: stats.lognorm(b, scale=np.exp(a)),
            "normal": lambda: stats.norm(a, b),
            "beta": lambda: stats.beta(a, b),
            "gamma": lambda: stats.gamma(a, scale=1 / b),
            "exponential": lambda: stats.expon(scale=1 / a),
            "uniform": lambda: stats.uniform(a, b - a),
            "loguniform": lambda: stats.loguniform(a, b),
        }[self.dist]()

    def __getstate__(self) -> dict[str, object]:
        """Pickle the prior without SciPy's distribution, which is large and slow to send to a worker."""
        return {name: value for name, value in vars(self).items() if name != "_untruncated"}

    @cached_property
    def mass(self) -> float:
        """The share of the distribution that truncation keeps."""
        return float(self._untruncated.cdf(self.upper) - self._untruncated.cdf(self.lower))

    @property
    def support(self) -> tuple[float, float]:
        """The least and greatest values that the prior allows."""
        low, high = self._untruncated.support()
        return max(float(low), self.lower) + self.shift, min(float(high), self.upper) + self.shift

    @property
    def is_truncated(self) -> bool:
        """Whether `lower` or `upper` cuts off any of the distribution."""
        low, high = self._untruncated.support()
        return bool(self.lower > low or self.upper < high)

    def quantile(self, share: Any) -> Any:
        """Return the value below which this share of the prior lies."""
        return self._untruncated.ppf(self._untruncated.cdf(self.lower) + np.asarray(share) * self.mass) + self.shift

    def share_below(self, value: Any) -> Any:
        """Return the prior's cumulative distribution function at these values."""
        return (self._untruncated.cdf(np.asarray(value) - self.shift) - self._untruncated.cdf(self.lower)) / self.mass

    def normal_scores(self, value: Any) -> Any:
        """Transform values to the scale on which the prior is standard normal."""
        from scipy.special import ndtri

        return ndtri(np.clip(self.share_below(value), 1e-12, 1 - 1e-12))

    def log_density(self, value: Any) -> Any:
        """Return the log density at values that lie inside the support."""
        return self._untruncated.logpdf(np.asarray(value) - self.shift) - math.log(self.mass)

    def above(self, floor: float) -> "Prior":
        """Return the prior truncated so that it allows nothing below `floor`."""
        return self if self.support[0] >= floor else replace(self, lower=floor - self.shift)

    def below(self, ceiling: float) -> "Prior":
        """Return the prior truncated so that it allows nothing above `ceiling`."""
        return self if self.support[1] <= ceiling else replace(self, upper=ceiling - self.shift)

    def __str__(self) -> str:
        named = [*zip(FORMS[self.dist][0], self.arguments, strict=True), ("lower", self.lower), ("upper", self.upper)]
        text = ", ".join(f"{name} = {value:.4g}" for name, value in named if math.isfinite(value))
        return (f"{self.shift:g} + " if self.shift else "") + f"{self.dist}({text})"


def read_prior(table: Mapping[str, Any], where: str) -> Prior:
    """Build a prior from its table in a file. Raise InputError unless that defines a proper distribution."""
    dist = table.get("dist")
    if not isinstance(dist, str):
        raise bad(where, "the prior has no `dist`.", choose_from("", FORMS))
    require_known(f"{where}.dist", "distribution", dist, FORMS)
    numbers = {key: number(value, f"{where}.{key}") for key, value in table.items() if key != "dist"}
    extras = {
        key: numbers.pop(key) for key in ("lower", "upper", "shift") if key in numbers and key not in FORMS[dist][0]
    }
    form = next((form for form in FORMS[dist] if set(form) == set(numbers)), None)
    if form is None:
        forms = ", or ".join(" and ".join(form) for form in FORMS[dist])
        raise bad(where, f"a {dist} prior was given {', '.join(numbers) or 'no arguments'}.", f"Give {forms}.")
    with np.errstate(all="ignore"):
        arguments = _standard_arguments(dist, form, *(np.float64(numbers[key]) for key in form))
    if not np.all(np.isfinite(arguments)) or not _is_proper(dist, arguments[0], arguments[-1]):
        remedy = "Spreads, shapes and rates must be above 0, a low end below its high end, and log scales above 0."
        raise bad(where, f"{quote(numbers)} does not make a {dist} distribution.", remedy)
    prior = Prior(dist, tuple(map(float, arguments)), **extras)
    if {"lower", "upper"} & set(extras) and not prior.mass > 1e-9:
        raise bad(where, "`lower` and `upper` exclude the whole of the distribution.", "Widen them, or move the prior.")
    return prior


def _standard_arguments(dist: str, form: tuple[str, ...], *arguments: Any) -> tuple[Any, ...]:
    """Convert a distribution's arguments from `form` to its standard form. Impossible ones give NaN."""
    a, b = arguments[0], arguments[-1]
    if form == FORMS[dist][0]:
        return arguments
    if form == ("low", "high"):
        low, high = np.log([a, b]) if dist == "lognormal" else (a, b)
        return (low + high) / 2, (high - low) / (2 * Z95)
    if form == ("mu", "tau"):
        return a, b**-0.5
    if dist == "exponential":
        return (1 / a,)
    if b <= 0:
        return (math.nan,)
    if dist == "gamma":
        return (a / b) ** 2, a / b**2
    size = b if form == ("mu", "nu") else a * (1 - a) / b**2 - 1
    return a * size, (1 - a) * size


def _is_proper(dist: str, a: float, b: float) -> bool:
    """Return whether the first and last standard arguments define a distribution."""
    if dist in ("normal", "lognormal"):
        return b > 0
    if dist == "uniform":
        return a < b
    return 0 < a < b if dist == "loguniform" else a > 0 and b > 0
