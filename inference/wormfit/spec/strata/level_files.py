"""The files that give a stratum's levels, or a parameter's values by level."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field

from wormfit.errors import bad
from wormfit.spec import files, schema
from wormfit.spec.files import Original
from wormfit.spec.strata import rebanding


class LevelFile(schema.Table):
    """A file of a stratum's levels, or of a parameter's values by level."""

    file: schema.Source
    column: str | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    assume: dict[str, schema.Value] = Field(default_factory=dict)


_KEYS = LevelFile.model_fields.keys()


def with_tables(document: Mapping[str, Any], beside: Path | None, where: str) -> tuple[dict[str, Any], list[Original]]:
    """Return the document with each of those files read into it, and the files."""
    whole, originals = dict(document), []
    for section, key in (("strata", "levels"), ("parameters", "value")):
        entries = document.get(section)
        for name, entry in entries.items() if isinstance(entries, dict) else ():
            if not isinstance(entry, dict):
                continue
            place = f"{where}: {section}.{name}"
            if "file" in entry:
                if key in entry:
                    raise bad(place, f"it has both a `file` and its own `{key}`.", "Keep one.")
                entry, original = _read(entry, name, section == "strata", beside, place)
                originals += [original] if original else []
            whole[section] = {**whole[section], name: rebanding.folded(entry) if key == "value" else entry}
    return whole, originals


def _read(
    entry: dict[str, Any], name: str, is_stratum: bool, beside: Path | None, place: str
) -> tuple[dict[str, Any], Original | None]:
    from wormfit.surveys.others import by_level

    table = schema.validate(LevelFile, {key: entry[key] for key in entry.keys() & _KEYS}, place)
    by = [entry["by"]] if isinstance(entry.get("by"), str) else entry.get("by")
    if not (is_stratum or (by and isinstance(by, list))):
        raise bad(place, "it has a `file`, and does not say by which strata.", 'Add them, as in by = "age".')

    def keys_of(lines: by_level.Lines) -> dict[str, Any]:
        if is_stratum:
            return by_level.levels(lines, table.column or name, table.column is None, entry.get("shares"))
        return {"value": by_level.values(lines, list(map(str, by or ())), table.column, name)}

    source = files.table("survey", table.file, beside, place)
    keys, original = by_level.read(source, table.model_dump(exclude={"file", "column"}), place, keys_of)
    return {key: value for key, value in entry.items() if key not in _KEYS} | keys, original
