"""A batch's journal, finished.jsonl: one line of JSON for each site whose fit has ended.

A line is appended and flushed to the disk as each site ends, so a batch that is killed loses only the sites in
progress. The journal is plain text so that a user can follow a long batch while it runs.
"""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from wormfit.store.batches.site_fit import JournalEntry

_NAME = "finished.jsonl"


def read_entries(folder: Path) -> dict[str, JournalEntry]:
    """Return the entries of a batch's journal, by site."""
    entries: dict[str, JournalEntry] = {}
    if not (folder / _NAME).exists():
        return entries
    with (folder / _NAME).open("rb") as lines:
        for line in lines:
            with suppress(ValueError):  # a kill may have cut a line short, and that site is fitted again
                entry = json.loads(line)
                entries[entry["site"]] = entry
    return entries


def append_entries(folder: Path, entries: Iterable[JournalEntry]) -> None:
    """Add entries to a batch's journal, and wait until they are on the disk."""
    with (folder / _NAME).open("a+b") as journal:
        if journal.tell():
            journal.seek(-1, os.SEEK_END)
            if journal.read(1) != b"\n":  # end a line that was cut short
                journal.write(b"\n")
        journal.writelines(json.dumps(entry).encode() + b"\n" for entry in entries)
        journal.flush()
        os.fsync(journal.fileno())
