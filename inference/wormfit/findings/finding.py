"""The `Finding` type: one thing that a user is told about a result, with a code that programs can test.

The decorator `finding` builds the catalogue in `about_*.py`. Each function there returns a sentence, and the decorator
makes it return a `Finding`. The function's name becomes the code, and its arguments become the values. Both are stored
in summary.json, so neither may be renamed.
"""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import wraps
from typing import Any, ParamSpec

from wormfit.errors import UntrustedWarning, WormfitNote, WormfitWarning
from wormfit.types import StoredFinding

Arguments = ParamSpec("Arguments")


class Severity(StrEnum):
    """How much a finding matters, which decides where it is shown and the command's exit status."""

    UNTRUSTED = "untrusted"  # some of the result must not be used, and the command exits 3
    WARNING = "warning"  # something is wrong with this particular result, or may be
    CAVEAT = "caveat"  # an assumption of the model or the method, which holds however well the fit went
    CHECK = "check"  # the outcome of a check that every fit has, such as what the data taught
    NOTE = "note"  # what was done, such as how a setting was applied


@dataclass(frozen=True)
class Finding:
    """A message about a result, with its code, its severity, and the values that it was written from."""

    code: str
    severity: Severity
    message: str  # without the site
    site: str = ""  # empty if it holds for every site, or the only site has no name
    values: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def __str__(self) -> str:
        return f"At {self.site}: {self.message}" if self.site else self.message

    @property
    def is_untrusted(self) -> bool:
        """Return whether the finding means that some of the result must not be used."""
        return self.severity is Severity.UNTRUSTED

    def at(self, site: str) -> "Finding":
        """Return a copy that is about one site."""
        return replace(self, site=site)

    def is_a(self, *kinds: Callable[..., "Finding"]) -> bool:
        """Return whether any of these functions of the catalogue made this finding."""
        return any(self.code == kind.__name__ for kind in kinds)

    def stored(self) -> StoredFinding:
        """Return the finding as summary.json stores it."""
        return StoredFinding(
            code=self.code, severity=self.severity.value, site=self.site, values=dict(self.values), message=self.message
        )

    @staticmethod
    def from_stored(stored: StoredFinding) -> "Finding":
        """Rebuild a finding from its stored form, keeping the message as it was worded then."""
        severity = Severity(stored["severity"])
        return Finding(stored["code"], severity, stored["message"], stored["site"], stored["values"])


def finding(severity: Severity) -> Callable[[Callable[Arguments, str]], Callable[Arguments, Finding]]:
    """Turn a function that words a message into one that returns a finding, with its arguments as the values."""

    def decorate(wording: Callable[Arguments, str]) -> Callable[Arguments, Finding]:
        signature = inspect.signature(wording)

        @wraps(wording)
        def make(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Finding:
            values = dict(signature.bind(*args, **kwargs).arguments)
            return Finding(wording.__name__, severity, wording(*args, **kwargs), values=values)

        return make

    return decorate


def texts(findings: Iterable[Finding], *severities: Severity) -> list[str]:
    """Return the distinct sentences of the findings, or of only those with one of these severities."""
    return list(dict.fromkeys(str(item) for item in findings if not severities or item.severity in severities))


def tell(*findings: Finding) -> None:
    """Issue each distinct finding as a Python warning, whose category follows its severity."""
    categories = {Severity.UNTRUSTED: UntrustedWarning, Severity.WARNING: WormfitWarning}
    for item in dict.fromkeys(findings):
        warnings.warn(str(item), categories.get(item.severity, WormfitNote), stacklevel=3)
