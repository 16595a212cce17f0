"""Findings as a run's summary and a batch's journal store them.

Today each is stored under `codes`, with its code and severity. Earlier releases stored only their sentences, in a list
for each severity, and those are turned into `Finding`s here as they are loaded.
"""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from wormfit.findings import about_fits, about_runs, about_sampling
from wormfit.findings.finding import Finding, Severity, texts
from wormfit.findings.gathering import UNCODED
from wormfit.types import StoredFinding, Summary

if TYPE_CHECKING:
    from wormfit.store.batches.site_fit import JournalEntry


# How earlier releases began the sentences whose codes something still depends on. These words are part of format 1.
_BEGINNINGS = {
    "This run was stopped before its checks": about_runs.run_unfinished,
    "The posterior has ": about_sampling.separate_peaks,
    "Sampling was repeated": about_sampling.sampling_repeated,
    "R0 was not learnt": about_fits.r0_not_learnt,
    "R0 was learnt": about_fits.r0_narrowed,
    "R0 is sensitive to the priors": about_fits.r0_sensitive_to_priors,
}


def from_stored(entries: Iterable[StoredFinding]) -> list[Finding]:
    """Return the findings that `to_stored` wrote."""
    return [Finding.from_stored(entry) for entry in entries]


def to_stored(findings: Iterable[Finding]) -> list[StoredFinding]:
    """Return the distinct findings in the form in which JSON holds them."""
    return [finding.stored() for finding in dict.fromkeys(findings)]


def summary_entries(findings: Sequence[Finding]) -> Summary:
    """Return the keys of summary.json that hold a run's findings: their sentences by severity, and their codes."""
    untrusted = texts(findings, Severity.UNTRUSTED)
    checks = texts(findings, Severity.CHECK)
    return {
        "warnings": [*untrusted, *texts(findings, Severity.WARNING), *checks],
        "untrusted": untrusted,
        "findings": checks,
        "caveats": texts(findings, Severity.CAVEAT),
        "notes": texts(findings, Severity.NOTE),
        "codes": to_stored(findings),
    }


def of_run(summary: Summary) -> list[Finding]:
    """Return the findings in a run's summary, other than those of its PRCC."""
    if "codes" in summary:
        return from_stored(summary["codes"])
    findings = [_from_sentence(sentence, Severity.CAVEAT) for sentence in summary.get("caveats", ())]
    for sentence in summary.get("warnings", ()):
        severity = Severity.CHECK if sentence in summary.get("findings", ()) else Severity.WARNING
        finding = _from_sentence(sentence, severity)
        if severity is Severity.CHECK and finding.is_a(about_fits.r0_sensitive_to_priors):
            by_prior = summary["checks"]["power_scaling"]["by_prior"]
            finding = _from_sentence(sentence, severity, prior=max(by_prior, key=lambda name: by_prior[name] or 0))
        findings.append(finding)
    return findings


def of_prcc(summary: Summary, design: str) -> list[Finding]:
    """Return the findings about one design of a run's stored PRCC."""
    if "sensitivity_codes" in summary:
        return [finding for finding in from_stored(summary["sensitivity_codes"]) if finding.values["design"] == design]
    sentences = (note for note in summary["sensitivity_notes"] if note.startswith(f"In the {design} design"))
    return [_from_sentence(sentence, Severity.WARNING) for sentence in sentences]


def of_site(entry: "JournalEntry") -> list[Finding]:
    """Return the findings in a site's entry of a batch's journal."""
    if "codes" in entry:
        return from_stored(entry["codes"])
    return [
        *(_from_sentence(sentence, Severity.WARNING) for sentence in entry.get("doubts", ())),
        *(_from_sentence(sentence, Severity.CAVEAT) for sentence in entry.get("caveats", ())),
        *(_from_sentence(sentence, Severity.CHECK) for sentence in entry.get("findings", ())),
    ]


def _from_sentence(sentence: str, severity: Severity, **values: object) -> Finding:
    """Return a finding for a sentence that an earlier release stored without a code."""
    code = next((kind.__name__ for start, kind in _BEGINNINGS.items() if sentence.startswith(start)), UNCODED)
    return Finding(code, severity, sentence, values=values)
