"""Resolve a user's name for a parameter by level, such as `risk` or `risk[hill]`, to that parameter's entries."""

from collections.abc import Mapping
from itertools import product

from wormfit.errors import bad, choose_from, quote
from wormfit.spec.strata.levels import SECOND, Stratum, parse_entry
from wormfit.spec.strata.tables import LevelTable


def resolve_entries(key: str, tables: Mapping[str, LevelTable], strata: Mapping[str, Stratum], where: str) -> list[str]:
    """Return the entries that `key` names. Raise InputError if it names only some of the ages that share one entry."""
    name, labels = parse_entry(key)
    if name not in tables:
        raise bad(where, f"{quote(name)} is not a parameter with levels.", choose_from(name, tables))
    table = tables[name]
    if not labels:
        return list(map(str, dict.fromkeys(table.nodes.values())))
    if len(labels) != len(table.dims):
        example = next(iter(table.nodes.values()))
        raise bad(where, f"{quote(key)} needs a level of each stratum of {name}.", f"Write it as in {example}.")
    axes = [strata[dim.removesuffix(SECOND)] for dim in table.dims]
    levels = [stratum.require_levels(label, where) for stratum, label in zip(axes, labels, strict=True)]
    wanted = dict.fromkeys(product(*levels))
    entries = dict.fromkeys(str(table.nodes[combination]) for combination in wanted)
    if any(stratum.is_age for stratum in axes):
        for combination, entry in table.nodes.items():
            if entry in entries and combination not in wanted:
                remedy = f"Name {entry}, or give {name} a value for {','.join(labels)} in the model file."
                raise bad(where, f"{quote(key)} is only a part of {entry}, which has one value.", remedy)
    return list(entries)
