"""Findings about what a fit assumes, and how it applied the study's settings. `finding.py` explains the decorator."""

from collections.abc import Sequence

from wormfit.errors import option
from wormfit.findings.finding import Severity, finding
from wormfit.wording import listed, month_in_words, plural


@finding(Severity.CAVEAT)
def stated_by_author(text: str) -> str:
    """Pass on a caveat that is written in the study or the model file."""
    return text


@finding(Severity.WARNING)
def prior_only() -> str:
    """Warn that a run sampled only its priors."""
    return "No data were fitted: every number here comes from the priors alone."


@finding(Severity.WARNING)
def provisional_result(sites: Sequence[str], marks: Sequence[str]) -> str:
    """Warn that some of a run's sites have data that the user's notes mark as provisional."""
    return f"The result for {listed(sites)} is provisional: its data are marked “{listed(marks, 2)}”."


@finding(Severity.WARNING)
def provisional_sites(sites: Sequence[str]) -> str:
    """Warn that an answer for some sites depends on provisional data."""
    return f"The results for {listed(sites)} are provisional, as their data are."


@finding(Severity.CAVEAT)
def provisional_rows(count: int, total: int) -> str:
    """Say how many of a survey's rows are marked provisional."""
    return f"{count} of the {total} observations are marked as provisional."


# The start of a fit


@finding(Severity.CAVEAT)
def at_equilibrium() -> str:
    """State the equilibrium assumption, without reference to R0."""
    return "The fit assumes that the model is at its long-term equilibrium."


@finding(Severity.CAVEAT)
def at_endemic_level(condition: str) -> str:
    """State that a fit assumes an endemic equilibrium. `condition` is what that implies, such as "R0 > 1"."""
    return (
        "The fit assumes that infection, wherever it is present, is at a stable long-term level. That is possible only "
        f"if {condition}, so the fit takes this for granted and cannot be used to prove it."
    )


@finding(Severity.CAVEAT)
def dated_changes_held() -> str:
    """State that an equilibrium fit ignores the model's dated changes in its rates."""
    return "A fit at equilibrium has no dates, so it uses the model's rates as they are at time 0."


@finding(Severity.CAVEAT)
def initial_state_dated(date: str) -> str:
    """State the date on which a trajectory starts from the model's initial state."""
    return f"The model's initial state is assumed to hold on {date}."


@finding(Severity.CAVEAT)
def settled_before_rounds(when: str, condition: str | None) -> str:
    """State that a trajectory starts at equilibrium. `condition` is what that implies of R0, if anything."""
    assumed = f" It therefore takes for granted that {condition}." if condition else ""
    return (
        f"The fit assumes that infection was at a stable long-term level at the start ({month_in_words(when)}), "
        f"before any treatment.{assumed}"
    )


@finding(Severity.WARNING)
def sites_would_start_settled(sites: Sequence[str]) -> str:
    """Warn that fitting sites together gives some of them a different start than they would have alone."""
    return (
        f"Fitted alone, {listed(sites, 5)} would be assumed to be at equilibrium. In this fit every site starts from "
        f"the model's initial state, because the other sites' rows need that. Choose with {option('start')}, or fit "
        "each site separately with `wormfit batch`."
    )


@finding(Severity.WARNING)
def year_read_as_model_time(where: str, time: float, unit: str) -> str:
    """Warn that a model time looks like a calendar year."""
    return f"{where}: {time:g} is read as model time, in {unit}s. For the year, give a date in it."


# Rounds


@finding(Severity.CAVEAT)
def random_attendance() -> str:
    """State that each round of treatment reaches a random selection of hosts."""
    return (
        "Each round is assumed to reach a random selection of hosts. If the same hosts are always missed, treatment "
        "achieves less, and more rounds are needed."
    )


@finding(Severity.CAVEAT)
def events_without_reach(events: Sequence[str]) -> str:
    """State that these events ignore the model's groups of attendance, because they have no `reach`."""
    return (
        f"{listed(events)} has no `reach`, so it is assumed to reach a random selection of hosts, including those who "
        "are never treated."
    )


@finding(Severity.CAVEAT)
def round_within_survey(rows: Sequence[str]) -> str:
    """State how a survey is modelled if a round of treatment falls within its dates."""
    return (
        f"A round falls within the dates of {listed(rows, 6)}. The survey is assumed to be spread over those dates, "
        "and is compared with the mean over them (by age, with the value at their middle)."
    )


@finding(Severity.CAVEAT)
def survey_beside_round(side: str) -> str:
    """State whether a survey in the same period as a round is put "before" or "after" it."""
    return f"A survey in the same month or year as a round is assumed to have come {side} it."


@finding(Severity.CAVEAT)
def round_in_middle() -> str:
    """State when a round is assumed to happen if only its month or year is known, and a survey shares that."""
    return "Some rounds are dated only by a month or a year that also has a survey. They are placed at its middle."


@finding(Severity.NOTE)
def setting_replaces_rounds(parameters: Sequence[str]) -> str:
    """Note that the user's values override those in the rounds of the model or study."""
    return f"{option('set')} replaces the {listed(parameters)} that the [[rounds]] of the model or study give."


@finding(Severity.WARNING)
def setting_misses_rounds(parameters: Sequence[str]) -> str:
    """Warn that rounds with their own values are unaffected by the study's values and priors."""
    return (
        f"Some rounds have their own {listed(parameters)}, so the study's [set] and [priors] do not apply to them. To "
        "change those rounds too, remove the value from their `set`."
    )


@finding(Severity.WARNING)
def setting_misses_history(parameter: str, value: float, count: int, total: int, history: str) -> str:
    """Warn that rounds in a treatment history keep their own value of a parameter that the user set."""
    return (
        f"Setting {parameter} = {value:g} does not change the history: {count:,} of the {plural(total, 'round')} in "
        f"{history} keep the value that the file gives them."
    )


# Priors and effects


@finding(Severity.CAVEAT)
def relative_r0_pooled() -> str:
    """State that pooling and effects apply to R0 relative to the threshold for persistence."""
    return (
        "Because worms must mate, the effects and the typical value describe R0 as a multiple of the value that "
        "infection needs to persist."
    )


@finding(Severity.CAVEAT)
def effect_is_association() -> str:
    """State that a covariate's effect need not be causal."""
    return (
        "An effect is an association. Something that goes with it, and is not in the formula, may be the cause, so "
        "changing it need not change transmission."
    )


@finding(Severity.CAVEAT)
def formula_assumes_infection() -> str:
    """State that a fit with a formula gives no site a chance of being free of infection."""
    return "The formula assumes that every site is infected, so no site is given a chance of being free of infection."


@finding(Severity.CAVEAT)
def r0_prior_truncated(alternative: str) -> str:
    """State that R0's prior is truncated at the threshold for persistence."""
    return (
        "The prior on R0 is cut off at the value that infection needs to persist (R0_to_persist). If the sampler "
        f"diverges at that limit, put the prior on {alternative}, which is R0 divided by R0_to_persist."
    )


@finding(Severity.CAVEAT)
def scale_prior_unused(parameter: str) -> str:
    """State that the prior on R0 replaces the prior on the parameter that scales transmission."""
    return (
        f"The model's prior on {parameter} is not used, because the fit estimates R0 and calculates {parameter} from "
        "it."
    )


@finding(Severity.CAVEAT)
def settings_unused(parameters: Sequence[str]) -> str:
    """State that the study gives observation parameters that none of its rows uses."""
    return f"No row uses the study's {listed(parameters)}."


# Rows


@finding(Severity.CAVEAT)
def exact_ages(low: float, high: float) -> str:
    """State how the ends of a band of ages are read."""
    return f"Ages are read as exact, not as completed years: the band {low:g} to {high:g} ends at age {high:g}."


@finding(Severity.CAVEAT)
def published_shares(remarks: Sequence[str]) -> str:
    """State that published prevalences are fitted in place of counts. `remarks` are the rows' notes."""
    text = "Published shares stand in for counts, so the result is provisional on their standard errors"
    return f"{text} ({listed(remarks, 2)})." if remarks else f"{text}."


@finding(Severity.NOTE)
def burdens_divided(multipliers: Sequence[float]) -> str:
    """State that multiplied counts, such as eggs per gram, were converted back to raw counts."""
    return (
        f"Each `burden` was divided by its multiplier ({listed(f'{x:g}' for x in multipliers)}). The fit uses these "
        "raw counts."
    )


@finding(Severity.CAVEAT)
def slides_of_one_host() -> str:
    """State how several slides from one host are modelled."""
    return (
        "A host's slides count as one host. Unless the measure has its own model of a slide, they are assumed to "
        "differ only by chance: its `mean` is of one slide, and its `aggregation` is between hosts."
    )


@finding(Severity.NOTE)
def hosts_paired(count: int) -> str:
    """State that hosts with the same name in several samples have correlated counts."""
    return (
        f"{plural(count, 'host')} appeared under the same name in several samples. Their counts are treated as paired, "
        "except in a model that describes each slide separately."
    )


@finding(Severity.CAVEAT)
def hosts_not_paired() -> str:
    """State that a site's samples are assumed to be of different hosts."""
    naming = option("columns", {"individual": "HEADING"})
    return f"The fit assumes that no host was counted twice. If some were, name them with {naming}."


@finding(Severity.CAVEAT)
def r0_leaves_out_imports() -> str:
    """State what R0 means in a model with imported infection."""
    return (
        "Some infection is imported. R0 and its thresholds describe local transmission alone, so infection is present "
        "even where R0 is below 1."
    )
