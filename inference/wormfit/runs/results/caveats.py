"""What a reader must know about a fit before seeing any number from it."""

from wormfit.bayes.model.effects import ASSOCIATION
from wormfit.bayes.model.problem import Problem
from wormfit.dynamics.cautions import of_attendance
from wormfit.dynamics.system import system_of
from wormfit.observations.row import Row
from wormfit.spec.events.rounds import TIME, Round, timetable
from wormfit.spec.study import RELATIVE
from wormfit.spec.times import days_of
from wormfit.wording import listed


def provisional(problem: Problem) -> list[str]:
    if not problem.provisional:
        return []
    notes = dict.fromkeys(str(row.note).rstrip(".") for row in problem.rows if row.site in problem.provisional)
    return [f"The result for {listed(problem.provisional)} is provisional: its data are marked “{listed(notes, 2)}”."]


def _of_rounds(problem: Problem) -> list[str]:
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
        caveats.append(
            f"A round falls within the dates of row {listed(within, 6)}. The survey is assumed to be spread over those "
            "dates, and is compared with the mean over them (by age, with the value at their middle)."
        )
    if len(sides) == 1:
        caveats.append(f"A survey in the same month or year as a round is assumed to have come {sides.pop()} it.")
    elif sides:
        caveats.append("Some surveys are in the month or year of a round, which is put in the middle of that time.")
    return caveats


def _may_hold(each: Round, row: Row) -> bool:
    """Whether the row falls in the days that were given for the round, where those are several."""
    days = days_of(each.first)
    return bool(days and row.start and row.end and days[0] < days[1] and row.start <= days[1] and days[0] <= row.end)


def caveats(problem: Problem) -> list[str]:
    return [*problem.study.caveats, *caveats_of_fit(problem)]


def caveats_of_fit(problem: Problem) -> list[str]:
    """Return the caveats that follow from the rows and the model, without those that the study's author wrote."""
    study = problem.study
    found = problem.regime.caveats(study, problem.rows, problem.origin, system_of(problem.model, problem.varied))
    found += _of_rounds(problem)
    if any(effect.target == RELATIVE for effect in problem.effects):
        found.append("What is pooled, and what R0_typical and any effect on R0 describe, is R0 over R0_to_persist.")
    if any(formula.terms for formula in study.formulas.values()):
        found.append(ASSOCIATION)
    if "R0" in study.formulas and problem.regime.starts_settled and not problem.is_pooled:
        found.append("The formula takes every site to be infected, so none is given a chance of being free.")
    if problem.model.has_mating and problem.regime.starts_settled and problem.sampled_r0 == "R0":
        found.append(
            "The prior on R0 is cut off at R0_to_persist, below which there is no infection. If the fit diverges at "
            f"that edge, put the prior on {RELATIVE}, which is R0 over R0_to_persist."
        )
    exact = [band for row, band in zip(problem.rows, problem.bands, strict=True) if band and band[1] == row.age_max]
    if exact:
        low, high = exact[-1]
        found.append(
            f"Ages are read as exact, not as completed years: the band {low:g} to {high:g} ends at age {high:g}."
        )
    for kind in problem.kinds:
        if firm := [row for row in problem.rows if row.kind == kind and row.site not in problem.provisional]:
            found += kind.caveats(firm)
    if unsure := sum(row.is_provisional and row.site not in problem.provisional for row in problem.rows):
        found.append(f"{unsure} of the {len(problem.rows)} rows are marked provisional.")
    if study.scale and problem.model.parameters[study.scale].prior:
        found.append(f"The model's prior on {study.scale} is not used: it is the scale parameter, solved from R0.")
    if unused := [name for name in study.observation if name not in problem.observation]:
        found.append(f"No row uses the study's {listed(unused)}.")
    return found
