"""The rows of a map: each area's prevalence at `as_of`, and its chance of being below the goal."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from wormfit.cluster import Executor
from wormfit.errors import bad
from wormfit.interventions.answers import Answers
from wormfit.interventions.areas.posterior import MappedAreas
from wormfit.interventions.asking import ask
from wormfit.interventions.present.level import PresentLevel, PresentLevelQuery, has_present_level
from wormfit.interventions.scenarios.results import SCENARIO_DRAWS
from wormfit.interventions.site.outlook import Outlook
from wormfit.spec.study import Study

_DRAWS_AT_EQUILIBRIUM = 1024
_LEAST = 1e-6  # levels below this all count as none


@dataclass(frozen=True, kw_only=True)
class AreaRow:
    """One area of a map. An area with no answer has only its name, its sites and its `doubts`."""

    area: str
    sites: int  # surveyed, with a usable fit
    prevalence_median: float | None = None  # or of whichever measure the outlook watches
    prevalence_low: float | None = None
    prevalence_high: float | None = None
    probability_below_goal: float | None = None
    share_from_own_surveys: float | None = None
    measure: str | None = None
    is_share: bool | None = None
    goal: float | None = None
    as_of: str | None = None
    doubts: str = ""


def draws_for_map(study: Study) -> int:
    """Return the default number of draws, which is larger if no rounds or seasons have to be followed."""
    model = study.model
    follows_time = study.history or study.history_elsewhere or study.formulas_over_time or model.rounds or model.period
    return SCENARIO_DRAWS if follows_time else _DRAWS_AT_EQUILIBRIUM


def rows_of_map(
    mapped: MappedAreas, outlook: Outlook, spread: Executor | None = None
) -> tuple[list[AreaRow], Answers[PresentLevel]]:
    """Return a row for each area, and the answers that they came from, which have the findings."""
    model = mapped.sites.model
    if not has_present_level(model, outlook):
        raise bad(model.name, "it has no prevalence to map.", "Name a `measure` in the study's [outlook].")
    answers = ask(mapped.posterior(), PresentLevelQuery(outlook), spread)
    others = ask(mapped.without_own_surveys(), PresentLevelQuery(outlook), spread)
    from_others = {area: level for area in others.posterior.site_names for level in others.results_at(area)}
    return [_row(mapped, area, answers, from_others.get(area)) for area in mapped.areas.names], answers


def _share_from_own_surveys(present: PresentLevel, from_others: PresentLevel) -> float:
    """Return the share of the variance that an area's own surveys remove, from intervals on the logit or log scale."""
    ends = np.array([[each.level.low, each.level.high] for each in (present, from_others)])
    scaled = special.logit(ends.clip(_LEAST, 1 - _LEAST)) if present.is_share else np.log(ends.clip(_LEAST))
    with_own, without = np.ptp(scaled, axis=1)
    return float(1 - (with_own / without) ** 2) if without > with_own else 0.0


def _row(mapped: MappedAreas, area: str, answers: Answers[PresentLevel], from_others: PresentLevel | None) -> AreaRow:
    sites = len({mapped.region.place_names[index] for index in mapped.own_sites(area)})
    present = next(iter(answers.results_at(area)), None)
    if present is None:
        return AreaRow(area=area, sites=sites, doubts=answers.doubts_at(area))
    return AreaRow(
        area=area,
        sites=sites,
        prevalence_median=present.level.median,
        prevalence_low=present.level.low,
        prevalence_high=present.level.high,
        probability_below_goal=present.probability_below_goal,
        share_from_own_surveys=_share_from_own_surveys(present, from_others) if from_others else float(sites > 0),
        measure=present.measure,
        is_share=present.is_share,
        goal=present.goal,
        as_of=present.as_of,
        doubts=" ".join(filter(None, [mapped.sites.doubt, answers.doubts_at(area)])),
    )
