"""What `ask` returns for a question that each site answers alone, and how the user is told of its findings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from wormfit.errors import SolveError, one_line, option
from wormfit.findings import about_runs
from wormfit.findings.finding import Finding, tell, texts
from wormfit.findings.gathering import gather_findings
from wormfit.interventions.posterior import Posterior
from wormfit.serialise import to_json_value
from wormfit.types import JsonValue

Result = TypeVar("Result")


@dataclass(frozen=True)
class Answer(Generic[Result]):
    """One site's results, such as one for each scenario, and the findings about them."""

    results: Sequence[Result] = ()
    findings: Sequence[Finding] = ()  # if any is untrusted, none of the results may be used
    result_errors: Sequence[Finding] = ()  # each spoils one result, whose `error` repeats it, and leaves the others

    @property
    def doubts(self) -> list[Finding]:
        """The reasons not to use any of the results."""
        return [finding for finding in self.findings if finding.is_untrusted]

    @property
    def all_findings(self) -> list[Finding]:
        """The findings about the whole answer, and then the errors of single results."""
        return [*self.findings, *self.result_errors]


@dataclass(frozen=True)
class Answers(Generic[Result]):
    """The answers of a posterior's sites to one question."""

    posterior: Posterior
    by_site: Mapping[str, Answer[Result]]
    errors: Mapping[str, BaseException]  # by site of a batch: what was raised in place of an answer

    @property
    def results(self) -> list[Result]:
        """The results of every site that has any to show, in the order of the sites."""
        return [result for site in self.posterior.site_names for result in self.results_at(site)]

    @property
    def findings(self) -> list[Finding]:
        """Every site's findings, one site after another."""
        return [finding for answer in self.by_site.values() for finding in answer.all_findings]

    @property
    def gathered_findings(self) -> list[Finding]:
        """The `findings`, with those that several areas have in common given once."""
        if not self.posterior.has_areas:
            return self.findings
        by_area = {area: answer.all_findings for area, answer in self.by_site.items()}
        return gather_findings(by_area, f"Ask with {option('site')} for one area's.")

    def results_at(self, site: str) -> Sequence[Result]:
        """Return a site's results, or none if a batch has no answer there."""
        return () if self.why_unanswered(site) else self.by_site[site].results

    def why_unanswered(self, site: str) -> str:
        """Return why a batch has no answer at a site, or "" if it has one.

        A batch leaves out an untrusted answer. A model or a run shows it, with a warning that it must not be used.
        """
        if site in self.posterior.unusable:
            return self.posterior.unusable[site]
        if site in self.errors:
            return one_line(self.errors[site]) or type(self.errors[site]).__name__
        if self.posterior.is_batch:
            return " ".join(texts(doubt.at("") for doubt in self.by_site[site].doubts))
        return ""

    def doubts_at(self, site: str) -> str:
        """Return why a batch has no answer at a site, or else the warnings about that site's fit."""
        return self.why_unanswered(site) or self.posterior.fit_doubts.get(site, "")

    def to_rows(self) -> list[dict[str, JsonValue]]:
        """Return the results as the documented rows. In a batch, a site with no answer has one bare row."""
        return [row for site in self.posterior.site_names for row in self._rows_at(site)]

    def to_rows_by_site(self) -> dict[str, dict[str, JsonValue]]:
        """Return each site's row without its name, for a question that has one result at a site."""
        rows = {site: row for site in self.posterior.site_names for row in self._rows_at(site)}
        for row in rows.values():
            row.pop("site", None)
        return rows

    def _rows_at(self, site: str) -> list[dict[str, JsonValue]]:
        rows: list[dict[str, JsonValue]] = to_json_value(list(self.results_at(site)))
        if not self.posterior.is_batch:
            return rows
        if self.why_unanswered(site):
            return [{"site": site, "converged": False, "doubts": self.doubts_at(site)}]
        return [row | {"converged": True, "doubts": self.doubts_at(site)} for row in rows]

    def tell_findings(self) -> list[Finding]:
        """Issue the findings as warnings, and return those about the results. Raise if no site has an answer.

        A batch may have thousands of sites, so findings that are alike are gathered into one.
        """
        sites = self.posterior.site_names
        if not self.by_site:
            if self.errors:
                raise next(iter(self.errors.values()))
            raise SolveError(f"No site has an answer. At {sites[0]}: {self.why_unanswered(sites[0])}")
        if unanswered := [site for site in sites if self.why_unanswered(site)]:
            tell(about_runs.sites_unanswered(unanswered, self.why_unanswered(unanswered[0])))
        if not self.posterior.is_batch:
            findings = self.gathered_findings
            tell(*findings)
            return findings
        answered = {site: self.by_site[site] for site in sites if not self.why_unanswered(site)}
        findings_by_site = {site: answer.findings for site, answer in answered.items()}
        findings = gather_findings(findings_by_site, f"Ask with {option('site')} for one site's.")
        tell(*findings)
        if doubted := [site for site in answered if self.doubts_at(site)]:
            tell(about_runs.sites_have_warnings(doubted))
        errors_by_site = {site: answer.result_errors for site, answer in answered.items() if answer.result_errors}
        tell(*gather_findings(errors_by_site, "The column `error` has each scenario's."))
        return findings
