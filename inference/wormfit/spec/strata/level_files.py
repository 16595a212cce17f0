"""Read into a document the files that give a stratum's levels, or a parameter's values by level."""

from collections.abc import Mapping
from pathlib import Path
from typing import cast

from pydantic import Field

from wormfit.errors import bad
from wormfit.spec import files, schema
from wormfit.spec.documents import TomlTable, TomlValue, subtable
from wormfit.spec.files import Original
from wormfit.spec.strata import rebanding


class LevelFile(schema.SchemaTable):
    """The keys of a stratum or a parameter that name a file, and say how to read it."""

    file: schema.Source
    column: str | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    assume: dict[str, schema.Value] = Field(default_factory=dict)


_FILE_KEYS = LevelFile.model_fields.keys()


def with_tables(document: Mapping[str, TomlValue], beside: Path | None, where: str) -> tuple[TomlTable, list[Original]]:
    """Return the document with the file of each stratum and parameter read into it, and the files that were read."""
    complete, originals = dict(document), []
    for section, key in (("strata", "levels"), ("parameters", "value")):
        entries = dict(subtable(document, section))
        for name, entry in entries.items():
            if not isinstance(entry, dict):
                continue
            place = f"{where}: {section}.{name}"
            if "file" in entry:
                if key in entry:
                    raise bad(place, f"it has both a `file` and its own `{key}`.", "Keep one.")
                entry, original = _read_file(entry, name, section == "strata", beside, place)
                if original:
                    originals.append(original)
            entries[name] = rebanding.fold_conversion_keys(entry) if section == "parameters" else entry
        if entries:
            complete[section] = entries
    return complete, originals


def _read_file(
    entry: TomlTable, name: str, is_stratum: bool, beside: Path | None, place: str
) -> tuple[TomlTable, Original | None]:
    """Return an entry with the content of its file in place of the keys that name that file."""
    from wormfit.surveys.others import by_level

    table = schema.validate(LevelFile, {key: entry[key] for key in entry.keys() & _FILE_KEYS}, place)
    by = entry.get("by")
    strata = [by] if isinstance(by, str) else by
    if not (is_stratum or (strata and isinstance(strata, list))):
        raise bad(place, "it has a `file`, and does not say by which strata.", 'Add them, as in by = "age".')

    def keys_of(lines: by_level.Lines) -> TomlTable:
        if is_stratum:
            levels = by_level.levels(lines, table.column or name, table.column is None, entry.get("shares"))
            return cast(TomlTable, levels)
        return cast(
            TomlTable,
            {"value": by_level.values(lines, list(map(str, cast(list[TomlValue], strata))), table.column, name)},
        )

    source = files.find_table("survey", table.file, beside, place)
    keys, original = by_level.read(source, table.model_dump(exclude={"file", "column"}), place, keys_of)
    return {key: value for key, value in entry.items() if key not in _FILE_KEYS} | keys, original
