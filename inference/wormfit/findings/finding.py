"""A finding: a code, a severity, a site and values, with the sentence that was written from them."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import wraps
from typing import Any, ParamSpec

from wormfit.errors import UntrustedWarning, WormfitNote, WormfitWarning
from wormfit.types import StoredFinding

Values = ParamSpec("Values")


class Severity(StrEnum):
    UNTRUSTED = "untrusted"  # some of the result must not be used, and the command exits 3
    WARNING = "warning"  # something is wrong with this particular result, or may be
    CAVEAT = "caveat"  # an assumption of the model or the method, which holds however well the fit went
    CHECK = "check"  # the outcome of a check that every fit has, such as what the data taught
    NOTE = "note"  # what was done, such as how a setting was applied


@dataclass(frozen=True)
class Finding:
    code: str
    severity: Severity
    message: str  # without the site
    site: str = ""  # empty if it holds for every site, or the only site has no name
    values: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def __str__(self) -> str:
        return f"At {self.site}: {self.message}" if self.site else self.message

    @property
    def is_untrusted(self) -> bool:
        return self.severity is Severity.UNTRUSTED

    def at(self, site: str) -> "Finding":
        return replace(self, site=site)

    def is_a(self, *kinds: Callable[..., "Finding"]) -> bool:
        """Return whether one of these functions of the catalogue made it."""
        return any(self.code == kind.__name__ for kind in kinds)

    def stored(self) -> StoredFinding:
        return StoredFinding(
            code=self.code, severity=self.severity.value, site=self.site, values=dict(self.values), message=self.message
        )

    @staticmethod
    def from_stored(stored: StoredFinding) -> "Finding":
        severity = Severity(stored["severity"])
        return Finding(stored["code"], severity, stored["message"], stored["site"], stored["values"])


def finding(severity: Severity) -> Callable[[Callable[Values, str]], Callable[Values, Finding]]:
    """Turn a function that words a message into one that returns a finding, with its arguments as the values."""

    def decorate(wording: Callable[Values, str]) -> Callable[Values, Finding]:
        signature = inspect.signature(wording)

        @wraps(wording)
        def make(*args: Values.args, **kwargs: Values.kwargs) -> Finding:
            values = dict(signature.bind(*args, **kwargs).arguments)
            return Finding(wording.__name__, severity, wording(*args, **kwargs), values=values)

        return make

    return decorate


def texts(findings: Iterable[Finding], *severities: Severity) -> list[str]:
    """Return the distinct sentences of the findings, or of only those with one of these severities."""
    return list(dict.fromkeys(str(each) for each in findings if not severities or each.severity in severities))


def tell(*findings: Finding) -> None:
    """Issue each distinct finding as a Python warning, whose category follows its severity."""
    categories = {Severity.UNTRUSTED: UntrustedWarning, Severity.WARNING: WormfitWarning}
    for each in dict.fromkeys(findings):
        warnings.warn(str(each), categories.get(each.severity, WormfitNote), stacklevel=3)
