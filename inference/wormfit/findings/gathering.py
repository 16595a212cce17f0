"""The findings of a batch's sites, gathered so that a routine one does not bury a rare one."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from wormfit.findings import about_assumptions, about_runs
from wormfit.findings.finding import Finding, Severity
from wormfit.wording import listed

UNCODED = "earlier_release"  # the code of a sentence that an earlier release stored without one
_MOST_SHOWN = 20  # findings of one severity that are given in full
_MOST_ALIKE = 3  # findings that differ only in their figures, beyond which one stands for them all


class _Shared(NamedTuple):
    """A finding, and the sites that it stands for."""

    finding: Finding
    sites: list[str]


def gather_findings(by_site: Mapping[str, Sequence[Finding]], how_to_see: str, *severities: Severity) -> list[Finding]:
    """Return each finding of these severities once, naming its sites unless it holds for them all.

    Within a severity the most widely held come first. By default every severity is included, from the gravest.
    `how_to_see` is a sentence that tells the user where to look for the findings that are left out.
    """
    gathered = []
    for severity in severities or Severity:
        chosen = {site: [each for each in findings if each.severity is severity] for site, findings in by_site.items()}
        gathered += _gather_one_severity(chosen, how_to_see)
    return gathered


def _gather_one_severity(by_site: Mapping[str, Sequence[Finding]], how_to_see: str) -> list[Finding]:
    sites_by_kind: dict[Hashable, dict[Finding, list[str]]] = {}
    for site, findings in by_site.items():
        for finding in dict.fromkeys(each.at("") for each in findings):
            sites_by_kind.setdefault(_kind_of(finding), {}).setdefault(finding, []).append(site)
    merged = [shared for alike in sites_by_kind.values() for shared in _merge_alike(alike, len(by_site), how_to_see)]
    merged.sort(key=lambda shared: -len(shared.sites))
    shown = [shared.finding for shared in merged[:_MOST_SHOWN]]
    if left_out := merged[_MOST_SHOWN:]:
        sites = list(dict.fromkeys(site for shared in left_out for site in shared.sites))
        shown.append(replace(about_runs.more_at_sites(sites, how_to_see), severity=left_out[0].finding.severity))
    return shown


def _kind_of(finding: Finding) -> Hashable:
    """Return a key that is equal for findings that say the same thing with other figures."""
    if finding.code == UNCODED or finding.is_a(about_assumptions.stated_by_author):
        return finding.message
    return finding.code, *(finding.values.get(key) for key in ("scenario", "context", "step"))


def _merge_alike(alike: Mapping[Finding, list[str]], site_count: int, how_to_see: str) -> list[_Shared]:
    """Merge findings of one kind, each given with its sites. If many sites have their own figures, one is shown."""
    local = {finding: sites for finding, sites in alike.items() if len(sites) < site_count}
    affected = list(dict.fromkeys(site for sites in local.values() for site in sites))
    is_routine = min(len(local), len(affected)) > _MOST_ALIKE
    merged = []
    for finding, sites in alike.items():
        if len(sites) == site_count > 1:
            merged.append(_Shared(finding, sites))
        elif not is_routine:
            merged.append(_Shared(finding.at(listed(sites, 5)), sites))
    if is_routine:
        example = next(iter(local))
        message = f"{example.message} {about_runs.alike_at_sites(affected[1:], how_to_see)}"
        merged.append(_Shared(replace(example, site=affected[0], message=message), affected))
    return merged
