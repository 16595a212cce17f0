"""The findings of a batch's sites, gathered so that a routine one does not bury a rare one."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

from wormfit.findings import about_assumptions, about_runs
from wormfit.findings.finding import Finding, Severity
from wormfit.store.stored_findings import UNCODED
from wormfit.wording import listed

_MOST = 20  # findings that are given in full
_MOST_ALIKE = 3  # of those that differ only in their figures


def _kind(finding: Finding) -> Hashable:
    """Return what is equal for findings that say the same thing with other figures."""
    if finding.code == UNCODED or finding.is_a(about_assumptions.stated_by_author):
        return finding.message
    return finding.code, *(finding.values.get(key) for key in ("scenario", "context", "step"))


def _of_one_severity(by_site: Mapping[str, Sequence[Finding]], how_to_see: str) -> list[Finding]:
    kinds: dict[Hashable, dict[Finding, list[str]]] = {}
    for site, findings in by_site.items():
        for finding in dict.fromkeys(each.at("") for each in findings):
            kinds.setdefault(_kind(finding), {}).setdefault(finding, []).append(site)
    merged: list[tuple[Finding, list[str]]] = []
    for alike in kinds.values():
        local = {finding: sites for finding, sites in alike.items() if len(sites) < len(by_site)}
        affected = list(dict.fromkeys(site for sites in local.values() for site in sites))
        is_routine = min(len(local), len(affected)) > _MOST_ALIKE
        for finding, sites in alike.items():
            if len(sites) == len(by_site) > 1:
                merged.append((finding, sites))
            elif not is_routine:
                merged.append((finding.at(listed(sites, 5)), sites))
        if is_routine:
            first, others = next(iter(local)), about_runs.alike_at_sites(affected[1:], how_to_see)
            merged.append((replace(first, site=affected[0], message=f"{first.message} {others}"), affected))
    merged.sort(key=lambda pair: -len(pair[1]))
    shown, rest = [finding for finding, _ in merged[:_MOST]], merged[_MOST:]
    if rest:
        more = about_runs.more_at_sites(list(dict.fromkeys(site for _, sites in rest for site in sites)), how_to_see)
        shown.append(replace(more, severity=rest[0][0].severity))
    return shown


def gathered(by_site: Mapping[str, Sequence[Finding]], how_to_see: str, *severities: Severity) -> list[Finding]:
    """Return each finding of these severities once, naming its sites unless it holds for them all.

    Within a severity the most widely held come first. By default every severity is included, from the gravest.
    """
    findings = []
    for severity in severities or Severity:
        chosen = {site: [each for each in listing if each.severity is severity] for site, listing in by_site.items()}
        findings += _of_one_severity(chosen, how_to_see)
    return findings
