"""Findings about scenarios, further rounds, thresholds, surveys and budgets."""

from collections.abc import Sequence

from wormfit.findings.finding import Severity, finding
from wormfit.wording import counted, figure, listed, money

# How a scenario was applied


@finding(Severity.NOTE)
def scenario_copies_rounds(scenario: str, when: str, description: str) -> str:
    return f"In {scenario}, the rounds start from that of {when}, and have {description}."


@finding(Severity.NOTE)
def rounds_planned(count: int, as_of: str) -> str:
    return (
        f"The study has {counted(count, 'round')} after as_of, {as_of}. These count as planned: doing nothing includes "
        "them, and a scenario's own rounds replace them."
    )


@finding(Severity.WARNING)
def counterfactual_scenario(scenario: str, start: str) -> str:
    return (
        f"Scenario {scenario!r} is a counterfactual: it starts at {start}, before as_of, and changes what has already "
        "happened. Its rounds and costs are counted from as_of, and no plan chooses it."
    )


@finding(Severity.WARNING)
def scenario_changes_nothing(scenario: str) -> str:
    return f"Scenario {scenario!r} leaves every parameter as it is."


@finding(Severity.WARNING)
def scenario_parameters_idle(scenario: str, parameters: Sequence[str], start: float, until: float) -> str:
    return f"In scenario {scenario!r}, {listed(parameters)} changes no rate from time {start:g} to {until:g}."


@finding(Severity.CAVEAT)
def scenario_keeps_initial_state(scenario: str, parameters: Sequence[str]) -> str:
    return f"Scenario {scenario!r} changes {listed(parameters)} in the flows only: the initial state stays as it is."


@finding(Severity.WARNING)
def scenario_r0_backdated(scenario: str, compartment: str, parameters: Sequence[str]) -> str:
    return (
        f"In scenario {scenario!r}, R0 takes {compartment} as if {listed(parameters)} had changed at time 0, so go by "
        "the trajectory, which changes it at the start."
    )


# What a comparison of scenarios lacks


@finding(Severity.CAVEAT)
def no_cases(reason: str) -> str:
    return reason


@finding(Severity.WARNING)
def no_size(population: str) -> str:
    return f"Host-years of infection averted need the `size` of {population}, and are not shown."


@finding(Severity.WARNING)
def no_r0_to_compare(reason: str) -> str:
    return f"There is no R0 to compare. {reason}"


@finding(Severity.WARNING)
def scenario_without_r0_controlled(scenario: str, reason: str) -> str:
    return f"Under {scenario!r} there is no R0_controlled: {reason}"


# Where a scenario's R0 and its trajectory seem to disagree, or its horizon cuts an answer short


@finding(Severity.WARNING)
def r0_controlled_changes(scenario: str, first: float, last: float, until: str) -> str:
    course = "rising to" if last > first else "falling to" if last < first else "still"
    return (
        f"Under {scenario!r}, the rounds change with time: R0_controlled is {figure(first)} at the start, and {course} "
        f"{figure(last)} by {until}."
    )


@finding(Severity.WARNING)
def still_falling(scenario: str, measure: str, until: str) -> str:
    return (
        f"Under {scenario!r}, {measure} is still falling at {until}, short of the goal. A later --until may reach it."
    )


@finding(Severity.WARNING)
def rebounding(scenario: str, measure: str, until: str) -> str:
    return f"Under {scenario!r}, {measure} is within the goal at {until}, but rising. A later --until may show it lost."


@finding(Severity.WARNING)
def r0_changes(scenario: str, first: float, last: float, until: str) -> str:
    return f"Under {scenario!r}, dated changes take R0 from {figure(first)} to {figure(last)} by {until}."


@finding(Severity.WARNING)
def cases_do_not_follow_r0(scenario: str, usual: float, r0: float, until: str, counted: str) -> str:
    change, fewer = ("falls", "fewer") if r0 < usual else ("rises", "more")
    return (
        f"Under {scenario!r}, R0 {change} from {figure(usual)} to {figure(r0)}, yet up to {until} there are no {fewer} "
        f"{counted}. R0 describes the start of an invasion: later, the count also depends on how many are left to "
        "infect, and on the horizon."
    )


@finding(Severity.WARNING)
def no_infection_to_spread(scenario: str, r0: float, counted: str) -> str:
    return f"Under {scenario!r}, R0 is {figure(r0)}, yet there are no {counted}, as there is no infection to spread."


@finding(Severity.WARNING)
def scenario_persists_below_one(scenario: str, r0: float) -> str:
    return (
        f"Under {scenario!r}, R0 is {figure(r0)}, but infection that is established can persist: see "
        "`wormfit equilibrium`."
    )


# Further rounds


@finding(Severity.NOTE)
def further_rounds_copied(when: str | None, values: str) -> str:
    parts = [f"follow that of {when}" if when else "", f"have {values}" if values else ""]
    return f"The further rounds {', and '.join(filter(None, parts))}."


@finding(Severity.WARNING)
def further_rounds_counterfactual(as_of: str) -> str:
    return (
        f"The further rounds start before as_of, {as_of}, so this is a counterfactual: they take the place of any that "
        "were given since."
    )


@finding(Severity.NOTE)
def next_round_overdue(as_of: str) -> str:
    return f"The next round is overdue, so the further ones start from {as_of}."


@finding(Severity.WARNING)
def goal_not_reached(rounds: int, share: float, level: float) -> str:
    return f"{rounds} rounds do not reach the goal in {share:.0%} of the draws, and in those leave {figure(level)}."


@finding(Severity.WARNING)
def missed_hosts_untried(cause: str) -> str:
    return f"Hosts who are always missed could not be tried. {cause}"


# Thresholds and control


@finding(Severity.NOTE)
def threshold_of_r0_controlled() -> str:
    return "R0 here is R0_controlled, under the rounds that go on for ever."


@finding(Severity.WARNING)
def several_thresholds(parameter: str) -> str:
    return f"R0 crosses 1 more than once along {parameter}. The threshold is the nearest to its present value."


@finding(Severity.CAVEAT)
def ends_before_threshold(parameter: str, value: float | None) -> str:
    where = "`elimination` is where it does" if value is None else f"at {parameter} = {value:.7g}"
    return f"R0 leaves mating out, so infection ends before R0 = 1: {where}."


@finding(Severity.WARNING)
def threshold_only_stops_invasion(parameter: str, elimination: float | None) -> str:
    needs = f"more than {parameter} can give" if elimination is None else f"{parameter} = {elimination:.7g}"
    return f"R0 = 1 only stops an invasion. To eliminate infection that is established needs {needs}."


@finding(Severity.WARNING)
def threshold_may_only_stop_invasion() -> str:
    return "R0 = 1 may only stop an invasion: `elimination` is what established infection needs."


@finding(Severity.WARNING)
def threshold_unattainable(share: float, searched: str) -> str:
    return f"In {share:.1%} of the draws no admissible {searched} brings R0 to 1."


@finding(Severity.WARNING)
def control_not_needed(share: float, has_mating: bool) -> str:
    low = "too low for worms that must mate" if has_mating else "below 1 already"
    return f"No control is needed in {share:.1%} of the draws, where R0 is {low}."


@finding(Severity.WARNING)
def control_idle(control: str) -> str:
    return f"The control {control} changes no flow at these values, as a parameter that it multiplies is 0."


@finding(Severity.WARNING)
def subsets_not_compared(limit: int) -> str:
    return f"With more than {limit} controls, their subsets are not compared."


# Surveys and budgets


@finding(Severity.NOTE)
def clusters_unused(setting: str, where: str) -> str:
    return f"Without `clustering`, villages do not differ, so {setting} changes nothing in {where}."


@finding(Severity.NOTE)
def clusters_as_surveyed(where: str, villages: int) -> str:
    return f"In {where}, each survey is divided among {counted(villages, 'village')}, as many as were surveyed."


@finding(Severity.WARNING)
def survey_figures_rough(examined: int) -> str:
    return f"A survey of {examined:,} would leave few of the draws, so its figures are rough."


@finding(Severity.WARNING)
def other_budget_failed(budget: float, cause: str) -> str:
    return f"The comparison with a budget of {money(budget)} is left out. {cause}"


@finding(Severity.UNTRUSTED)
def sites_without_plan(sites: Sequence[str]) -> str:
    return f"The plan has no scenario and no money for {listed(sites)}, where there is no result."


@finding(Severity.CAVEAT)
def budget_holds_expected_cost() -> str:
    return "The budget holds the plan's expected cost. The real cost may be higher: see its interval."
