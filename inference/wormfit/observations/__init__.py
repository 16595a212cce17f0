"""The kinds of row that a survey can hold, such as numbers positive, new cases or egg counts.

Each kind is a file in `kinds` that defines `KIND`, and is discovered here: nothing else lists them. `kind.py` has their
interface and `row.py` the rows. The other files hold what several kinds share, and their likelihoods.
"""

import pkgutil
from importlib import import_module

from wormfit.observations import kinds
from wormfit.observations.kind import Column, Kind

_DISCOVERED = (import_module(f"{kinds.__name__}.{file.name}").KIND for file in pkgutil.iter_modules(kinds.__path__))
KINDS: list[Kind] = sorted(_DISCOVERED, key=lambda kind: (kind.order, kind.name))


def columns() -> dict[str, Column]:
    """Return the columns of every kind by name, in the order in which tables show them."""
    return {column.name: column for kind in KINDS for column in kind.columns}
