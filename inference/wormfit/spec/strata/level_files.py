"""The files that give a stratum's levels, or a parameter's values by level."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from wormfit.errors import bad
from wormfit.spec import files, schema
from wormfit.spec.files import Original


class LevelFile(schema.Table):
    """A file of a stratum's levels, or of a parameter's values by level."""

    file: schema.Source
    column: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None


_KEYS = LevelFile.model_fields.keys()


def with_tables(document: Mapping[str, Any], beside: Path | None, where: str) -> tuple[dict[str, Any], list[Original]]:
    """The document with each of those files read into it."""
    found, originals = dict(document), []
    for section, key in (("strata", "levels"), ("parameters", "value")):
        entries = document.get(section)
        for name, entry in entries.items() if isinstance(entries, dict) else ():
            if not (isinstance(entry, dict) and "file" in entry):
                continue
            from wormfit.surveys.others import by_level

            place = f"{where}: {section}.{name}"
            table = schema.validate(LevelFile, {x: entry[x] for x in entry.keys() & _KEYS}, place)
            if key in entry:
                raise bad(place, f"it has both a `file` and its own `{key}`.", "Keep one.")
            lines, original = by_level.opened(files.table("survey", table.file, beside, place), table, place)
            if section == "strata":
                read = {key: by_level.levels(lines, table.column or name, table.column is None)}
                if isinstance(entry.get("shares"), str) and entry["shares"] in lines.header:
                    read["shares"] = by_level.column(lines, entry["shares"])
            elif not (by := [entry["by"]] if isinstance(entry.get("by"), str) else entry.get("by")):
                raise bad(place, "it has a `file`, and does not say by which strata.", 'Add them, as in by = "age".')
            else:
                read = {key: by_level.values(lines, list(map(str, by)), table.column, name)}
            found[section] = {**found[section], name: {x: entry[x] for x in entry if x not in _KEYS} | read}
            originals += [original] if original else []
    return found, originals
