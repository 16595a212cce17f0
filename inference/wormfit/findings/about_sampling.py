"""Findings about the computation: convergence, failed solves, and cross-checks that disagree.

`finding.py` explains the decorator.
"""

from collections.abc import Sequence

from wormfit.errors import option
from wormfit.findings.finding import Severity, finding
from wormfit.wording import figure, listed

# Convergence


@finding(Severity.UNTRUSTED)
def no_r_hat() -> str:
    """Report that the convergence statistic R-hat is undefined."""
    return f"R-hat cannot be computed, as a chain never moved or a draw failed to solve; use more {option('tune')}."


@finding(Severity.UNTRUSTED)
def chains_disagree(parameter: str, r_hat: float, limit: float) -> str:
    """Report that a parameter's R-hat is above the limit for convergence."""
    return (
        f"The chains disagree about {parameter} (R-hat {r_hat:.3f}, above {limit}), because they are too short or have "
        f"found different answers; use more {option('draws')} and {option('tune')}, or a narrower prior for it."
    )


@finding(Severity.UNTRUSTED)
def few_effective_draws(ess: float, limit: int) -> str:
    """Report that the effective sample size (ESS) is below the limit for convergence."""
    return f"There are too few effective draws (ESS {ess:.0f}, below {limit}); use more {option('draws')}."


@finding(Severity.UNTRUSTED)
def divergences(count: int) -> str:
    """Report the sampler's divergent transitions."""
    return (
        f"{count} of the draws ended in a divergence, so a sharp corner of the posterior, or one where the model "
        f"cannot be solved, may be missed; use more {option('tune')}, or narrow the widest priors."
    )


@finding(Severity.UNTRUSTED)
def separate_peaks(peaks: Sequence[str]) -> str:
    """Report a posterior with several modes that the chains cannot move between."""
    return (
        f"The posterior has {len(peaks)} separate peaks, at {listed(peaks)}, and the chains cannot move between them "
        "to find how probable each is; add data that tell them apart, or exclude all but one with `lower` or `upper` "
        "on a prior."
    )


@finding(Severity.NOTE)
def sampling_repeated(reason: str) -> str:
    """Note why the sampler was run again."""
    return f"Sampling was repeated {reason}."


@finding(Severity.WARNING)
def further_sampling_failed(cause: str) -> str:
    """Warn that a repeat of the sampling failed, so the earlier draws are used."""
    return f"A further attempt at sampling failed, so the previous one is kept. {cause}"


@finding(Severity.WARNING)
def rough_tail(ess: float, aim: int, has_r0: bool) -> str:
    """Warn that the effective sample size in the tails is too small for a precise interval."""
    whose = "R0's" if has_r0 else "The smallest"
    return (
        f"{whose} effective sample size in the tails is {ess:.0f}, below {aim:,}, so the top of its interval is "
        "imprecise."
    )


@finding(Severity.UNTRUSTED)
def optimiser_not_converged() -> str:
    """Report that the search for an optimal control stopped before it converged."""
    return f"The optimiser did not converge, so a cheaper schedule may exist. Allow more {option('iterations')}."


# The solver


@finding(Severity.UNTRUSTED)
def solver_error(log_likelihood_error: float) -> str:
    """Report that the ODE solver's error is large enough to distort the likelihood."""
    return (
        f"The ODE solver's error moves the log likelihood by up to {log_likelihood_error:.2g}; narrow the priors of "
        "the fastest rates."
    )


@finding(Severity.UNTRUSTED)
def posterior_draws_unsolved(count: int) -> str:
    """Report posterior draws that failed when they were solved again more accurately."""
    return f"{count} draws could not be solved at a tight tolerance; narrow the widest priors."


@finding(Severity.UNTRUSTED)
def measure_out_of_range(where: str, problem: str, remedy: str) -> str:
    """Report that a measure takes an impossible value at some draws."""
    return f"At some draws, for {where}, {problem} {remedy}"


@finding(Severity.WARNING)
def prior_draws_unsolved(count: int, total: int) -> str:
    """Warn of draws from the prior at which the model could not be solved."""
    return f"{count} of {total:,} draws from the prior failed to solve, and are left out of its predictions."


@finding(Severity.WARNING)
def simulations_unsolved(sites: Sequence[str], share: float, most_weight: float) -> str:
    """Warn that some of a batch's shared simulations failed, although they could carry little weight."""
    return (
        f"At {listed(sites, 5)}, up to {100 * share:.2g}% of the simulations from the priors failed to solve, and are "
        f"left out. Those near them fit the data so badly that they could hold under {most_weight:.0%} of a posterior."
    )


def _failed_to_solve(context: str) -> str:
    return f"failed to solve {context}".rstrip()


@finding(Severity.UNTRUSTED)
def all_unsolved(context: str, cause: str) -> str:
    """Report that the model could not be solved at any of the values tried."""
    return f"The model {_failed_to_solve(context)}: {cause}."


@finding(Severity.UNTRUSTED)
def too_many_unsolved(count: int, total: int, noun: str, context: str, cause: str) -> str:
    """Report that too many draws or samples failed to solve for the rest to be representative."""
    return (
        f"{count:,} of {total:,} {noun} {_failed_to_solve(context)}, which is too many for the answer to be trusted. "
        f"In the first, {cause}."
    )


@finding(Severity.WARNING)
def few_unsolved(count: int, total: int, noun: str, context: str, cause: str) -> str:
    """Warn that a few draws or samples failed to solve, and are left out."""
    return f"{count:,} of {total:,} {noun} {_failed_to_solve(context)}, and are left out. In the first, {cause}."


@finding(Severity.WARNING)
def sweep_points_unsolved(count: int, total: int) -> str:
    """Warn that some points of a parameter sweep failed to solve."""
    return f"{count} of {total} points failed to solve, and are left blank."


# Cross-checks


@finding(Severity.UNTRUSTED)
def shorter_steps_disagree(model: str, quantity: str) -> str:
    """Report that a result changes when the solver takes shorter steps."""
    return (
        f"{model}: with shorter steps the solver gives another {quantity}, so do not use these numbers. A rate may "
        "depend sharply on the state, or the model may be chaotic: smooth the rate, or shorten the time."
    )


@finding(Severity.UNTRUSTED)
def r0_contradicted(model: str, r0: float) -> str:
    """Report that R0 disagrees with whether a small infection grows."""
    return (
        f"{model}: an R0 of {figure(r0)} disagrees with the growth of a small infection, so do not use it. The model "
        "may settle in more than one way without infection: start [initial] at the state that you mean."
    )


@finding(Severity.UNTRUSTED)
def r0_controlled_contradicted(model: str) -> str:
    """Report that R0_controlled disagrees with whether a small infection grows under the rounds."""
    return f"{model}: R0_controlled disagrees with the growth of a small infection, so do not use it."


@finding(Severity.UNTRUSTED)
def r0_to_persist_contradicted() -> str:
    """Report that a cross-check gives a different threshold for persistence than the fit used."""
    return (
        "Following the whole branch of endemic states gives another R0_to_persist than the fit used, so its prior is "
        "not the one stated. Look at `wormfit equilibrium --sweep`, or put the prior on R0."
    )


@finding(Severity.UNTRUSTED)
def threshold_contradicted(parameter: str) -> str:
    """Report that heavy infection persists beyond a threshold that should end it."""
    return (
        f"Heavy infection persists beyond the threshold found for {parameter}, so do not use it. "
        "`wormfit equilibrium --sweep` shows where it ends."
    )


@finding(Severity.UNTRUSTED)
def endemic_state_unstable() -> str:
    """Report that an equilibrium fit used an equilibrium that is unstable at some draws."""
    return (
        "At some draws the endemic state is not stable, so the model does not settle there and this fit does not "
        f"apply. Follow it over time with {option('regime', 'trajectory')}."
    )


@finding(Severity.UNTRUSTED)
def endemic_state_contradicted(compartments: Sequence[str]) -> str:
    """Report that a cross-check finds a different endemic equilibrium than the fit used."""
    return (
        f"A second search finds another endemic state than the fit used, with other amounts of {listed(compartments)}. "
        f"Look at `wormfit equilibrium`, or follow the model over time with {option('regime', 'trajectory')}."
    )


@finding(Severity.UNTRUSTED)
def cycle_contradicted(model: str, compartment: str, reached: float, expected: float) -> str:
    """Report that a long simulation settles on a different seasonal cycle than the one that was computed."""
    return (
        f"{model}: in a long simulation from [initial], {compartment} settles at {figure(reached)} at the start of "
        f"each period, whereas the calculated seasonal cycle has {figure(expected)}. Do not use that cycle. `wormfit "
        "simulate` shows what the model does."
    )


@finding(Severity.WARNING)
def cycle_not_reached(model: str, periods: int) -> str:
    """Warn that a long simulation did not settle, and so could not confirm the seasonal cycle."""
    return (
        f"{model}: after {periods} periods from [initial], the model has not reached its cycle, so the calculated "
        "cycle is not confirmed. The model may take longer to settle, or may never settle."
    )
