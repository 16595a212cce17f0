"""The manifest: a hidden list of the files that wormfit wrote in a folder, with their hashes.

`folders.py` consults it so that only those files are replaced or removed, and only if the user has not edited them.
"""

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from wormfit.errors import bad
from wormfit.store.staging import HIDDEN_PREFIX
from wormfit.wording import listed

NAME = f"{HIDDEN_PREFIX}files.json"


def sha256(path: Path) -> str | None:
    """Return a file's hash, or None for anything that wormfit would not have written, such as a link or a folder."""
    if path.is_symlink() or not path.is_file():
        return None
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def files_in(folder: Path, entries: Iterable[str] | None = None) -> list[str]:
    """Return the files at any depth of a folder, or of some of its entries, as paths from the folder."""
    tops = folder.iterdir() if entries is None else (folder / name for name in entries)
    paths: list[Path] = []
    for top in tops:
        paths += top.rglob("*") if top.is_dir() else [top]
    return sorted(path.relative_to(folder).as_posix() for path in paths if path.is_file())


@dataclass
class Manifest:
    """The hashes of a folder's files, by each file's path from the folder."""

    folder: Path
    written: dict[str, str | None]
    # What a folder with no manifest held under wormfit's names. These may be the user's, so they are never removed,
    # though a new file of the same name may replace one.
    inherited: dict[str, str | None]

    @staticmethod
    def read(folder: Path, entries: Iterable[str]) -> "Manifest":
        """Read a folder's manifest. `entries` are the names that wormfit gives things in this kind of folder."""
        if not (folder / NAME).exists():
            return Manifest(folder, {}, {name: sha256(folder / name) for name in files_in(folder, entries)})
        try:
            record = json.loads((folder / NAME).read_text(encoding="utf-8"))
            return Manifest(folder, dict(record["written"]), dict(record["inherited"]))
        except (ValueError, TypeError, KeyError):
            fault = "wormfit's list of its own files is damaged, so it cannot tell them from yours."
            raise bad(str(folder / NAME), fault, "Name a new folder.") from None

    def text(self) -> str:
        """Return the content of the manifest's file."""
        return json.dumps({"written": dict(sorted(self.written.items())), "inherited": self.inherited}, indent=2)

    def forget(self, names: Iterable[str]) -> None:
        """Drop any records of these files."""
        for name in names:
            self.written.pop(name, None)
            self.inherited.pop(name, None)

    def is_unchanged(self, name: str) -> bool:
        """Return whether a file is listed, and still has the hash that was recorded."""
        recorded = self.written.get(name) or self.inherited.get(name)
        return recorded is not None and recorded == sha256(self.folder / name)

    def removable(self, names: Iterable[str]) -> list[str]:
        """Return the names that wormfit wrote and that are unchanged, ignoring any that lead outside the folder."""
        inside = (name for name in names if (self.folder / name).resolve().is_relative_to(self.folder.resolve()))
        return [name for name in inside if name in self.written and self.is_unchanged(name)]

    def require_replaceable(self, names: Iterable[str], where: str) -> None:
        """Raise if any of these names holds a file that the user added or edited."""
        users_files = [name for name in names if os.path.lexists(self.folder / name) and not self.is_unchanged(name)]
        if users_files:
            verb, pronoun = ("have", "them") if len(users_files) > 1 else ("has", "it")
            fault = f"{listed(users_files, 5)} {verb} been edited or added by you, and would be overwritten."
            remedy = f"Rename, move or delete {pronoun}, and give the command again. Or name a new folder."
            raise bad(where, fault, remedy)
