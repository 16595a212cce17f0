"""The kinds of folder that wormfit writes, and the rules for locking, writing and updating one.

A folder is written whole or not at all (`staging.py`). wormfit replaces or removes only the files that it wrote
itself, and only if the user has not edited them (`manifest.py`).
"""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from wormfit.errors import bad, option
from wormfit.findings import about_runs
from wormfit.findings.finding import tell
from wormfit.spec.files import PathLike, is_file
from wormfit.store import manifest, stored_findings
from wormfit.store.manifest import Manifest
from wormfit.store.staging import HIDDEN_PREFIX, exchange_files, explain_write_errors, staging_folder, writable_path
from wormfit.types import JsonValue

# Matches the path of each file that a report writes.
PAGES = r"report\.html|brief\.docx|results\.xlsx|parameters\.csv|figures/.*|tables/.*"
SITES_ARE_KEPT = "The finished sites are kept: run the command again to resume."
_LOCK = f"{HIDDEN_PREFIX}lock"


@dataclass(frozen=True)
class Folder:
    """A kind of folder that wormfit writes. Its methods take the destination as the user gave it, for messages."""

    kind: str  # what messages call it
    is_one: Callable[[Path], bool]  # whether a path holds a folder of this kind
    entries: frozenset[str]  # the names that wormfit gives to files and subfolders at its top level
    # Matches the files that grow as the work goes on, and so have no hash. Their paths are enough to know them by.
    working_files: re.Pattern[str] = re.compile("")

    def check(self, destination: PathLike, force: bool) -> Path:
        """Return the folder's absolute path. Raise, without writing anything, if it cannot be written there."""
        folder, where = writable_path(destination), str(destination)
        if folder in Path.cwd().parents:
            raise bad(where, "this folder contains the one that you are working in.", "Name a new folder.")
        if folder.exists() and not _is_empty(folder):
            if not self.is_one(folder):
                raise bad(where, f"something that is not a {self.kind} is already there.", "Name a new folder.")
            if not force:
                remedy = f"Name a new folder, or replace it with {option('force', True)}."
                raise bad(where, f"an earlier {self.kind} is there.", remedy)
        return folder

    @contextmanager
    def locked(self, destination: PathLike) -> Iterator[Path]:
        """Keep every other command out of the folder. The system releases the lock however the process ends."""
        folder = self.check(destination, force=True)
        created = [path for path in (folder, *folder.parents) if not path.exists()]
        lock = FileLock(folder / _LOCK)
        with explain_write_errors(destination):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire(timeout=0)
            except Timeout:
                fault = "another wormfit command is already running in this folder."
                raise bad(str(destination), fault, "Wait for it to end, or name another folder.") from None
        try:
            yield folder
        finally:
            with suppress(OSError):
                if not BATCH.is_one(folder):  # a batch is locked so often that removing the file could admit two
                    (folder / _LOCK).unlink()
                for path in created:  # if nothing was written, nothing is left
                    path.rmdir()
            lock.release()

    def require_unedited(self, destination: PathLike) -> None:
        """Raise if the user has edited one of wormfit's files there. Call this before any long work."""
        with explain_write_errors(destination):
            listing = Manifest.read(Path(destination).expanduser(), self.entries)
            listing.require_replaceable(listing.written, str(destination))

    def warn_of_leftovers(self, destination: PathLike) -> None:
        """Name an earlier release's tables and figures that were not replaced. They stay, as they may be the user's."""
        folder = Path(destination).expanduser()
        listing = Manifest.read(folder, self.entries)
        tables = [name for name in listing.inherited if name in self.entries and name.endswith(".csv")]
        figures = [name for name in listing.inherited if re.sub(r"\.(png|pdf)$", ".svg", name) in listing.written]
        if leftovers := [name for name in [*tables, *figures] if (folder / name).exists()]:
            tell(about_runs.files_left_over(leftovers, str(destination), self.kind))

    @contextmanager
    def writing(self, destination: PathLike, force: bool) -> Iterator[Path]:
        """Yield a folder to fill, whose files then replace all that wormfit wrote at the destination before.

        A folder that exists stays the same folder, as it may be a mount point or have permissions of its own.
        """
        folder = self.check(destination, force)
        with staging_folder(folder if folder.exists() else folder.parent, destination) as staging:
            yield staging
            if self.check(destination, force).exists():
                working = list(filter(self._is_working, manifest.files_in(folder, self.entries)))
                self._install(destination, folder, staging, ".*", working)
            else:
                written = {name: manifest.sha256(staging / name) for name in manifest.files_in(staging)}
                self._stage_manifest(Manifest(folder, written, {}), staging)
                staging.rename(folder)

    @contextmanager
    def updating(self, destination: PathLike, replaced: str, reassurance: str = "") -> Iterator[Path]:
        """Yield a folder to fill, whose files then replace those of wormfit's whose paths match `replaced`.

        If the write fails, the error ends with the `reassurance`, which says what is safe even so.
        """
        folder = Path(destination).expanduser()
        with staging_folder(folder, destination, reassurance) as staging:
            yield staging
            self._install(destination, folder, staging, replaced)

    def _is_working(self, name: str) -> bool:
        return self.working_files.fullmatch(name) is not None

    def _stage_manifest(self, listing: Manifest, staging: Path) -> None:
        if self.entries:  # a folder that wormfit never writes in again needs no manifest
            (staging / manifest.NAME).write_text(listing.text(), encoding="utf-8")

    def _install(
        self, destination: PathLike, folder: Path, staging: Path, replaced: str, discarded: Sequence[str] = ()
    ) -> None:
        """Move the staged files in. Remove the `discarded` ones, and wormfit's unedited ones that match `replaced`."""
        listing = Manifest.read(folder, self.entries)
        staged = manifest.files_in(staging)
        hashed = [name for name in staged if not self._is_working(name)]
        listing.require_replaceable(hashed, str(destination))
        outdated = listing.removable(name for name in listing.written if re.fullmatch(replaced, name))
        listing.forget([*staged, *outdated, *filter(self._is_working, [*listing.written, *listing.inherited])])
        listing.written |= {name: manifest.sha256(staging / name) for name in hashed}
        self._stage_manifest(listing, staging)
        incoming = manifest.files_in(staging)  # now with the manifest
        overwritten = [name for name in incoming if (folder / name).exists()]
        exchange_files(folder, staging, sorted({*outdated, *discarded, *overwritten}), incoming)


def _is_empty(folder: Path) -> bool:
    """Return whether a folder holds nothing but wormfit's unfinished work, and what a new volume comes with."""
    return folder.is_dir() and all(
        entry.name.startswith(HIDDEN_PREFIX) or entry.name == "lost+found" for entry in folder.iterdir()
    )


def probe_json(path: Path, key: str) -> JsonValue:
    """Return the value of a key in a JSON file, or None if the file or the key is missing or cannot be read."""
    try:
        return json.loads(path.read_text(encoding="utf-8"))[key] if is_file(path) else None
    except (OSError, ValueError, TypeError, KeyError):
        return None


def holds_json(path: Path, key: str) -> bool:
    """Return whether a file holds a JSON object with a value for this key. Each kind of folder is known by one."""
    return probe_json(path, key) is not None


RUN = Folder(
    "run",
    lambda folder: holds_json(folder / "summary.json", "format") and is_file(folder / "posterior.nc"),
    frozenset(
        {"posterior.nc", "summary.json", "fitted.csv", "prcc.csv", "scenarios.csv", "areas.csv", "inputs"}
        | {"report.html", "brief.docx", "results.xlsx", "parameters.csv", "figures", "tables"}
    ),
)

BATCH = Folder(
    "batch",
    lambda folder: holds_json(folder / "batch.json", "inputs"),
    frozenset(
        {"batch.json", "finished.jsonl", "inputs", "draws", "own-draws", "effects.json", "effects.nc", "answers"}
        | {"sites.csv", "areas.csv", "plan.csv", "scenarios.csv", "changes.csv"}
        | {"report.html", "brief.docx", "results.xlsx", "figures"}
    ),
    # Earlier releases wrote their draws as .npz, and their answers as .jsonl.
    re.compile(
        r"finished\.jsonl|(own-)?draws/[0-9a-f]{20}\.(nc|npz)|"
        r"answers/(answers\.sqlite(-journal)?|[0-9a-f]{20}\.jsonl)"
    ),
)

CALIBRATION_FILE = "calibration.json"
CLAIMS_FILE = "claims.json"

CALIBRATION = Folder(
    "calibration",
    lambda folder: holds_json(folder / CALIBRATION_FILE, "passed"),
    frozenset({CALIBRATION_FILE, "report.html", "figures"}),
)
REPRODUCTION = Folder(
    "reproduction",
    lambda folder: holds_json(folder / CLAIMS_FILE, "claims"),
    frozenset({CLAIMS_FILE, "report.html", "figures"}),
)
# The files of a new project are the user's to edit, so no existing folder is ever recognised as one and replaced.
NEW_PROJECT = Folder("new or empty folder", lambda folder: False, frozenset())


def is_unfinished(folder: Path) -> bool:
    """Return whether a folder holds a run that was stopped after its draws were saved, and before its analyses."""
    if not RUN.is_one(folder):
        return False
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    return any(finding.is_a(about_runs.run_unfinished) for finding in stored_findings.of_run(summary))
