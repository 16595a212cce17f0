"""Check a model file's parameters. One that is `by` some strata becomes an entry for each value, such as risk[hill]."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from wormfit.errors import bad
from wormfit.spec import limits, schema
from wormfit.spec.events import attendance
from wormfit.spec.expressions import expression
from wormfit.spec.model_parts import Parameter
from wormfit.spec.priors import read_prior
from wormfit.spec.strata import declared, entries, rebanding
from wormfit.spec.strata.levels import Entry, Stratum, format_entry, parse_entry
from wormfit.spec.strata.tables import LevelTable


class Parameters(NamedTuple):
    """A model's parameters, in the three forms that `Model` holds."""

    by_name: dict[str, Parameter]
    entries: dict[str, Entry]  # for an entry such as risk[hill], its plain name and its levels
    tables: dict[str, LevelTable]  # for each parameter by level, the name of its entry in each level


def read_parameters(
    tables: Mapping[str, schema.ParameterTable], strata: Mapping[str, Stratum], file: str
) -> Parameters:
    """Read the section [parameters].

    A key such as "risk[hill]" changes that entry alone. If it gives a value and no prior, it fixes the entry.
    """
    parameters = Parameters({}, {}, {})
    for name, table in tables.items():
        if not parse_entry(name)[1]:
            _add_parameter(parameters, name, table, strata, file)
    for key, table in tables.items():
        if parse_entry(key)[1]:
            _change_entries(parameters, key, table, strata, f"{file}: parameters.{key}")
    return parameters


def _add_parameter(
    parameters: Parameters, name: str, table: schema.ParameterTable, strata: Mapping[str, Stratum], file: str
) -> None:
    """Add a parameter to `parameters`, with an entry for each value that its table gives."""
    where = f"{file}: parameters.{name}"
    if table.value is None:
        raise bad(f"{where}.value", "this key is missing.", "Add `value`.")
    dims = declared.dims_of([table.by] if isinstance(table.by, str) else table.by, strata, f"{where}.by", most=2)
    count = len(parameters.by_name) + math.prod(len(stratum.levels) for stratum in dims.values())
    if count > limits.PARAMETERS:
        problem = f"with it the parameters have {count:,} entries, and the limit is {limits.PARAMETERS:,}."
        raise bad(where, problem, "Join some levels.")
    shared = _with_details(Parameter(0.0), table, where)
    entry_names: dict[tuple[str, ...], str] = {}
    for cell in rebanding.cells(table.value, dims, f"{where}.value"):
        labels = [stratum.label_of(levels) for stratum, levels in zip(dims.values(), cell.levels, strict=True)]
        entry = format_entry(name, labels)
        value = expression.number(cell.value, f"{file}: parameters.{entry}.value")
        parameters.by_name[entry] = replace(shared, value=value)
        entry_names |= dict.fromkeys(product(*cell.levels), entry)
        if dims:
            parameters.entries[entry] = Entry(name, tuple(zip(dims, labels, strict=True)))
    if dims:
        parameters.tables[name] = LevelTable({dim: stratum.levels for dim, stratum in dims.items()}, entry_names)


def _change_entries(
    parameters: Parameters, key: str, table: schema.ParameterTable, strata: Mapping[str, Stratum], where: str
) -> None:
    """Apply the table of a key such as "risk[hill]" to the entries that the key names."""
    if table.by or isinstance(table.value, list | dict):
        raise bad(where, "it names one entry, and gives several.", "Give it one value.")
    for entry in entries.resolve_entries(key, parameters.tables, strata, where):
        parameter = parameters.by_name[entry]
        if table.value is not None:
            parameter = replace(parameter, value=expression.number(table.value, f"{where}.value"), prior=None)
        parameters.by_name[entry] = _with_details(parameter, table, where)


def read_attendance_parameters(section: schema.AttendanceTable, file: str) -> dict[str, Parameter]:
    """Read the parameters of [attendance]. One with no value takes the median of its prior, or else 0."""
    parameters = {}
    for name in attendance.NAMES:
        if table := getattr(section, name):
            where = f"{file}: {name}"
            if table.by or isinstance(table.value, list | dict):
                raise bad(where, "it has one value for all levels.", "Give one number, or a prior.")
            parameter = _with_details(Parameter(0.0, meaning=attendance.MEANINGS[name], unit="share"), table, where)
            default = float(parameter.prior.quantile(0.5)) if parameter.prior else 0.0
            parameters[name] = replace(
                parameter, value=default if table.value is None else expression.number(table.value, where)
            )
    return parameters


def _with_details(parameter: Parameter, table: schema.ParameterTable, where: str) -> Parameter:
    """Return a parameter with any range, prior and descriptions that the table gives. Its value is unchanged."""
    return Parameter(
        value=parameter.value,
        range=parameter.range if table.range is None else read_interval(table.range, f"{where}.range"),
        prior=parameter.prior if table.prior is None else read_prior(table.prior, f"{where}.prior"),
        meaning=table.meaning or parameter.meaning,
        unit=table.unit or parameter.unit,
        source=table.source or parameter.source,
    )


def read_interval(pair: Iterable[float | str], where: str) -> tuple[float, float]:
    """Parse a pair of numbers. Raise InputError unless the low end comes first."""
    low, high = (expression.number(end, where) for end in pair)
    if low > high:
        raise bad(where, f"got {low:g} to {high:g}, expected the low end first.", "Swap them.")
    return low, high
