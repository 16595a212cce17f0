"""Access to the intervals of R0 in a run's summary, whose key depends on which form of R0 is wanted."""

from collections.abc import Mapping
from typing import cast

from wormfit.report.results import Results
from wormfit.types import Interval


def r0_intervals(results: Results, form: str) -> Mapping[str, Interval]:
    """Return each site's median and 95% interval for one form of R0, such as "R0" or "R0_final"."""
    return cast(Mapping[str, Mapping[str, Interval]], results.summary)[form]
