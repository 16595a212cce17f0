"""What makes a parameter valid. One that is `by` some strata has an entry for each value that is given."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from wormfit.errors import bad
from wormfit.spec import limits, schema
from wormfit.spec.events import attendance
from wormfit.spec.expressions import expression
from wormfit.spec.model import Parameter
from wormfit.spec.priors import read_prior
from wormfit.spec.strata import declared, entries, rebanding
from wormfit.spec.strata.levels import Entry, Stratum, labelled, unlabelled
from wormfit.spec.strata.tables import Table


class Parameters(NamedTuple):
    by_name: dict[str, Parameter]
    entries: dict[str, Entry]
    tables: dict[str, Table]  # of those by level: the name of each level's entry


def read_parameters(given: Mapping[str, schema.ParameterTable], strata: Mapping[str, Stratum], file: str) -> Parameters:
    """A key such as "risk[hill]" changes that entry alone. With a value and no prior, it fixes it."""
    found = Parameters({}, {}, {})
    for name, table in ((name, table) for name, table in given.items() if not unlabelled(name)[1]):
        where = f"{file}: parameters.{name}"
        if table.value is None:
            raise bad(f"{where}.value", "this key is missing.", "Add `value`.")
        dims = declared.dims_of([table.by] if isinstance(table.by, str) else table.by, strata, f"{where}.by", most=2)
        if (count := len(found.by_name) + math.prod(len(x.levels) for x in dims.values())) > limits.PARAMETERS:
            problem = f"with it the parameters have {count:,} entries, and the limit is {limits.PARAMETERS:,}."
            raise bad(where, problem, "Join some levels.")
        shared, nodes = _changed(Parameter(0.0), table, where), dict[tuple[str, ...], str]()
        for cell in rebanding.cells(table.value, dims, f"{where}.value"):
            labels = [stratum.label_of(levels) for stratum, levels in zip(dims.values(), cell.levels, strict=True)]
            entry = labelled(name, labels)
            value = expression.number(cell.given, f"{file}: parameters.{entry}.value")
            found.by_name[entry] = replace(shared, value=value)
            nodes |= dict.fromkeys(product(*cell.levels), entry)
            if dims:
                found.entries[entry] = Entry(name, tuple(zip(dims, labels, strict=True)))
        if dims:
            found.tables[name] = Table({dim: stratum.levels for dim, stratum in dims.items()}, nodes)
    for key, table in ((key, table) for key, table in given.items() if unlabelled(key)[1]):
        where = f"{file}: parameters.{key}"
        if table.by or isinstance(table.value, list | dict):
            raise bad(where, "it names one entry, and gives several.", "Give it one value.")
        for entry in entries.named(key, found.tables, strata, where):
            old = found.by_name[entry]
            if table.value is not None:
                old = replace(old, value=expression.number(table.value, f"{where}.value"), prior=None)
            found.by_name[entry] = _changed(old, table, where)
    return found


def of_attendance(given: schema.AttendanceTable, file: str) -> dict[str, Parameter]:
    found = {}
    for name in attendance.NAMES:
        if table := getattr(given, name):
            where = f"{file}: {name}"
            if table.by or isinstance(table.value, list | dict):
                raise bad(where, "it has one value for all levels.", "Give one number, or a prior.")
            own = _changed(Parameter(0.0, meaning=attendance.MEANINGS[name], unit="share"), table, where)
            usual = float(own.prior.quantile(0.5)) if own.prior else 0.0
            found[name] = replace(own, value=usual if table.value is None else expression.number(table.value, where))
    return found


def _changed(parameter: Parameter, table: schema.ParameterTable, where: str) -> Parameter:
    return Parameter(
        value=parameter.value,
        range=parameter.range if table.range is None else interval(table.range, f"{where}.range"),
        prior=parameter.prior if table.prior is None else read_prior(table.prior, f"{where}.prior"),
        meaning=table.meaning or parameter.meaning,
        unit=table.unit or parameter.unit,
        source=table.source or parameter.source,
    )


def interval(pair: Iterable[float | str], where: str) -> tuple[float, float]:
    low, high = (expression.number(end, where) for end in pair)
    if low > high:
        raise bad(where, f"got {low:g} to {high:g}, expected the low end first.", "Swap them.")
    return low, high
