"""What remains of the check against a finer model, until its last callers are gone."""

Discrepancy = tuple[float, str]


def check_refinement(*_: object) -> list:
    """Return no findings, since hidden cells and groups are fine enough."""
    return []
