"""The caveats of a fit: the assumptions that a reader must know before seeing any number from it.

They follow from the study and its rows, and not from the draws. Their wording is in `findings/about_assumptions.py`.
"""

from wormfit.bayes.model.problem import Problem
from wormfit.dynamics.cautions import attendance_cautions
from wormfit.dynamics.system import system_of
from wormfit.findings import about_assumptions
from wormfit.findings.finding import Finding
from wormfit.observations.row import Row
from wormfit.runs.results.over_time import assumptions_of_changes
from wormfit.spec.events.rounds import Round
from wormfit.spec.events.timetables import TIME, timetable
from wormfit.spec.study import RELATIVE, Study
from wormfit.spec.times import days_of


def provisional(problem: Problem) -> list[Finding]:
    """Return a finding that names the sites whose data are provisional, if there are any."""
    if not problem.observations.provisional_sites:
        return []
    notes = dict.fromkeys(
        str(row.note).rstrip(".")
        for row in problem.observations.rows
        if row.site in problem.observations.provisional_sites
    )
    return [about_assumptions.provisional_result(list(problem.observations.provisional_sites), list(notes))]


def of_author(study: Study) -> list[Finding]:
    """Return the caveats that the study's author wrote."""
    return [about_assumptions.stated_by_author(text) for text in study.caveats]


def caveats_of_fit(problem: Problem) -> list[Finding]:
    """Return the caveats that follow from the rows and the model, without those that the study's author wrote."""
    study = problem.study
    caveats = problem.regime.caveats(
        study, problem.observations.rows, problem.origin, system_of(problem.model, problem.space.varied)
    )
    if study.has_imports and not problem.space.no_r0:
        caveats.append(about_assumptions.r0_leaves_out_imports())
    caveats += [
        *_about_rounds(problem),
        *_about_r0_and_effects(problem),
        *assumptions_of_changes(problem),
        *_about_rows(problem),
    ]
    if study.scale and problem.model.parameters[study.scale].prior:
        caveats.append(about_assumptions.scale_prior_unused(study.scale))
    if unused := [name for name in study.observation if name not in problem.space.observation_parameters]:
        caveats.append(about_assumptions.settings_unused(unused))
    return caveats


def _about_rounds(problem: Problem) -> list[Finding]:
    """Say whom rounds are assumed to reach, and how surveys that are close to a round were placed."""
    if not problem.is_treated:
        return []
    caveats = attendance_cautions(problem.model)
    end = float(problem.design.spans.max())
    round_times = [
        timetable(problem.model, rounds, 0.0, end, problem.design.spans)[:, TIME] for rounds in problem.real_rounds
    ]
    interrupted = []  # the rows during which a round was given
    sides = set()  # whether surveys were placed before or after a round whose dates overlap theirs
    for index, (row, (start, stop)) in enumerate(zip(problem.observations.rows, problem.design.spans, strict=True)):
        if problem.design.measures[index].is_flow:
            continue
        at_site = round_times[problem.design.site_of_row[index]]
        if ((at_site > start) & (at_site < stop)).any():
            interrupted.append(row.reference)
        elif row.time is None:
            nearby = [each for each in problem.study.history_at(row.site) if _dates_overlap(each, row)]
            sides |= {"before" if each.in_model_time(problem.clock).start > start else "after" for each in nearby}
    if interrupted:
        caveats.append(about_assumptions.round_within_survey(interrupted))
    if len(sides) == 1:
        caveats.append(about_assumptions.survey_beside_round(sides.pop()))
    elif sides:
        caveats.append(about_assumptions.round_in_middle())
    return caveats


def _dates_overlap(treatment: Round, row: Row) -> bool:
    """Return whether a round was dated only to a range of days, such as a month, which overlaps the row's dates."""
    days = days_of(treatment.first)
    if not (days and row.start and row.end):
        return False
    first, last = days
    return first < last and row.start <= last and first <= row.end


def _about_r0_and_effects(problem: Problem) -> list[Finding]:
    formulas, assumes_persistence = problem.study.formulas, problem.regime.assumes_persistence
    caveats = []
    if any(effect.target == RELATIVE for effect in problem.space.effects):
        caveats.append(about_assumptions.relative_r0_pooled())
    if any(formula.terms for formula in formulas.values()):
        caveats.append(about_assumptions.effect_is_association())
    if "R0" in problem.space.stated_formulas and assumes_persistence and not problem.space.is_pooled:
        caveats.append(about_assumptions.formula_assumes_infection())
    if problem.model.has_mating and assumes_persistence and problem.space.sampled_r0 == "R0":
        caveats.append(about_assumptions.r0_prior_truncated(RELATIVE))
    return caveats


def _about_rows(problem: Problem) -> list[Finding]:
    """Say how ages were read, what each kind of row assumes, and how many rows of other sites are provisional."""
    caveats = []
    exact = [
        band
        for row, band in zip(problem.observations.rows, problem.design.bands, strict=True)
        if band and band[1] == row.age_max
    ]
    if exact:
        caveats.append(about_assumptions.exact_ages(*exact[-1]))
    rows = [
        row for row in problem.observations.rows if row.site not in problem.observations.provisional_sites
    ]  # `provisional` covers the others
    for kind in problem.design.rows_by_kind:
        if of_kind := [row for row in rows if row.kind == kind]:
            caveats += kind.caveats(of_kind)
    if count := sum(row.is_provisional for row in rows):
        caveats.append(about_assumptions.provisional_rows(count, len(problem.observations.rows)))
    return caveats
