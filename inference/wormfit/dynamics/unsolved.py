"""How many of an answer's draws may fail to solve, and what the user is told when some do."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wormfit.errors import warn

MOST_FAILED = 0.01  # the share of draws that may be left out of an answer that is still trusted


class Unsolved(NamedTuple):
    message: str
    is_too_many: bool

    def warn(self) -> None:
        warn(self.message, untrusted=self.is_too_many)


def count_unsolved(
    failed: np.ndarray, context: str, cause: Callable[[int], str], noun: str = "draws"
) -> Unsolved | None:
    """Describe the draws that `failed`, or return None if there are none.

    `context` says what was being solved, as in "under 'twice'". `cause` explains the failure of one draw, by its index.
    """
    if not failed.any():
        return None
    context, reason = f" {context}".rstrip(), cause(int(np.argmax(failed)))
    if failed.all():
        return Unsolved(f"The model failed to solve{context}: {reason}.", True)
    counts = f"{failed.sum():,} of {len(failed):,} {noun} failed to solve{context}"
    if failed.mean() > MOST_FAILED:
        return Unsolved(f"{counts}, which is too many for the answer to be trusted. In the first, {reason}.", True)
    return Unsolved(f"{counts}, and are left out. In the first, {reason}.", False)
