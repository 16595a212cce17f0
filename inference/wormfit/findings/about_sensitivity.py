"""Findings about PRCC and Sobol indices. `design` is that of a run's draws, and is otherwise empty."""

from collections.abc import Sequence

from wormfit.findings.finding import Severity, finding


def _in(design: str) -> str:
    return f"In the {design} design, " if design else ""


@finding(Severity.NOTE)
def inputs_constant(design: str, inputs: Sequence[str]) -> str:
    return f"{_in(design)}{', '.join(inputs)}: constant, and so left out of the PRCC."


@finding(Severity.WARNING)
def no_prcc(design: str, output: str) -> str:
    return f"{_in(design)}{output} or every input is the same in all samples, so there is no PRCC."


@finding(Severity.WARNING)
def inputs_collinear(design: str, inputs: Sequence[str], inflation: float) -> str:
    return (
        f"{_in(design)}{', '.join(inputs)}: collinear with the other inputs (variance inflation up to "
        f"{inflation:.3g}), so PRCC cannot tell their effects apart and may even have the wrong sign."
    )


@finding(Severity.WARNING)
def not_monotone(design: str, output: str, parameter: str) -> str:
    return f"{_in(design)}{output} is not monotone in {parameter}, so PRCC understates its effect: use Sobol indices."


@finding(Severity.WARNING)
def samples_without_output(count: int, total: int, output: str) -> str:
    return f"{count:,} of {total:,} samples have no value of {output}, and are left out of its PRCC."


@finding(Severity.WARNING)
def sobol_samples_unsolved(count: int, total: int, output: str) -> str:
    return f"{count:,} of {total:,} samples failed to solve for {output}, and are left out of its indices."


@finding(Severity.WARNING)
def sobol_intervals_wide(output: str) -> str:
    return f"The intervals are wide, as {output} has a long tail: use more --samples, or --log."
