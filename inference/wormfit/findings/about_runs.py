"""Findings about runs and batches as a whole: steps that failed, stored folders, comparison and calibration."""

from collections.abc import Sequence

from wormfit.findings.finding import Severity, finding
from wormfit.wording import listed

# Steps after sampling


def _missing(step: str, cause: str) -> str:
    return f"{step} failed, and is missing from the results; the rest is kept. {cause}"


@finding(Severity.UNTRUSTED)
def step_crashed(step: str, exception: str, cause: str) -> str:
    return _missing(step, f"{exception}: {cause}")


@finding(Severity.UNTRUSTED)
def answer_failed(step: str, cause: str) -> str:
    return _missing(step, cause)


@finding(Severity.WARNING)
def step_left_out(step: str, cause: str) -> str:
    return _missing(step, cause)


# Stored runs


@finding(Severity.WARNING)
def run_unfinished() -> str:
    return (
        "This run was stopped before its checks and analyses. Its draws are whole: give the same command again, or "
        "`wormfit run FOLDER --out FOLDER`."
    )


@finding(Severity.NOTE)
def run_resumed() -> str:
    return "This run was stopped after its sampling, and goes on from the draws that were saved."


@finding(Severity.WARNING)
def run_of_priors(run: str) -> str:
    return f"{run} fitted no data: these results come from the priors alone."


@finding(Severity.UNTRUSTED)
def run_not_converged(run: str) -> str:
    return f"{run} did not converge: do not use these results."


@finding(Severity.WARNING)
def run_outdated(run: str, reason: str) -> str:
    return f"{run} was fitted by a release in which {reason}. Fit it again with `wormfit run`."


@finding(Severity.WARNING)
def files_left_over(files: Sequence[str], folder: str, kind: str) -> str:
    return f"{listed(files)} in {folder} is from an earlier {kind}, and is not part of these results."


# Batches


@finding(Severity.WARNING)
def cluster_has_no_worker(minutes: int) -> str:
    return f"The cluster has no worker yet. wormfit waits up to {minutes} minutes for one."


@finding(Severity.NOTE)
def alike_at_sites(sites: Sequence[str], how_to_see: str) -> str:
    return f"The same holds at {listed(sites, 5)}, with their own figures. {how_to_see}"


@finding(Severity.NOTE)
def more_at_sites(sites: Sequence[str], how_to_see: str) -> str:
    return f"There are more at {listed(sites, 5)}. {how_to_see}"


@finding(Severity.UNTRUSTED)
def site_failed(cause: str) -> str:
    return cause


@finding(Severity.UNTRUSTED)
def sites_flagged(sites: Sequence[str]) -> str:
    return f"These sites failed or did not converge, and sites.csv says why: {listed(sites)}."


@finding(Severity.UNTRUSTED)
def sites_unanswered(sites: Sequence[str], first_reason: str) -> str:
    return f"There is no answer for {listed(sites, 5)}: the column `doubts` says why. At {sites[0]}: {first_reason}"


@finding(Severity.WARNING)
def sites_have_warnings(sites: Sequence[str]) -> str:
    return f"The fits of {listed(sites, 5)} have warnings, which their rows carry in `doubts`."


@finding(Severity.WARNING)
def sites_outdated(sites: Sequence[str]) -> str:
    return (
        f"An earlier release fitted {listed(sites, 5)}, where events that were given together each reached their own "
        "random hosts. Give the `wormfit batch` command again, to fit those sites afresh."
    )


@finding(Severity.WARNING)
def site_unchecked() -> str:
    return "An earlier release fitted this, without all of today's checks. --force fits every site again."


# Comparison and calibration


@finding(Severity.UNTRUSTED)
def runs_not_ranked(run: str, left_out: Sequence[str], cause: str) -> str:
    return (
        f"No ranks or weights are given. In {run}, Pareto k or the Monte Carlo error is too high to estimate how well "
        f"{listed(left_out)} would be predicted if left out. {cause}"
    )


@finding(Severity.WARNING)
def few_to_rank_by(count: int, noun: str) -> str:
    strength = "few, so the standard errors are rough and may be too small"
    if count < 10:
        strength = "far too few to rank models by"
    return f"{count} {noun}{'s are' if count > 1 else ' is'} {strength}."


@finding(Severity.WARNING)
def runs_not_told_apart(best: str, second: str) -> str:
    return f"The data do not tell {best} from {second}: the difference is under 4, or under twice its error."


@finding(Severity.UNTRUSTED)
def ranks_not_uniform(quantities: Sequence[str]) -> str:
    return f"The ranks of {listed(quantities)} are not uniform."


def _unsound(count: int, total: int, allowed: float) -> str:
    return f"{count} of {total} replicates failed or did not converge; calibration allows {allowed:.0%}."


@finding(Severity.UNTRUSTED)
def too_many_replicates_unsound(count: int, total: int, allowed: float) -> str:
    return _unsound(count, total, allowed)


@finding(Severity.WARNING)
def few_replicates_unsound(count: int, total: int, allowed: float) -> str:
    return _unsound(count, total, allowed)


@finding(Severity.WARNING)
def few_replicates(count: int) -> str:
    return f"{count} replicates can show only gross faults; use 200 or more."
