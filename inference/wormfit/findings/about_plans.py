"""Findings about scenarios, further rounds, thresholds, surveys and budgets. `finding.py` explains the decorator.

`as_of` is the date from which a plan looks ahead, and `until` is its horizon.
"""

from collections.abc import Sequence

from wormfit.errors import option
from wormfit.findings.finding import Severity, finding
from wormfit.wording import figure, listed, money, plural

# How a scenario was applied


@finding(Severity.NOTE)
def scenario_copies_rounds(scenario: str, when: str, description: str) -> str:
    """Note which past round a scenario's rounds copy their values from."""
    return f"In {scenario}, the rounds are modelled on that of {when}, and have {description}."


@finding(Severity.NOTE)
def rounds_planned(count: int, as_of: str) -> str:
    """Note how the study's future rounds are treated in scenarios."""
    return (
        f"The study has {plural(count, 'round')} after as_of, {as_of}. These count as planned: doing nothing includes "
        "them, and a scenario's own rounds replace them."
    )


@finding(Severity.WARNING)
def counterfactual_scenario(scenario: str, start: str) -> str:
    """Warn that a scenario starts in the past."""
    return (
        f"Scenario {scenario!r} is a counterfactual: it starts at {start}, before as_of, and changes what has already "
        "happened. Its rounds and costs are counted from as_of, and no plan chooses it."
    )


@finding(Severity.WARNING)
def scenario_changes_nothing(scenario: str) -> str:
    """Warn that a scenario sets every parameter to the value that it already has."""
    return f"Scenario {scenario!r} leaves every parameter as it is."


@finding(Severity.WARNING)
def scenario_parameters_idle(scenario: str, parameters: Sequence[str], start: float, until: float) -> str:
    """Warn that a scenario changes parameters that affect no rate during it."""
    return f"In scenario {scenario!r}, {listed(parameters)} changes no rate from time {start:g} to {until:g}."


@finding(Severity.CAVEAT)
def scenario_keeps_initial_state(scenario: str, parameters: Sequence[str]) -> str:
    """State that a scenario does not alter the initial state, although that uses its parameters."""
    return f"Scenario {scenario!r} changes {listed(parameters)} in the flows only: the initial state stays as it is."


@finding(Severity.WARNING)
def scenario_r0_backdated(scenario: str, compartment: str, parameters: Sequence[str]) -> str:
    """Warn that a scenario's R0 treats a compartment as if the change had been made at time 0."""
    return (
        f"In scenario {scenario!r}, R0 is calculated as if {listed(parameters)} had affected {compartment} since time "
        "0. Rely on the trajectory instead, in which the change begins at the scenario's start."
    )


# What a comparison of scenarios lacks


@finding(Severity.CAVEAT)
def no_cases(reason: str) -> str:
    """Pass on the reason why cases averted cannot be counted."""
    return reason


@finding(Severity.WARNING)
def no_size(population: str) -> str:
    """Warn that host-years averted cannot be computed without a population's size."""
    return f"Host-years of infection averted need the `size` of {population}, and are not shown."


@finding(Severity.WARNING)
def no_r0_to_compare(reason: str) -> str:
    """Warn that scenarios are compared without R0, because the model has none."""
    return f"There is no R0 to compare. {reason}"


@finding(Severity.WARNING)
def scenario_without_r0_controlled(scenario: str, reason: str) -> str:
    """Warn that the reproduction number under a scenario's rounds cannot be computed."""
    return f"Under {scenario!r} there is no R0_controlled: {reason}"


# Where a scenario's R0 and its trajectory seem to disagree, or its horizon cuts an answer short


@finding(Severity.WARNING)
def r0_controlled_changes(scenario: str, first: float, last: float, until: str) -> str:
    """Warn that the reproduction number under a scenario's rounds depends on the date."""
    course = "rising to" if last > first else "falling to" if last < first else "still"
    return (
        f"Under {scenario!r}, the rounds change with time: R0_controlled is {figure(first)} at the start, and {course} "
        f"{figure(last)} by {until}."
    )


@finding(Severity.NOTE)
def still_falling(scenario: str, measure: str, until: str) -> str:
    """Warn that the horizon comes before a falling measure reaches the goal."""
    return (
        f"Under {scenario!r}, {measure} has not reached the goal by {until}, but is still falling. It may reach the "
        f"goal if the horizon ({option('until')}) is made later."
    )


@finding(Severity.NOTE)
def rebounding(scenario: str, measure: str, until: str) -> str:
    """Warn that a measure is within the goal at the horizon, but rising."""
    return f"Under {scenario!r}, {measure} is within the goal at {until}, but is rising, and may exceed the goal later."


@finding(Severity.WARNING)
def r0_changes(scenario: str, first: float, last: float, until: str) -> str:
    """Warn that R0 differs between the start and the end of a scenario."""
    return f"Under {scenario!r}, dated changes take R0 from {figure(first)} to {figure(last)} by {until}."


@finding(Severity.WARNING)
def cases_do_not_follow_r0(scenario: str, usual: float, r0: float, until: str, counted: str) -> str:
    """Warn that a scenario changes R0 without the matching change in cases. `usual` is R0 without it."""
    change, fewer = ("falls", "fewer") if r0 < usual else ("rises", "more")
    return (
        f"Under {scenario!r}, R0 {change} from {figure(usual)} to {figure(r0)}, yet up to {until} there are no {fewer} "
        f"{counted}. R0 describes only the start of an epidemic. Later counts also depend on how many hosts are left "
        "to infect, and on how long they are followed."
    )


@finding(Severity.WARNING)
def no_infection_to_spread(scenario: str, r0: float, counted: str) -> str:
    """Warn that a scenario has no cases, whatever its R0, because it starts without infection."""
    return f"Under {scenario!r}, R0 is {figure(r0)}, yet there are no {counted}, as there is no infection to spread."


@finding(Severity.WARNING)
def scenario_persists_below_one(scenario: str, r0: float) -> str:
    """Warn that infection can persist under a scenario although its R0 is below 1."""
    return (
        f"Under {scenario!r}, R0 is {figure(r0)}, but infection that is established can persist: see "
        "`wormfit equilibrium`."
    )


# Further rounds


@finding(Severity.NOTE)
def further_rounds_copied(when: str | None, values: str) -> str:
    """Note which past round the further rounds follow, and which values they have."""
    parts = [f"are modelled on that of {when}" if when else "", f"have {values}" if values else ""]
    return f"The further rounds {', and '.join(filter(None, parts))}."


@finding(Severity.WARNING)
def further_rounds_counterfactual(as_of: str) -> str:
    """Warn that the further rounds start in the past."""
    return (
        f"The further rounds start before as_of, {as_of}, so this is a counterfactual: they take the place of any that "
        "were given since."
    )


@finding(Severity.NOTE)
def next_round_overdue(as_of: str) -> str:
    """Note that the further rounds start at once, because the next was already due."""
    return f"The next round is overdue, so the further rounds start from {as_of}."


@finding(Severity.WARNING)
def goal_not_reached(rounds: int, share: float, level: float) -> str:
    """Warn that the most rounds that are tried miss the goal in a share of the draws."""
    return (
        f"{rounds} rounds do not reach the goal in {share:.0%} of the draws. In those draws, the level is then about "
        f"{figure(level)}."
    )


@finding(Severity.WARNING)
def missed_hosts_untried(cause: str) -> str:
    """Warn that the comparison with hosts who never attend could not be computed."""
    return f"The number of rounds could not be calculated for the case in which some hosts are always missed. {cause}"


# Thresholds and control


@finding(Severity.NOTE)
def threshold_of_r0_controlled() -> str:
    """Note that a threshold is for the reproduction number under endless rounds."""
    return "R0 here is R0_controlled, the reproduction number if the rounds continue for ever."


@finding(Severity.WARNING)
def several_thresholds(parameter: str) -> str:
    """Warn that R0 equals 1 at more than one value of a parameter."""
    return f"R0 crosses 1 more than once along {parameter}. The threshold is the nearest to its present value."


@finding(Severity.CAVEAT)
def ends_before_threshold(parameter: str, value: float | None) -> str:
    """State that worms that must mate die out before R0 falls to 1."""
    where = "`elimination` is where it does" if value is None else f"at {parameter} = {value:.7g}"
    return f"Worms need a mate, so infection ends before R0 falls to 1: {where}."


@finding(Severity.WARNING)
def threshold_only_stops_invasion(parameter: str, elimination: float | None) -> str:
    """Warn that eliminating established infection takes more than bringing R0 to 1."""
    needs = f"more than {parameter} can give" if elimination is None else f"{parameter} = {elimination:.7g}"
    return f"R0 = 1 only stops an invasion. To eliminate infection that is established needs {needs}."


@finding(Severity.WARNING)
def threshold_may_only_stop_invasion() -> str:
    """Warn that eliminating established infection may take more than bringing R0 to 1."""
    return "R0 = 1 may only stop an invasion: `elimination` is what established infection needs."


@finding(Severity.WARNING)
def threshold_unattainable(share: float, searched: str) -> str:
    """Warn that no allowed value brings R0 to 1 in a share of the draws."""
    return f"In {share:.1%} of the draws no admissible {searched} brings R0 to 1."


@finding(Severity.WARNING)
def control_not_needed(share: float, has_mating: bool) -> str:
    """Warn that infection dies out without control in a share of the draws."""
    low = "too low for worms that must mate" if has_mating else "below 1 already"
    return f"No control is needed in {share:.1%} of the draws, where R0 is {low}."


@finding(Severity.WARNING)
def control_idle(control: str) -> str:
    """Warn that a control in an optimal control problem has no effect."""
    return f"The control {control} changes no flow at these values, as a parameter that it multiplies is 0."


@finding(Severity.WARNING)
def subsets_not_compared(limit: int) -> str:
    """Warn that there are too many controls to optimise every subset of them."""
    return f"With more than {limit} controls, their subsets are not compared."


# Surveys and budgets


@finding(Severity.NOTE)
def clusters_unused(setting: str, where: str) -> str:
    """Note that a number of villages has no effect, because villages are assumed to be alike."""
    return f"Without `clustering`, villages do not differ, so {setting} changes nothing in {where}."


@finding(Severity.NOTE)
def clusters_as_surveyed(where: str, villages: int) -> str:
    """Note how many villages a simulated survey is divided among."""
    return f"In {where}, each survey is divided among {plural(villages, 'village')}, as many as were surveyed."


@finding(Severity.WARNING)
def survey_figures_rough(examined: int) -> str:
    """Warn that too few draws would agree with so large a survey to predict its value well."""
    return (
        f"The figures for a survey of {examined:,} are rough, because few of the posterior draws would agree with the "
        "result of so large a survey."
    )


@finding(Severity.WARNING)
def other_budget_failed(budget: float, cause: str) -> str:
    """Warn that the allocation could not be computed for one of the budgets that are compared."""
    return f"The comparison with a budget of {money(budget)} is left out. {cause}"


@finding(Severity.UNTRUSTED)
def sites_without_plan(sites: Sequence[str]) -> str:
    """Report sites that an allocation leaves out because they have no result."""
    return f"The plan has no scenario and no money for {listed(sites)}, where there is no result."


@finding(Severity.CAVEAT)
def budget_holds_expected_cost() -> str:
    """State that a budget limits the expected cost, and not the actual cost."""
    return "The budget covers the plan's expected cost. The real cost may be higher: see its interval."
