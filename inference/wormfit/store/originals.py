"""The user's own files, from which a fit was made.

A folder always records their names and hashes. The files may hold personal data, so they are copied into
`inputs/original` only on request.
"""

import hashlib
import re
from pathlib import Path
from typing import NamedTuple, TypedDict, cast

from wormfit.assembly.inputs import Inputs
from wormfit.spec.files import PathLike
from wormfit.store.folders import probe_json

_LONGEST_NAME = 60


class OriginalRecord(TypedDict):
    """What a folder always keeps of one original file."""

    name: str
    sha256: str


class Originals(NamedTuple):
    """The record of every original file, and the contents of those that can be copied."""

    records: list[OriginalRecord]
    contents: dict[str, bytes]  # by the name of the copy

    def without_contents(self) -> "Originals":
        """Return the records alone, so that no file is copied."""
        return Originals(self.records, {})


def originals_of(inputs: Inputs) -> Originals:
    """Return the files that the inputs were read from. Their copies are numbered, so that no two names clash."""
    tables = (*inputs.surveys, inputs.history, inputs.sites)
    sources = [*inputs.study.originals, *(table.original for table in tables if table and table.original)]
    sources += inputs.study.areas.originals if inputs.study.areas else ()
    contents = {}
    for number, source in enumerate(sources, 1):
        safe_name = re.sub(r"[^\w.-]", "_", source.name)[-_LONGEST_NAME:]
        contents[f"{number}-{safe_name}"] = source.content
    return Originals([_record(source.name, source.content) for source in sources], contents)


def stored_originals(folder: Path) -> Originals:
    """Return the originals of a saved run, with the contents of those that it kept and that are unedited.

    A run of an earlier release has copies of them all, and no records.
    """
    paths = sorted(path for path in (folder / "inputs" / "original").glob("[0-9]*-*") if path.is_file())
    contents = {path.name: path.read_bytes() for path in paths}
    records = cast(list[OriginalRecord] | None, probe_json(folder / "inputs" / "run.json", "originals"))
    if records is None:
        return Originals([_record(name.partition("-")[2], content) for name, content in contents.items()], contents)
    hashes = {record["sha256"] for record in records}
    unedited = {name: content for name, content in contents.items() if _record(name, content)["sha256"] in hashes}
    return Originals(records, unedited)


def originals_to_write(originals: Originals, keep_originals: bool, folder: PathLike) -> Originals:
    """Return the originals for a run's folder: with their contents if those are wanted, or are there already."""
    if keep_originals or stored_originals(Path(folder).expanduser()) == originals:
        return originals
    return originals.without_contents()


def _record(name: str, content: bytes) -> OriginalRecord:
    return {"name": name, "sha256": hashlib.sha256(content).hexdigest()}
