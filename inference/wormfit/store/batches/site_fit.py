"""The outcome of fitting one site of a batch, and its entry in the batch's journal."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypedDict, cast

from wormfit.findings.finding import Finding
from wormfit.serialise import INTERNAL, OPTIONAL, to_json_value
from wormfit.store import stored_findings
from wormfit.types import StoredFinding

REWEIGHTING, NUTS = "reweighting", "nuts"  # the methods by which a site is fitted
# The columns of sites.csv that look ahead from the fit, which earlier releases stored in the journal.
_OUTLOOK_COLUMNS = (
    *(f"{name}_{end}" for name in ("prevalence", "rounds") for end in ("median", "low", "high")),
    "as_of",
    "goal",
    "probability_below_goal",
)


class JournalEntry(TypedDict, total=False):
    """The keys of a line of finished.jsonl that need interpreting. The others are fields of `SiteFit`."""

    site: str
    R0_median: float | None
    codes: list[StoredFinding]
    # Earlier releases stored sentences in place of `codes`.
    doubts: list[str]
    caveats: list[str]
    findings: list[str]
    # Revision 1 had only these.
    notes: list[str]
    changed: bool


@dataclass(frozen=True)
class SiteFit:
    """One site's estimates and findings. A site that could not be fitted has only its name and an `error`."""

    site: str
    converged: bool = False
    error: str = ""  # why the fit is missing or must not be used
    R0_median: float | None = field(default=None, metadata=OPTIONAL)
    R0_low: float | None = field(default=None, metadata=OPTIONAL)
    R0_high: float | None = field(default=None, metadata=OPTIONAL)
    R0_final_median: float | None = field(default=None, metadata=OPTIONAL)  # these three if a formula changes R0
    R0_final_low: float | None = field(default=None, metadata=OPTIONAL)
    R0_final_high: float | None = field(default=None, metadata=OPTIONAL)
    probability_free: float | None = field(default=None, metadata=OPTIONAL)
    probability_free_error: float | None = field(default=None, metadata=OPTIONAL)  # Monte Carlo
    may_be_free: bool = False  # whether the chance of no infection is large enough to report
    conflicts: tuple[str, ...] = ()  # the unknowns whose priors conflict with the site's data
    method: str | None = field(default=None, metadata=OPTIONAL)
    ess: int | None = field(default=None, metadata=OPTIONAL)  # the effective sample size
    pareto_k: float | None = field(default=None, metadata=OPTIONAL)  # of the importance weights
    unsolved: float | None = field(default=None, metadata=OPTIONAL)  # the share of simulations that failed
    findings: tuple[Finding, ...] = field(default=(), metadata=INTERNAL)
    # What an earlier release stored of the site's present prevalence and further rounds, by column of sites.csv.
    stored_outlook: Mapping[str, float | str | None] = field(default_factory=dict, metadata=INTERNAL)

    @property
    def is_fitted(self) -> bool:
        """Whether the site has a posterior, converged or not."""
        return self.method is not None

    def to_entry(self) -> JournalEntry:
        """Return the site's line of the journal."""
        codes = stored_findings.to_stored(self.findings)
        return cast(JournalEntry, to_json_value(self) | to_json_value({"codes": codes}))

    @staticmethod
    def from_entry(entry: JournalEntry) -> "SiteFit":
        """Read a line of the journal, as any release wrote it."""
        cells: Mapping[str, Any] = entry
        values = {each.name: cells[each.name] for each in fields(SiteFit) if each.name in cells}
        values["conflicts"] = tuple(cells.get("conflicts", ()))
        values["findings"] = tuple(stored_findings.of_site(entry))
        values["stored_outlook"] = {column: cells[column] for column in _OUTLOOK_COLUMNS if column in cells}
        if "R0_median" in entry:
            values.setdefault("method", NUTS)  # the first journals name no method, as there was only one
        return SiteFit(**values)
