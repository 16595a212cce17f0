"""`ThresholdQuery`: the value of a parameter at which R0 = 1, and at which established infection ends.

Under rounds that go on for ever, R0 means R0_controlled. `search.py` finds the values, and this file reports them.
"""

from dataclasses import dataclass, field

import numpy as np

from wormfit.bayes.intervals import mean_and_error
from wormfit.dynamics import cautions, evaluate
from wormfit.dynamics.r0 import under_rounds
from wormfit.errors import bad, require_known
from wormfit.findings import about_plans, about_sampling
from wormfit.findings.finding import Finding, tell
from wormfit.interventions.answers import Answer
from wormfit.interventions.asking import SiteQuery
from wormfit.interventions.intervals import CredibleInterval
from wormfit.interventions.posterior import Posterior
from wormfit.interventions.present.model_r0 import findings_about_r0
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.interventions.thresholds.search import INTERVAL, ThresholdSearch, search_r0, search_r0_controlled
from wormfit.serialise import INLINE, OPTIONAL
from wormfit.spec.events import attendance
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model
from wormfit.spec.model_file import with_attendance
from wormfit.wording import figure


@dataclass(frozen=True, kw_only=True)
class ModelThreshold:
    """The threshold of a model at its listed values. A value is infinite if there is none."""

    value: float  # where R0 = 1, nearest to the parameter's present value
    elimination: float  # where the last endemic state goes
    crossings: list[float]  # every value at which R0 = 1
    R0: float  # at the present value
    control_needed: bool
    reason: str | None = field(metadata=OPTIONAL)  # why there is no `value`
    R0_range: tuple[float, float]  # over the values that were searched


@dataclass(frozen=True, kw_only=True)
class FittedThreshold:
    """The threshold of one site, over its draws. Each `_error` is a Monte Carlo standard error."""

    value: CredibleInterval = field(metadata=INLINE)
    probability_attainable: float
    probability_attainable_error: float
    probability_not_needed: float
    probability_not_needed_error: float
    elimination: CredibleInterval


@dataclass(frozen=True)
class ThresholdQuery(SiteQuery[ModelThreshold | FittedThreshold]):
    """At which value of this parameter does transmission stop?"""

    parameter: str  # or `INTERVAL`
    between: tuple[float, float] | None = None  # by default, every value that the parameter may take
    most_draws: int | None = None  # by default, all of the site's

    result_type = FittedThreshold  # only a batch keeps its answers

    def check(self, posterior: Posterior) -> None:
        """Raise InputError unless the parameter can act on an R0, and tell the user if that is R0_controlled."""
        parameter = self.parameter
        model = with_attendance(posterior.model, [parameter])
        evaluate.with_r0(model, posterior.varied)
        if under_rounds.lasting_rounds(model.rounds):
            require_known("threshold", "parameter", parameter, [*model.changeable, INTERVAL])
            assumptions = [] if parameter in model.attendance.names else cautions.attendance_cautions(model)
            tell(about_plans.threshold_of_r0_controlled(), *assumptions)
            return
        only_in_rounds = {INTERVAL, *model.event_parameters} - algebra.names_in(flow.rate for flow in model.flows)
        if parameter in {*only_in_rounds, *model.attendance.names}:
            remedy = "Give the model or the study [[rounds]] with `every`, and with no `count` or `last`."
            raise bad(
                "threshold",
                f"{parameter} affects only rounds of treatment, and a threshold needs rounds that continue for ever.",
                remedy,
            )
        require_known("threshold", "parameter", parameter, model.dynamic_parameters)

    def answer_at(self, site: SitePosterior) -> Answer[ModelThreshold | FittedThreshold]:
        """Return one result: exact values for a model, and intervals for a fitted site."""
        site = site.thin(self.most_draws or site.draw_count).with_attendance_groups(
            {self.parameter: attendance.HIGHEST_SEARCHED}
        )
        lasting = under_rounds.lasting_rounds(site.rounds)
        search = (search_r0_controlled if lasting else search_r0)(site, self.parameter, self.between)
        findings = [
            *site.report_missing(search.invasion.nearest, "the threshold"),
            *under_rounds.changing_event_cautions(site.model, lasting, site.r0_time, site.clock),
        ]
        if search.is_contradicted:
            findings.append(about_sampling.threshold_contradicted(self.parameter))
        if any(len(values) > 1 for values in search.invasion.all_values):
            findings.append(about_plans.several_thresholds(self.parameter))
        if site.is_model:
            return Answer([self._summarise_model(search)], [*self._notes_on_model(search, site.model), *findings])
        result = _summarise_draws(search)
        findings += [note.at(site.label) for note in self._notes_on_draws(search, result, site.model)]
        return Answer([result], findings)

    def _describe_range(self, search: ThresholdSearch) -> str:
        return f"value of {self.parameter} from {search.searched[0]:.4g} to {search.searched[1]:.4g}"

    def _summarise_model(self, search: ThresholdSearch) -> ModelThreshold:
        invasion = search.invasion
        return ModelThreshold(
            value=float(invasion.nearest[0]),
            elimination=float(search.elimination.nearest[0]),
            crossings=invasion.all_values[0].tolist(),
            R0=float(search.r0[0]),
            control_needed=bool(search.is_control_needed[0]),
            reason=None if np.isfinite(invasion.nearest[0]) else self._explain_no_threshold(search),
            R0_range=(float(invasion.lowest[0]), float(invasion.highest[0])),
        )

    def _explain_no_threshold(self, search: ThresholdSearch) -> str:
        r0, searched = search.r0[0], self._describe_range(search)
        r0_range = f"{figure(search.invasion.lowest[0])} and {figure(search.invasion.highest[0])}"
        if search.is_control_needed[0]:
            return f"No admissible {searched} brings R0 to 1: it stays between {r0_range}."
        if r0 > 1:
            return f"No control is needed: R0 is {figure(r0)}, too low for worms that must mate."
        return (
            f"No control is needed: R0 is {figure(r0)}, below 1 already. "
            f"At every {searched} it stays between {r0_range}."
        )

    def _notes_on_model(self, search: ThresholdSearch, model: Model) -> list[Finding]:
        """Return the findings about a model's R0, and say so if infection does not end where R0 = 1."""
        invasion, elimination, findings = search.invasion.nearest[0], search.elimination.nearest[0], []
        if np.isfinite(search.r0[0]) and not under_rounds.lasting_rounds(model.rounds):
            findings += findings_about_r0(model, search.r0[0])
        if model.has_mating and np.isfinite(elimination):
            findings.append(about_plans.ends_before_threshold(self.parameter, elimination))
        elif np.isfinite(invasion) and not np.isclose(invasion, elimination, rtol=1e-5, atol=0):
            needed = elimination if np.isfinite(elimination) else None
            findings.append(about_plans.threshold_only_stops_invasion(self.parameter, needed))
        return findings

    def _notes_on_draws(self, search: ThresholdSearch, result: FittedThreshold, model: Model) -> list[Finding]:
        """Return findings on the draws that have no threshold or need none, and on where infection ends."""
        findings = []
        if result.probability_attainable < 1:
            unattainable = 1 - result.probability_attainable
            findings.append(about_plans.threshold_unattainable(unattainable, self._describe_range(search)))
        if result.probability_not_needed > 0:
            findings.append(about_plans.control_not_needed(result.probability_not_needed, model.has_mating))
        if model.has_mating:
            findings.append(about_plans.ends_before_threshold(self.parameter, None))
        elif search.has_fold:
            findings.append(about_plans.threshold_may_only_stop_invasion())
        return findings


def _summarise_draws(search: ThresholdSearch) -> FittedThreshold:
    values = search.invasion.nearest
    attainable, attainable_error = mean_and_error((np.isfinite(values) | (search.r0 < 1))[~np.isnan(values)])
    not_needed, not_needed_error = mean_and_error(~search.is_control_needed)
    return FittedThreshold(
        value=CredibleInterval.from_draws(values),
        probability_attainable=attainable,
        probability_attainable_error=attainable_error,
        probability_not_needed=not_needed,
        probability_not_needed_error=not_needed_error,
        elimination=CredibleInterval.from_draws(search.elimination.nearest),
    )
