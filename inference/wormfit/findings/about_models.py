"""Findings about a model: likely mistakes in it, what its R0 leaves out, and its import or export as SBML.

`finding.py` explains the decorator.
"""

from collections.abc import Sequence

from wormfit.errors import option
from wormfit.findings.finding import Severity, finding
from wormfit.wording import figure, listed

# How it is written


@finding(Severity.WARNING)
def one_way_compartment(model: str, compartment: str) -> str:
    """Warn that R0 and equilibria use the final value of a compartment that only drains or only fills."""
    return (
        f"{model}: {compartment} only drains or only fills, so R0 and the equilibria use its final value. To use its "
        "value at t = 0, write it as a function of t instead."
    )


@finding(Severity.WARNING)
def step_does_not_repeat(model: str, period: float, times: Sequence[float]) -> str:
    """Warn that a seasonal model has a step in its rates that happens only once."""
    return (
        f"{model} has a period of {period:g}, but the change in its rates at t = {listed(f'{t:.6g}' for t in times)} "
        "happens only once, and R0 is that of the rates at t = 0. If it should come in every period, write "
        f"mod(t, {period:g}) in place of t, as in step(mod(t, {period:g}) - {times[0]:.6g})."
    )


@finding(Severity.WARNING)
def trend_does_not_repeat(model: str, period: float) -> str:
    """Warn that a seasonal model has a rate that changes with time and is not periodic."""
    return (
        f"{model} has a period of {period:g}, but a rate uses t without repeating, so R0 uses that rate's value at t = "
        f"0. If the change should come in every period, write mod(t, {period:g}) in place of t."
    )


@finding(Severity.WARNING)
def groups_infect_themselves(model: str, flow: int) -> str:
    """Warn that a flow lets each group of attendance be infected only by itself."""
    return (
        f"{model}: in flows[{flow}], each group of attendance is infected by its own worms alone. Put sum() around the "
        "part of that rate which comes from all the hosts."
    )


@finding(Severity.WARNING)
def attendance_parameter_unused(model: str, parameter: str) -> str:
    """Warn that a parameter of attendance is declared as an ordinary one, and so has no effect."""
    return (
        f"{model}: nothing uses its parameter {parameter}. To make it describe which hosts attend the rounds, move it "
        "from [parameters] to [attendance], or to a study's [set] or [priors]."
    )


@finding(Severity.WARNING)
def input_fluctuates(model: str, series: str, lowest: float, highest: float) -> str:
    """Warn that R0 is no threshold, because an input series fluctuates without repeating."""
    return (
        f"{model}: {series} varies between {figure(lowest)} and {figure(highest)}, and R0 uses its value at one "
        "instant. R0, thresholds and equilibria therefore do not say whether infection persists. To find that out, "
        f"give a typical year of {series} with repeat = true."
    )


@finding(Severity.WARNING)
def input_of_first_site(model: str, series: str, site: str) -> str:
    """Warn that one site's input series is used, although sites differ."""
    return f"{model}: {series} differs by site, and the values of {site} are used."


@finding(Severity.WARNING)
def everyone_positive(population: str) -> str:
    """Warn that a population's prevalence is 100% by definition."""
    return (
        f"Every compartment of {population} counts as positive, so its prevalence is 100% whatever happens, and is not "
        "a useful measure."
    )


@finding(Severity.WARNING)
def units_as_individuals(compartments: Sequence[str], purpose: str) -> str:
    """Warn that compartments that may be mean burdens are treated as numbers of individuals."""
    return (
        f"Each unit of {listed(compartments)} is assumed to be one individual. If it is a mean burden, do not use "
        f"{purpose}."
    )


@finding(Severity.WARNING)
def grows_for_ever(model: str, compartments: Sequence[str]) -> str:
    """Warn of compartments that have no outflow, and so no equilibrium."""
    return f"{model}: nothing leaves {listed(compartments)}, which grows for ever and has no endemic value."


@finding(Severity.WARNING)
def several_endemic_states(model: str) -> str:
    """Warn that the model has more than one stable endemic equilibrium."""
    return f"{model} has more than one stable endemic state. The one with most infection is used."


@finding(Severity.CAVEAT)
def states_without_rounds(model: str, commands: Sequence[str]) -> str:
    """State that equilibria ignore rounds of treatment, and name the commands that include them."""
    others = " or ".join(f"`wormfit {command}`" for command in commands)
    return f"These equilibria of {model} are without its rounds. To include the rounds, use {others}."


# What R0 does not say


@finding(Severity.CAVEAT)
def r0_omits_mating() -> str:
    """State that R0 above 1 is not enough for worms that must mate, without giving the threshold."""
    return "R0 assumes that every worm finds a mate, so infection can die out even where R0 is above 1."


@finding(Severity.CAVEAT)
def mating_threshold(model: str, r0: float, to_persist: float) -> str:
    """Give the R0 that a model with mating needs for infection to persist."""
    outcome = "Even then, a light infection may die out." if r0 > to_persist else "Here it dies out."
    return (
        f"{model}: worms need a mate to reproduce, so infection needs an R0 above {figure(to_persist)} "
        f"(R0_to_persist), rather than 1, to persist. {outcome}"
    )


@finding(Severity.CAVEAT)
def fitted_mating_threshold(to_persist: float) -> str:
    """Give the R0 that a fitted model with mating needs for infection to persist."""
    return (
        f"Worms need a mate to reproduce, so this infection needs an R0 above about {to_persist:.1f}, rather than 1, "
        "to persist."
    )


@finding(Severity.WARNING)
def no_endemic_state_with_mating(model: str) -> str:
    """Warn that a model with mating has no endemic equilibrium at any R0 that was searched."""
    return f"{model}: once worms' need for a mate is allowed for, no endemic state was found at any R0."


@finding(Severity.WARNING)
def persists_below_one(model: str, share: float) -> str:
    """Warn of a backward bifurcation in a model: established infection persists where R0 is below 1."""
    return (
        f"{model}: R0 below 1 stops an invasion, but infection that is established persists here, until transmission "
        f"falls to {figure(share)} of its present value. `wormfit equilibrium` gives the breakpoint."
    )


@finding(Severity.WARNING)
def fitted_persistence_below_one(to_persist: float, is_ruled_out: bool) -> str:
    """Warn of a backward bifurcation in a fitted model."""
    assumed = " This fit assumes R0 > 1, and so rules out such states." if is_ruled_out else ""
    return (
        "R0 below 1 stops an invasion, but infection that is established can persist down to an R0 of about "
        f"{figure(to_persist)}: see R0_to_persist.{assumed}"
    )


@finding(Severity.WARNING)
def r0_is_zero(model: str, share: float) -> str:
    """Warn that a model's R0 is 0, although heavy infection can persist."""
    return (
        f"{model}: R0 is 0 because transmission vanishes faster than infection does, as when worms must mate. A light "
        "infection therefore always dies out, while a heavy one persists as long as transmission is above "
        f"{figure(share)} times its present value. `wormfit equilibrium` gives the breakpoint between them. To get the "
        "conventional R0, which leaves mating out, move that factor to the flow's `mating`."
    )


@finding(Severity.WARNING)
def fitted_r0_is_zero() -> str:
    """Warn that a fitted model's R0 is 0, although heavy infection can persist."""
    return "R0 is 0 in this model, as a light infection always dies out, yet a heavy one can persist."


@finding(Severity.WARNING)
def no_r0_controlled(model: str, reason: str) -> str:
    """Warn that the reproduction number under repeated rounds cannot be computed."""
    return f"{model} has no R0_controlled: {reason}"


@finding(Severity.WARNING)
def rounds_change_with_time(events: Sequence[str], when: str) -> str:
    """Warn that R0_controlled assumes identical rounds, although these events change with time."""
    return (
        f"{listed(events)} changes with time, but R0_controlled assumes that every round is like that of {when}, and "
        "so does not say whether infection persists. Use `wormfit scenarios` to follow the change."
    )


# SBML


@finding(Severity.CAVEAT)
def imported_prior(parameter: str) -> str:
    """State that an imported parameter was given a default prior."""
    return f"The prior of {parameter}, from a tenth of its value to ten times it, is an assumption."


@finding(Severity.WARNING)
def imported_without_r0(reason: str) -> str:
    """Warn that an imported model has no R0."""
    return f"The model has no R0. {reason}"


@finding(Severity.WARNING)
def time_unit_unstated() -> str:
    """Warn that an imported model's unit of time was assumed to be a day."""
    return (
        "The SBML file states no unit of time. Its numbers are unchanged, and its unit is called a day. If it is "
        f"another, import it again with {option('time_unit')}."
    )


@finding(Severity.NOTE)
def exported_values(site: str, source: str) -> str:
    """Note which site's fitted values an exported model holds."""
    return f"The values are those of the run at {site}: {source}."


@finding(Severity.WARNING)
def exported_run_in_doubt(doubt: str) -> str:
    """Pass on a doubt about the run whose values were exported."""
    return doubt


@finding(Severity.NOTE)
def exported_settled() -> str:
    """Note that an exported model starts at its endemic equilibrium."""
    return "The exported model starts at its endemic equilibrium for those values."


@finding(Severity.WARNING)
def exported_dated_changes() -> str:
    """Warn that an exported model has dated changes that its equilibrium fit ignored."""
    return (
        "The fit used the model's rates as they are at time 0. The exported model includes their later, dated changes."
    )


@finding(Severity.NOTE)
def measures_not_exported(names: Sequence[str]) -> str:
    """Name the measures that an SBML file leaves out."""
    return f"These measures cannot be written in SBML and are left out, which changes no rate: {', '.join(names)}."


@finding(Severity.NOTE)
def attendance_exported_as_numbers() -> str:
    """Note that an SBML file has fixed chances of attending, and not their formulas."""
    return "Each group's chance of attending is exported as a fixed number, calculated from the present values."


@finding(Severity.NOTE)
def events_not_exported(events: Sequence[str]) -> str:
    """Name the events that an SBML file leaves out because they are never scheduled."""
    return f"The model has no rounds of {listed(events)}, so the SBML file has no such event."


@finding(Severity.NOTE)
def pairing_exported_as_quadrature() -> str:
    """Note that an SBML file approximates the integral for the pairing of worms."""
    return "nb_pairing is an integral. The file holds wormfit's quadrature of it, in 36 terms."
