"""Findings about what a fit assumes, and how it applied the study's settings."""

from collections.abc import Sequence

from wormfit.findings.finding import Severity, finding
from wormfit.wording import counted, listed


@finding(Severity.CAVEAT)
def stated_by_author(text: str) -> str:
    """A caveat from the study or the model file."""
    return text


@finding(Severity.WARNING)
def prior_only() -> str:
    return "No data were fitted: every number here comes from the priors alone."


@finding(Severity.WARNING)
def provisional_result(sites: Sequence[str], marks: Sequence[str]) -> str:
    return f"The result for {listed(sites)} is provisional: its data are marked “{listed(marks, 2)}”."


@finding(Severity.WARNING)
def provisional_sites(sites: Sequence[str]) -> str:
    return f"The results for {listed(sites)} are provisional, as their data are."


@finding(Severity.CAVEAT)
def provisional_rows(count: int, total: int) -> str:
    return f"{count} of the {total} rows are marked provisional."


# The start of a fit


@finding(Severity.CAVEAT)
def at_equilibrium() -> str:
    return "The fit assumes that the model is at its long-term equilibrium."


@finding(Severity.CAVEAT)
def at_endemic_level(condition: str) -> str:
    return (
        f"The fit assumes that infection is at its long-term (endemic) level, so {condition} is an assumption and not "
        "a finding. A prevalence informs R0, while the rates stay near their priors."
    )


@finding(Severity.CAVEAT)
def dated_changes_held() -> str:
    return "A fit at equilibrium has no dates: the model's dated changes are taken as they stand at t = 0."


@finding(Severity.CAVEAT)
def initial_state_dated(date: str) -> str:
    return f"The model's initial state is assumed to hold on {date}; a study's `origin` moves it."


@finding(Severity.CAVEAT)
def settled_before_rounds(when: str, condition: str | None) -> str:
    assumed = f", so {condition} is an assumption and not a finding. R0 is without any rounds" if condition else ""
    return f"The fit assumes a long-term (endemic) level at {when}, before any round{assumed}."


@finding(Severity.WARNING)
def sites_would_start_settled(sites: Sequence[str]) -> str:
    return (
        f"Fitted alone, {listed(sites, 5)} would be taken to have settled. Here every site is followed from [initial], "
        "as the other sites' rows are. Choose with --start, or fit each on its own with `wormfit batch`."
    )


@finding(Severity.WARNING)
def year_read_as_model_time(where: str, time: float, unit: str) -> str:
    return f"{where}: {time:g} is read as model time, in {unit}s. For the year, give a date in it."


# Rounds


@finding(Severity.CAVEAT)
def random_attendance() -> str:
    return (
        "Each round is taken to reach individuals at random. Where the same ones are always missed, treatment does "
        "less than this, and more rounds are needed."
    )


@finding(Severity.CAVEAT)
def events_without_reach(events: Sequence[str]) -> str:
    return f"With no `reach`, {listed(events)} is taken to reach individuals at random, the never treated too."


@finding(Severity.CAVEAT)
def round_within_survey(rows: Sequence[str]) -> str:
    return (
        f"A round falls within the dates of row {listed(rows, 6)}. The survey is assumed to be spread over those "
        "dates, and is compared with the mean over them (by age, with the value at their middle)."
    )


@finding(Severity.CAVEAT)
def survey_beside_round(side: str) -> str:
    return f"A survey in the same month or year as a round is assumed to have come {side} it."


@finding(Severity.CAVEAT)
def round_in_middle() -> str:
    return "Some surveys are in the month or year of a round, which is put in the middle of that time."


@finding(Severity.NOTE)
def setting_replaces_rounds(parameters: Sequence[str]) -> str:
    return f"--set takes the place of the {listed(parameters)} that [[rounds]] give."


@finding(Severity.WARNING)
def setting_misses_rounds(parameters: Sequence[str]) -> str:
    return (
        f"The study's [set] and [priors] do not reach rounds that have their own {listed(parameters)}. To change those "
        "too, take it out of their `set`."
    )


@finding(Severity.WARNING)
def setting_misses_history(parameter: str, value: float, count: int, total: int, history: str) -> str:
    return (
        f"Setting {parameter} = {value:g} does not change the history: {count:,} of the {counted(total, 'round')} in "
        f"{history} keep their own."
    )


# Priors and effects


@finding(Severity.CAVEAT)
def relative_r0_pooled() -> str:
    return "What is pooled, and what R0_typical and any effect on R0 describe, is R0 over R0_to_persist."


@finding(Severity.CAVEAT)
def effect_is_association() -> str:
    return (
        "An effect is an association. Something that goes with it, and is not in the formula, may be the cause, so "
        "changing it need not change transmission."
    )


@finding(Severity.CAVEAT)
def formula_assumes_infection() -> str:
    return "The formula takes every site to be infected, so none is given a chance of being free."


@finding(Severity.CAVEAT)
def r0_prior_truncated(alternative: str) -> str:
    return (
        "The prior on R0 is cut off at R0_to_persist, below which there is no infection. If the fit diverges at that "
        f"edge, put the prior on {alternative}, which is R0 over R0_to_persist."
    )


@finding(Severity.CAVEAT)
def scale_prior_unused(parameter: str) -> str:
    return f"The model's prior on {parameter} is not used: it is the scale parameter, solved from R0."


@finding(Severity.CAVEAT)
def settings_unused(parameters: Sequence[str]) -> str:
    return f"No row uses the study's {listed(parameters)}."


# Rows


@finding(Severity.CAVEAT)
def exact_ages(low: float, high: float) -> str:
    return f"Ages are read as exact, not as completed years: the band {low:g} to {high:g} ends at age {high:g}."


@finding(Severity.CAVEAT)
def published_shares(remarks: Sequence[str]) -> str:
    text = "Published shares stand in for counts, so the result is provisional on their standard errors"
    return f"{text} ({listed(remarks, 2)})." if remarks else f"{text}."


@finding(Severity.CAVEAT)
def burdens_divided(multipliers: Sequence[float]) -> str:
    return (
        f"Each `burden` was divided by its multiplier ({listed(f'{x:g}' for x in multipliers)}). A measure's `mean` is "
        "of what was counted, unless it has multiplied = true."
    )


@finding(Severity.CAVEAT)
def slides_of_one_host() -> str:
    return (
        "A host's slides count as one host. Unless the measure has its own model of a slide, they are assumed to "
        "differ only by chance: its `mean` is of one slide, and its `aggregation` is between hosts."
    )


@finding(Severity.CAVEAT)
def hosts_paired(count: int) -> str:
    return (
        f"{counted(count, 'host')} had the same name in several samples, and are taken as paired, unless the measure "
        "has its own model of a slide, which treats the samples as independent."
    )


@finding(Severity.CAVEAT)
def hosts_not_paired() -> str:
    return "No host is taken to be counted twice. If some were, name them with --column individual=HEADING."
