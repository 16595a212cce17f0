"""Read the level of each of a model's strata that a row is about, such as its herd or its sex."""

from collections.abc import Mapping
from functools import partial

from wormfit.errors import choose_from
from wormfit.spec.strata.levels import Levels, Stratum
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.notation import words
from wormfit.surveys.notation.numbers import CellError, is_missing
from wormfit.surveys.survey import LEVEL_OF, site_key


def read_levels(reading: TableReading) -> list[Levels]:
    """Return each row's pairs of a stratum and a level. A blank, or "all", leaves a stratum out."""
    strata = reading.model.strata if reading.model else {}
    columns = [
        reading.convert_together(
            [LEVEL_OF + name], partial(_parse_level, stratum, {site_key(x): x for x in stratum.levels})
        )
        for name, stratum in strata.items()
        if reading.has(LEVEL_OF + name)
    ]
    return (
        [tuple(filter(None, row_levels)) for row_levels in zip(*columns, strict=True)]
        if columns
        else [()] * len(reading)
    )


def _parse_level(stratum: Stratum, by_key: Mapping[str, str], cell: str) -> tuple[str, str] | None:
    """Return the stratum's name and the level that a cell names, or None for all levels."""
    if level := (str(cell) if cell in stratum.place else by_key.get(site_key(cell))):
        return stratum.name, level
    if is_missing(cell) or words.is_listed(cell, "cells", "all", "total"):
        return None
    raise CellError(f"this is not a level of {stratum.name} in the model.", choose_from(cell, stratum.levels))
