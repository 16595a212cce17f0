"""Findings about whole runs and batches: failed steps, stored folders, model comparison and calibration.

`finding.py` explains the decorator.
"""

from collections.abc import Sequence

from wormfit.errors import option
from wormfit.findings.finding import Severity, finding
from wormfit.wording import listed

# Steps after sampling


def _missing(step: str, cause: str) -> str:
    return f"{step} failed, and is missing from the results; the rest is kept. {cause}"


@finding(Severity.UNTRUSTED)
def step_crashed(step: str, exception: str, cause: str) -> str:
    """Report an unexpected exception in a step after sampling."""
    return _missing(step, f"{exception}: {cause}")


@finding(Severity.UNTRUSTED)
def answer_failed(step: str, cause: str) -> str:
    """Report that a step that gives one of the run's answers could not be computed."""
    return _missing(step, cause)


@finding(Severity.WARNING)
def step_left_out(step: str, cause: str) -> str:
    """Warn that a step failed for a known reason, which casts no doubt on the other results."""
    return _missing(step, cause)


# Stored runs


@finding(Severity.WARNING)
def run_unfinished() -> str:
    """Warn that a stored run has its draws, but not its checks and analyses."""
    return (
        "This run was stopped before its checks and analyses. Its draws are complete. To finish it, give the same "
        "command again, or `wormfit run FOLDER --out FOLDER`."
    )


@finding(Severity.NOTE)
def run_resumed() -> str:
    """Note that a run continues from its stored draws."""
    return "This run was stopped after its sampling, and goes on from the draws that were saved."


@finding(Severity.WARNING)
def run_of_priors(run: str) -> str:
    """Warn that a question was asked of a run that sampled only its priors."""
    return f"{run} fitted no data: these results come from the priors alone."


@finding(Severity.UNTRUSTED)
def run_not_converged(run: str) -> str:
    """Report that a question was asked of a run that did not converge."""
    return f"{run} did not converge: do not use these results."


@finding(Severity.WARNING)
def run_outdated(run: str, reason: str) -> str:
    """Warn that a stored run was fitted by a release that modelled it differently."""
    return f"{run} was fitted by a release in which {reason}. Fit it again with `wormfit run`."


@finding(Severity.WARNING)
def files_left_over(files: Sequence[str], folder: str, kind: str) -> str:
    """Warn that a folder still holds files from the run or batch that it replaced."""
    verb = "are" if len(files) > 1 else "is"
    return f"{listed(files, 5)} in {folder} {verb} from an earlier {kind}, and {verb} not part of these results."


# Batches


@finding(Severity.WARNING)
def cluster_has_no_worker(minutes: int) -> str:
    """Warn that wormfit is waiting for a Dask worker."""
    return f"The cluster has no worker yet. wormfit waits up to {minutes} minutes for one."


@finding(Severity.NOTE)
def alike_at_sites(sites: Sequence[str], how_to_see: str) -> str:
    """Name the other sites of a batch that have the same kind of finding."""
    return f"The same applies at {listed(sites, 5)}, with different figures. {how_to_see}"


@finding(Severity.NOTE)
def more_at_sites(sites: Sequence[str], how_to_see: str) -> str:
    """Name the sites of a batch whose findings are too many to list."""
    return f"There are more at {listed(sites, 5)}. {how_to_see}"


@finding(Severity.UNTRUSTED)
def site_failed(cause: str) -> str:
    """Pass on the reason why one site of a batch has no result."""
    return cause


@finding(Severity.UNTRUSTED)
def sites_flagged(sites: Sequence[str]) -> str:
    """Name the sites of a batch that failed or did not converge."""
    return f"These sites failed or did not converge, and sites.csv says why: {listed(sites)}."


@finding(Severity.UNTRUSTED)
def sites_unanswered(sites: Sequence[str], first_reason: str) -> str:
    """Name the sites of a batch for which a question has no answer."""
    return f"There is no answer for {listed(sites, 5)}: the column `doubts` says why. At {sites[0]}: {first_reason}"


@finding(Severity.WARNING)
def sites_have_warnings(sites: Sequence[str]) -> str:
    """Name the sites of a batch whose fits have warnings."""
    return f"The fits of {listed(sites, 5)} have warnings, which their rows carry in `doubts`."


@finding(Severity.WARNING)
def sites_outdated(sites: Sequence[str]) -> str:
    """Name the sites of a batch that were fitted by a release that modelled simultaneous events differently."""
    return (
        f"An earlier release fitted {listed(sites, 5)}, where events that were given together each reached their own "
        "random hosts. Give the `wormfit batch` command again, to fit those sites afresh."
    )


@finding(Severity.WARNING)
def site_unchecked() -> str:
    """Warn that a stored site was fitted before some of the present checks existed."""
    return (
        f"An earlier release fitted this site, without some of the present checks. {option('force', True)} fits every "
        "site again."
    )


# Comparison and calibration


@finding(Severity.UNTRUSTED)
def runs_not_ranked(run: str, left_out: Sequence[str], cause: str) -> str:
    """Report that leave-one-out cross-validation is too unreliable to rank the runs."""
    return (
        f"No ranks or weights are given. In {run}, Pareto k or the Monte Carlo error is too high to estimate how well "
        f"{listed(left_out)} would be predicted if left out. {cause}"
    )


@finding(Severity.WARNING)
def few_to_rank_by(count: int, noun: str) -> str:
    """Warn that a comparison of runs has few units to leave out. `noun` names one unit."""
    strength = "few, so the standard errors are rough and may be too small"
    if count < 10:
        strength = "far too few to rank models by"
    return f"{count} {noun}{'s are' if count > 1 else ' is'} {strength}."


@finding(Severity.WARNING)
def runs_not_told_apart(best: str, second: str) -> str:
    """Warn that the two best runs predict about equally well."""
    return (
        f"The data do not tell {best} from {second}: their difference in elpd is under 4, or under twice its standard "
        "error."
    )


@finding(Severity.UNTRUSTED)
def ranks_not_uniform(quantities: Sequence[str]) -> str:
    """Report the quantities that fail simulation-based calibration."""
    return (
        f"The ranks of {listed(quantities)} are not uniform, so the fit is biased or its intervals have the wrong "
        "width."
    )


def _unsound(count: int, total: int, allowed: float) -> str:
    return f"{count} of {total} replicates failed or did not converge; calibration allows {allowed:.0%}."


@finding(Severity.UNTRUSTED)
def too_many_replicates_unsound(count: int, total: int, allowed: float) -> str:
    """Report that a calibration has more failed replicates than it allows."""
    return _unsound(count, total, allowed)


@finding(Severity.WARNING)
def few_replicates_unsound(count: int, total: int, allowed: float) -> str:
    """Warn that a calibration has failed replicates, although no more than it allows."""
    return _unsound(count, total, allowed)


@finding(Severity.WARNING)
def few_replicates(count: int) -> str:
    """Warn that a calibration has too few replicates to detect small faults."""
    return f"{count} replicates can show only gross faults; use 200 or more."
