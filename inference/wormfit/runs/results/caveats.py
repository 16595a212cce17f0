"""What a reader must know about a fit before seeing any number from it."""

from wormfit.bayes.model.problem import Problem
from wormfit.dynamics.cautions import of_attendance
from wormfit.dynamics.system import system_of
from wormfit.findings import about_assumptions
from wormfit.findings.finding import Finding
from wormfit.observations.row import Row
from wormfit.spec.events.rounds import TIME, Round, timetable
from wormfit.spec.study import RELATIVE, Study
from wormfit.spec.times import days_of


def provisional(problem: Problem) -> list[Finding]:
    if not problem.provisional:
        return []
    notes = dict.fromkeys(str(row.note).rstrip(".") for row in problem.rows if row.site in problem.provisional)
    return [about_assumptions.provisional_result(list(problem.provisional), list(notes))]


def _of_rounds(problem: Problem) -> list[Finding]:
    if not problem.is_treated:
        return []
    caveats, within, sides = of_attendance(problem.model), [], set()
    end = float(problem.spans.max())
    instants = [timetable(problem.model, own, 0.0, end, problem.spans)[:, TIME] for own in problem.real_rounds]
    for index, (row, (start, stop)) in enumerate(zip(problem.rows, problem.spans, strict=True)):
        site_instants = instants[problem.site_of_row[index]]
        if problem.measures[index].is_flow:
            continue
        if ((site_instants > start) & (site_instants < stop)).any():
            within.append(f"{index + 1} ({row.label})")
        elif row.time is None:
            near = (x.timed(problem.clock) for x in problem.study.history_at(row.site) if _may_hold(x, row))
            sides |= {"before" if each.start > start else "after" for each in near}
    if within:
        caveats.append(about_assumptions.round_within_survey(within))
    if len(sides) == 1:
        caveats.append(about_assumptions.survey_beside_round(sides.pop()))
    elif sides:
        caveats.append(about_assumptions.round_in_middle())
    return caveats


def _may_hold(each: Round, row: Row) -> bool:
    """Whether the row falls in the days that were given for the round, where those are several."""
    days = days_of(each.first)
    return bool(days and row.start and row.end and days[0] < days[1] and row.start <= days[1] and days[0] <= row.end)


def of_author(study: Study) -> list[Finding]:
    return [about_assumptions.stated_by_author(text) for text in study.caveats]


def caveats_of_fit(problem: Problem) -> list[Finding]:
    """Return the caveats that follow from the rows and the model, without those that the study's author wrote."""
    study = problem.study
    caveats = problem.regime.caveats(study, problem.rows, problem.origin, system_of(problem.model, problem.varied))
    caveats += _of_rounds(problem)
    if any(effect.target == RELATIVE for effect in problem.effects):
        caveats.append(about_assumptions.relative_r0_pooled())
    if any(formula.terms for formula in study.formulas.values()):
        caveats.append(about_assumptions.effect_is_association())
    if "R0" in study.formulas and problem.regime.starts_settled and not problem.is_pooled:
        caveats.append(about_assumptions.formula_assumes_infection())
    if problem.model.has_mating and problem.regime.starts_settled and problem.sampled_r0 == "R0":
        caveats.append(about_assumptions.r0_prior_truncated(RELATIVE))
    exact = [band for row, band in zip(problem.rows, problem.bands, strict=True) if band and band[1] == row.age_max]
    if exact:
        caveats.append(about_assumptions.exact_ages(*exact[-1]))
    for kind in problem.kinds:
        if firm := [row for row in problem.rows if row.kind == kind and row.site not in problem.provisional]:
            caveats += kind.caveats(firm)
    if unsure := sum(row.is_provisional and row.site not in problem.provisional for row in problem.rows):
        caveats.append(about_assumptions.provisional_rows(unsure, len(problem.rows)))
    if study.scale and problem.model.parameters[study.scale].prior:
        caveats.append(about_assumptions.scale_prior_unused(study.scale))
    if unused := [name for name in study.observation if name not in problem.observation]:
        caveats.append(about_assumptions.settings_unused(unused))
    return caveats
