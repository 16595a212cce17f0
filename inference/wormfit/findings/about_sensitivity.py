"""Findings about partial rank correlations (PRCC) and Sobol indices. `finding.py` explains the decorator.

`design` is "posterior" or "joint" in an analysis of a run's draws, and is otherwise empty.
"""

from collections.abc import Sequence

from wormfit.errors import option
from wormfit.findings.finding import Severity, finding


def _in(design: str) -> str:
    return f"In the {design} design, " if design else ""


@finding(Severity.NOTE)
def inputs_constant(design: str, inputs: Sequence[str]) -> str:
    """Name the inputs that do not vary, and so have no PRCC."""
    return f"{_in(design)}{', '.join(inputs)}: constant, and so left out of the PRCC."


@finding(Severity.WARNING)
def no_prcc(design: str, output: str) -> str:
    """Warn that there is no PRCC, because the output or every input is constant."""
    return f"{_in(design)}{output} or every input is the same in all samples, so there is no PRCC."


@finding(Severity.WARNING)
def inputs_collinear(design: str, inputs: Sequence[str], inflation: float) -> str:
    """Warn of inputs that are too strongly correlated for PRCC to separate."""
    return (
        f"{_in(design)}{', '.join(inputs)}: collinear with the other inputs (variance inflation up to "
        f"{inflation:.3g}), so PRCC cannot tell their effects apart and may even have the wrong sign."
    )


@finding(Severity.WARNING)
def not_monotone(design: str, output: str, parameter: str) -> str:
    """Warn that the output both rises and falls with a parameter."""
    return f"{_in(design)}{output} is not monotone in {parameter}, so PRCC understates its effect: use Sobol indices."


@finding(Severity.WARNING)
def samples_without_output(count: int, total: int, output: str) -> str:
    """Warn that some rows of a user's table have no output."""
    return f"{count:,} of {total:,} samples have no value of {output}, and are left out of its PRCC."


@finding(Severity.WARNING)
def sobol_samples_unsolved(count: int, total: int, output: str) -> str:
    """Warn that some samples of a Sobol design failed to solve."""
    return f"{count:,} of {total:,} samples failed to solve for {output}, and are left out of its indices."


@finding(Severity.WARNING)
def sobol_intervals_wide(output: str) -> str:
    """Warn that a long-tailed output makes its Sobol indices imprecise."""
    return (
        f"The intervals are wide, as {output} has a long tail: use more {option('samples')}, or {option('log', True)}."
    )
