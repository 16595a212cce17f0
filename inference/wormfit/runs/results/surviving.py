"""Running the steps that follow sampling so that a failure becomes a finding, and does not lose the draws."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from wormfit.errors import InputError, SolveError, one_line
from wormfit.findings import about_runs
from wormfit.findings.finding import Finding

CRASHES = logging.getLogger("wormfit.crashes")  # logs each crash with its traceback, at the level DEBUG
_LONGEST_CAUSE = 300


def describe_failure(step: str, error: Exception, is_answer: bool = False) -> Finding:
    """Return the finding for a step that failed.

    A crash always makes the result untrusted. A failed solve does so if the step `is_answer`, and not just a check.
    """
    cause = one_line(error)[:_LONGEST_CAUSE]
    if not isinstance(error, InputError | SolveError):
        CRASHES.debug("%s failed", step, exc_info=error)
        return about_runs.step_crashed(step, type(error).__name__, cause)
    if is_answer and isinstance(error, SolveError):
        return about_runs.answer_failed(step, cause)
    return about_runs.step_left_out(step, cause)


@contextmanager
def surviving(step: str, findings: list[Finding], is_answer: bool = False) -> Iterator[None]:
    """Run a block, and if it raises an exception, add a finding about the named step to `findings` and go on."""
    try:
        yield
    except Exception as error:
        findings.append(describe_failure(step, error, is_answer))
