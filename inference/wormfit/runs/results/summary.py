"""A run's summary as a typed value, and its one conversion to the JSON of summary.json.

The summary has three parts: a `FitRecord` of how the draws were made, the `Estimates`, and the `Analyses`. Each fact is
held once here. `RunSummary.to_json` writes some under several documented keys, whose shapes `types.Summary` gives.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from wormfit import regimes
from wormfit.assembly.inputs import Inputs
from wormfit.bayes.checks.assumptions import FixedValueInfluence
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.findings.finding import Finding, texts
from wormfit.runs.results.assessment import Assessment
from wormfit.runs.results.breakpoints import SiteBurden
from wormfit.runs.results.curves import FittedCurve
from wormfit.runs.results.effects import EffectEstimates
from wormfit.runs.results.estimates import Estimates, intervals_by_site
from wormfit.runs.results.held_out import HeldOutScore
from wormfit.runs.results.programme import OutlookSummary
from wormfit.runs.results.published import PublishedComparison
from wormfit.runs.results.resistance import SiteResistance
from wormfit.runs.results.season import FittedSeason
from wormfit.runs.results.sensitivity import RunSensitivity
from wormfit.serialise import INLINE, INTERNAL, OPTIONAL, to_json_value
from wormfit.spec.files import FORMAT
from wormfit.store import stored_findings
from wormfit.store.versions import versions
from wormfit.summary_types import PeriodR0
from wormfit.types import Diagnostics, Interval, SiteR0, StoredSampler, StoredSolver, Summary

if TYPE_CHECKING:
    from wormfit.bayes.fit import Fit


@dataclass(frozen=True)
class FitRecord:
    """How a run's draws were made. A run that is resumed keeps the record of the one that sampled."""

    converged: bool  # by the sampler's diagnostics; true if only the prior was drawn from
    seed: int
    versions: dict[str, str]
    reading: list[str]  # how each table was read
    seconds: dict[str, float]  # by stage
    prior_only: bool | None = field(default=None, metadata=OPTIONAL)
    diagnostics: Diagnostics | None = field(default=None, metadata=OPTIONAL)
    sampler: StoredSampler | None = field(default=None, metadata=OPTIONAL)
    solver: StoredSolver | None = field(default=None, metadata=OPTIONAL)

    @staticmethod
    def of_new_fit(inputs: Inputs, nuts_fit: "Fit | None") -> "FitRecord":
        """Describe a fit by NUTS or, given None, draws from the prior alone."""
        if nuts_fit is None:
            return FitRecord(True, inputs.seed, versions(), inputs.reading, {"sampling": 0.0}, prior_only=True)
        diagnostics = {key: getattr(nuts_fit.diagnostics, key) for key in Diagnostics.__annotations__}
        return FitRecord(
            converged=not nuts_fit.failures,
            seed=inputs.seed,
            versions=versions(),
            reading=inputs.reading,
            seconds=nuts_fit.seconds,
            diagnostics=to_json_value(diagnostics),
            sampler=to_json_value(nuts_fit.settings),
            solver=to_json_value(nuts_fit.solver),
        )

    @staticmethod
    def of_summary(summary: Summary) -> "FitRecord":
        """Read the record back from the summary of an unfinished run."""
        return FitRecord(
            converged=summary["converged"],
            seed=summary["seed"],
            versions=summary["versions"],
            reading=summary["reading"],
            seconds={stage: seconds for stage, seconds in summary["seconds"].items() if stage != "total"},
            diagnostics=summary["diagnostics"],
            sampler=summary["sampler"],
            solver=summary["solver"],
        )


@dataclass(frozen=True)
class Analyses:
    """The results of the steps that follow sampling. A step that does not apply, or that failed, has its default.

    A field that is not INTERNAL is written to summary.json as it stands, whatever its type.
    """

    assessment: Assessment = field(default_factory=Assessment, metadata=INTERNAL)
    effects: EffectEstimates | None = field(default=None, metadata=INLINE)
    derived: dict[str, Interval] = field(default_factory=dict)
    R0_by_period: dict[str, dict[str, PeriodR0]] | None = field(default=None, metadata=OPTIONAL)
    period_draws: np.ndarray | None = field(default=None, metadata=INTERNAL)  # of R0, for posterior.nc
    resistance: dict[str, SiteResistance] | None = field(default=None, metadata=OPTIONAL)
    held_out: HeldOutScore | None = field(default=None, metadata=OPTIONAL)
    held_out_draws: Draws | None = field(default=None, metadata=INTERNAL)  # for posterior.nc
    held_out_misses: Sequence[Finding] | None = field(default=None, metadata=INTERNAL)
    breakpoint: dict[str, SiteBurden] | None = field(default=None, metadata=OPTIONAL)
    season: FittedSeason | None = field(default=None, metadata=OPTIONAL)
    published: list[PublishedComparison] | None = field(default=None, metadata=OPTIONAL)
    sensitivity: RunSensitivity | None = field(default=None, metadata=INTERNAL)
    curves: list[FittedCurve] | None = field(default=None, metadata=OPTIONAL)
    fixed_values: FixedValueInfluence | None = field(default=None, metadata=OPTIONAL)
    outlooks: Sequence[OutlookSummary] = field(default=(), metadata=INTERNAL)  # each has some keys of its own
    findings: Sequence[Finding] = field(default=(), metadata=INTERNAL)


@dataclass(frozen=True)
class RunSummary:
    """All that summary.json says of a run."""

    problem: Problem
    record: FitRecord
    estimates: Estimates
    analyses: Analyses
    findings: Sequence[Finding]
    seconds: float  # in all

    def to_json(self) -> Summary:
        """Return the content of summary.json."""
        is_contradicted = bool(self.analyses.assessment.doubts) and not self.record.prior_only
        record = replace(
            self.record,
            converged=self.record.converged and not is_contradicted,
            seconds={"total": self.seconds, **self.record.seconds},
        )
        parts = [
            self._heading(),
            replace(self.estimates, R0=dict(self._r0_with_freedom())),
            record,
            self._assessment_entries(),
            self.analyses,
            self._sensitivity_entries(),
            *self.analyses.outlooks,
            stored_findings.summary_entries(self.findings),
        ]
        summary: Summary = {}
        for part in parts:
            summary.update(to_json_value(part))
        return summary

    def _heading(self) -> Summary:
        return {
            "format": FORMAT,
            "title": self.problem.study.title,
            "provisional": list(self.problem.observations.provisional_sites),
            "regime": self.problem.regime.name,
        }

    def _r0_with_freedom(self) -> Mapping[str, Interval]:
        """Return each site's R0, with its chance of having no infection if it may have none."""
        r0 = dict(self.estimates.R0)
        freedom = self.analyses.assessment.freedom or {}
        for site in r0.keys() & freedom.keys():
            r0[site] = SiteR0(
                **r0[site],
                probability_free=freedom[site].probability,
                probability_free_error=freedom[site].error,
                conditional_on=regimes.persistence_condition(self.problem.model),
            )
        return r0

    def _assessment_entries(self) -> Summary:
        """Return the keys that come from the checks of the fit. Those of a check that did not run are left out."""
        assessment, entries = self.analyses.assessment, Summary()
        if assessment.to_persist is not None:
            to_persist = {} if self.problem.space.no_r0 else intervals_by_site(self.problem, assessment.to_persist)
            entries["R0_to_persist"] = to_persist
            entries["second_routes"] = {"doubts": texts(assessment.doubts)}
        if assessment.freedom is not None:
            entries["probability_free"] = {site: chance.probability for site, chance in assessment.freedom.items()}
        if checks := assessment.checks:
            failures = {check: texts(findings) for check, findings in checks.problems.items()}
            if self.analyses.held_out_misses is not None:
                failures["held_out"] = texts(self.analyses.held_out_misses)
            entries["checks"] = to_json_value(checks.figures) | {"problems": failures}
        return entries

    def _sensitivity_entries(self) -> Summary:
        sensitivity = self.analyses.sensitivity
        findings = sensitivity.findings if sensitivity else []
        return {
            "elasticities": sensitivity.elasticities if sensitivity else {},
            "sensitivity_notes": texts(findings),
            "sensitivity_codes": stored_findings.to_stored(findings),
        }
