"""What a reader must know about a fit before seeing any number from it."""

from wormfit.bayes.problem import Problem
from wormfit.dynamics.cautions import AT_RANDOM
from wormfit.dynamics.system import system_of
from wormfit.spec.rounds import TIME
from wormfit.spec.study import RELATIVE
from wormfit.wording import listed


def provisional(problem: Problem) -> list[str]:
    if not problem.provisional:
        return []
    notes = dict.fromkeys(str(row.note).rstrip(".") for row in problem.rows if row.site in problem.provisional)
    return [f"The result for {listed(problem.provisional)} is provisional: its data are marked “{listed(notes, 2)}”."]


def _of_rounds(problem: Problem) -> list[str]:
    found, times = [], problem.timetables[problem.site_of_row, :, TIME]
    if any(problem.rounds):
        found.append(AT_RANDOM)
    inside = (times > problem.spans[:, :1]) & (times < problem.spans[:, 1:])
    if rows := [n + 1 for n, measure in enumerate(problem.measures) if inside[n].any() and not measure.is_flow]:
        found.append(
            f"A round falls within the dates of row {listed(rows, 6)}, "
            "which is taken as the mean over them (by age, as at their "
            "middle). If the survey came before the round, give both their days."
        )
    return found


def caveats(problem: Problem) -> list[str]:
    study, found = problem.study, list(problem.study.caveats)
    found += problem.regime.caveats(study, problem.rows, problem.origin, system_of(problem.model, problem.varied))
    found += _of_rounds(problem)
    if problem.is_pooled and problem.sampled_r0 == RELATIVE:
        found.append("What is pooled, and what R0_typical and R0_spread describe, is R0 over R0_to_persist.")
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
