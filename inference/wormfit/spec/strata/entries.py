"""The entries of a parameter by level that a user's name stands for."""

from collections.abc import Mapping
from itertools import product

from wormfit.errors import bad, choose_from, quote
from wormfit.spec.strata.levels import SECOND, Stratum, unlabelled
from wormfit.spec.strata.tables import Table


def named(key: str, tables: Mapping[str, Table], strata: Mapping[str, Stratum], where: str) -> list[str]:
    """Those of `risk`, or of `risk[hill]`."""
    name, labels = unlabelled(key)
    if name not in tables:
        raise bad(where, f"{quote(name)} is not a parameter with levels.", choose_from(name, tables))
    table = tables[name]
    if not labels:
        return list(map(str, dict.fromkeys(table.nodes.values())))
    if len(labels) != len(table.dims):
        example = next(iter(table.nodes.values()))
        raise bad(where, f"{quote(key)} needs a level of each stratum of {name}.", f"Write it as in {example}.")
    levels = [
        strata[dim.removesuffix(SECOND)].named(label, where) for dim, label in zip(table.dims, labels, strict=True)
    ]
    wanted = dict.fromkeys(product(*levels))
    found = dict.fromkeys(str(table.nodes[own]) for own in wanted)
    for own, entry in table.nodes.items() if any(strata[dim.removesuffix(SECOND)].is_age for dim in table.dims) else ():
        if entry in found and own not in wanted:
            remedy = f"Name {entry}, or give {name} a value for {','.join(labels)} in the model file."
            raise bad(where, f"{quote(key)} is only a part of {entry}, which has one value.", remedy)
    return list(found)
