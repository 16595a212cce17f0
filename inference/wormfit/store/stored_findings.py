"""The findings that a run's summary and a batch's journal hold. Earlier releases stored only their sentences."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from wormfit.findings import about_fits, about_runs, about_sampling
from wormfit.findings.finding import Finding, Severity, texts
from wormfit.types import StoredFinding

UNCODED = "earlier_release"  # the code of a sentence that was stored without one

# How earlier releases began the sentences that something still depends on. They are part of format 1.
_BEGINNINGS = {
    "This run was stopped before its checks": about_runs.run_unfinished,
    "The posterior has ": about_sampling.separate_peaks,
    "Sampling was repeated": about_sampling.sampling_repeated,
    "R0 was not learnt": about_fits.r0_not_learnt,
    "R0 was learnt": about_fits.r0_narrowed,
    "R0 is sensitive to the priors": about_fits.r0_sensitive_to_priors,
}


def from_stored(entries: Iterable[StoredFinding]) -> list[Finding]:
    return [Finding.from_stored(entry) for entry in entries]


def to_stored(findings: Iterable[Finding]) -> list[StoredFinding]:
    return [each.stored() for each in dict.fromkeys(findings)]


def summary_entries(findings: Sequence[Finding]) -> Mapping[str, Sequence[str | StoredFinding]]:
    """Return the keys of summary.json that hold a run's findings: their sentences by severity, and their codes."""
    untrusted, of_checks = texts(findings, Severity.UNTRUSTED), texts(findings, Severity.CHECK)
    return {
        "warnings": [*untrusted, *texts(findings, Severity.WARNING), *of_checks],
        "untrusted": untrusted,
        "findings": of_checks,
        "caveats": texts(findings, Severity.CAVEAT),
        "notes": texts(findings, Severity.NOTE),
        "codes": to_stored(findings),
    }


def _uncoded(sentence: str, severity: Severity, **values: object) -> Finding:
    code = next((kind.__name__ for start, kind in _BEGINNINGS.items() if sentence.startswith(start)), UNCODED)
    return Finding(code, severity, sentence, values=values)


def of_run(summary: Mapping[str, Any]) -> list[Finding]:
    """Return the findings in a run's summary, other than those of its PRCC."""
    if "codes" in summary:
        return from_stored(summary["codes"])
    findings = [_uncoded(text, Severity.CAVEAT) for text in summary.get("caveats", ())]
    by_prior = summary.get("checks", {}).get("power_scaling", {}).get("by_prior", {})
    for text in summary.get("warnings", ()):
        if text not in summary.get("findings", ()):
            findings.append(_uncoded(text, Severity.WARNING))
        elif (check := _uncoded(text, Severity.CHECK)).is_a(about_fits.r0_sensitive_to_priors):
            findings.append(_uncoded(text, Severity.CHECK, prior=max(by_prior, key=lambda name: by_prior[name] or 0)))
        else:
            findings.append(check)
    return findings


def of_prcc(summary: Mapping[str, Any], design: str) -> list[Finding]:
    """Return the findings about one design of a run's stored PRCC."""
    if "sensitivity_codes" in summary:
        return [each for each in from_stored(summary["sensitivity_codes"]) if each.values["design"] == design]
    sentences = (text for text in summary["sensitivity_notes"] if text.startswith(f"In the {design} design"))
    return [_uncoded(text, Severity.WARNING) for text in sentences]


def of_site(entry: Mapping[str, Any]) -> list[Finding]:
    """Return the findings in a site's entry of a batch's journal."""
    if "codes" in entry:
        return from_stored(entry["codes"])
    severities = {"doubts": Severity.WARNING, "caveats": Severity.CAVEAT, "findings": Severity.CHECK}
    return [_uncoded(text, severity) for key, severity in severities.items() for text in entry.get(key, ())]
