"""How many of an answer's draws may fail to solve, and what the user is told when some do."""

from collections.abc import Callable

import numpy as np

from wormfit.findings import about_sampling
from wormfit.findings.finding import Finding

MOST_FAILED = 0.01  # the share of draws that may be left out of an answer that is still trusted


def count_unsolved(
    failed: np.ndarray, context: str, cause: Callable[[int], str], noun: str = "draws"
) -> Finding | None:
    """Describe the draws that `failed`, or return None if there are none.

    `context` says what was being solved, as in "under 'twice'". `cause` explains the failure of one draw, by its index.
    """
    if not failed.any():
        return None
    reason = cause(int(np.argmax(failed)))
    if failed.all():
        return about_sampling.all_unsolved(context, reason)
    kind = about_sampling.too_many_unsolved if failed.mean() > MOST_FAILED else about_sampling.few_unsolved
    return kind(int(failed.sum()), len(failed), noun, context, reason)
