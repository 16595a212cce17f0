"""`ControlledR0Query`: a site's R0 under the rounds that go on for ever."""

from dataclasses import dataclass

from wormfit.dynamics.r0 import under_rounds
from wormfit.interventions.answers import Answer
from wormfit.interventions.asking import SiteQuery
from wormfit.interventions.intervals import CredibleInterval
from wormfit.interventions.site.site_posterior import SitePosterior


@dataclass(frozen=True)
class ControlledR0Query(SiteQuery[CredibleInterval]):
    """What is R0_controlled? The model must have an R0."""

    result_type = CredibleInterval

    def answer_at(self, site: SitePosterior) -> Answer[CredibleInterval]:
        """Return one result, or none if no rounds go on for ever."""
        lasting = under_rounds.lasting_rounds(site.rounds)
        if not lasting:
            return Answer()
        values = under_rounds.r0_controlled(site.model, site.points, lasting, site.r0_time)
        findings = [
            *under_rounds.changing_event_cautions(site.model, lasting, site.r0_time, site.clock),
            *site.report_missing(values, "R0_controlled"),
        ]
        return Answer([CredibleInterval.from_draws(values)], findings)
