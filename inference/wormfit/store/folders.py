"""Writing a folder, or a file, whole or not at all."""

import json
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from wormfit.errors import DISK_FULL, bad
from wormfit.findings import about_runs
from wormfit.findings.finding import tell
from wormfit.spec.files import PathLike, is_file
from wormfit.store import manifest, stored_findings
from wormfit.store.manifest import Manifest

_LOCK = ".wormfit-lock"
SITES_ARE_KEPT = "The finished sites are kept: run the command again to resume."


@dataclass(frozen=True)
class Folder:
    """A kind of folder that wormfit writes: what it is called, how it is known, and which entries are ours."""

    kind: str
    is_one: Callable[[Path], bool]
    entries: frozenset[str]
    # Files that grow as the work goes on, and so have no hash. Their paths are enough to know them by.
    working: re.Pattern[str] = re.compile("")

    def check(self, given: PathLike, force: bool) -> Path:
        """Refuse a place that cannot take the folder, before any work is done and without writing anything."""
        folder = _writable(given)
        if folder in Path.cwd().parents:
            raise bad(str(given), "this holds the folder that you are working in.", "Name a new folder.")
        if folder.exists() and not _is_empty(folder):
            if not self.is_one(folder):
                raise bad(str(given), f"something that is not a {self.kind} is already there.", "Name a new folder.")
            if not force:
                raise bad(
                    str(given), f"an earlier {self.kind} is there.", "Name a new folder, or replace it with --force."
                )
        return folder

    @contextmanager
    def locked(self, given: PathLike) -> Iterator[Path]:
        """Keep every other command out of the folder. The system lets go of the lock however the process ends."""
        folder = self.check(given, force=True)
        created, lock = [path for path in (folder, *folder.parents) if not path.exists()], FileLock(folder / _LOCK)
        with explain_write_errors(given):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire(timeout=0)
            except Timeout:
                remedy = "Wait for it to end, or name another folder."
                raise bad(str(given), "another wormfit command is already running in this folder.", remedy) from None
        try:
            yield folder
        finally:
            with suppress(OSError):
                if not BATCH.is_one(folder):  # a batch is locked so often that removing the file could admit two
                    (folder / _LOCK).unlink()
                for path in created:  # if nothing was written, nothing is left
                    path.rmdir()
            lock.release()

    def require_unedited(self, given: PathLike) -> None:
        """Refuse, before any work, to write again in a folder where the user has edited one of wormfit's files."""
        with explain_write_errors(given):
            manifest = Manifest.of(Path(given).expanduser(), self.entries)
            manifest.require_replaceable(manifest.written, str(given))

    def warn_of_leftovers(self, given: PathLike) -> None:
        """Name the tables of an earlier release that nothing has replaced. They stay, as they may be the user's."""
        folder = Path(given).expanduser()
        tables = (name for name in Manifest.of(folder, self.entries).inherited if name in self.entries)
        if left := [name for name in tables if name.endswith(".csv") and (folder / name).exists()]:
            tell(about_runs.files_left_over(left, str(given), self.kind))

    @contextmanager
    def writing(self, given: PathLike, force: bool) -> Iterator[Path]:
        """Yield a folder to fill, whose files then replace all that wormfit wrote there before.

        A folder that exists stays the same folder, as it may be a mount point or have permissions of its own.
        """
        folder = self.check(given, force)
        with _staging(folder if folder.exists() else folder.parent, given) as staging:
            yield staging
            if self.check(given, force).exists():
                working = [name for name in manifest.files_in(folder, self.entries) if self.working.fullmatch(name)]
                self._install(given, folder, staging, re.compile(".*"), working)
            else:
                written = {name: manifest.sha256(staging / name) for name in manifest.files_in(staging)}
                self._list(Manifest(folder, written, {}), staging)
                staging.rename(folder)

    @contextmanager
    def updating(self, given: PathLike, replaced: str, kept: str = "") -> Iterator[Path]:
        """Yield a folder to fill, whose files then replace those of wormfit's whose paths match the pattern.

        `kept` says what is safe even if this fails.
        """
        folder = Path(given).expanduser()
        with _staging(folder, given, kept) as staging:
            yield staging
            self._install(given, folder, staging, re.compile(replaced))

    def _list(self, listing: Manifest, staging: Path) -> None:
        if self.entries:  # a folder that wormfit never writes in again needs no list
            (staging / manifest.NAME).write_text(listing.text(), encoding="utf-8")

    def _install(
        self, given: PathLike, folder: Path, staging: Path, replaced: re.Pattern[str], working: Sequence[str] = ()
    ) -> None:
        """Move the staged files in. Remove the `working` files, and wormfit's unchanged ones that are `replaced`."""
        listing, new = Manifest.of(folder, self.entries), manifest.files_in(staging)
        listing.require_replaceable((name for name in new if not self.working.fullmatch(name)), str(given))
        outdated = listing.removable(name for name in listing.written if replaced.fullmatch(name))
        for records in (listing.written, listing.inherited):
            for name in [name for name in records if name in {*new, *outdated} or self.working.fullmatch(name)]:
                del records[name]
        listing.written |= {name: manifest.sha256(staging / name) for name in new if not self.working.fullmatch(name)}
        self._list(listing, staging)
        new = manifest.files_in(staging)
        _exchange(folder, staging, sorted({*outdated, *working, *(x for x in new if (folder / x).exists())}), new)


@contextmanager
def _staging(within: Path, given: PathLike, kept: str = "") -> Iterator[Path]:
    staging = _scratch(within, "new")
    try:
        with explain_write_errors(given, kept):
            staging.mkdir(parents=True)
            yield staging
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _exchange(folder: Path, staging: Path, old: Sequence[str], new: Sequence[str]) -> None:
    """Take the `old` files out and move the `new` ones in. If a move fails or is interrupted, all are undone."""
    earlier = _scratch(folder, "old")
    moves = [(folder / name, earlier / name) for name in old] + [(staging / name, folder / name) for name in new]
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
    except BaseException:
        for source, target in reversed(moves):
            if os.path.lexists(target) and not os.path.lexists(source):
                target.rename(source)
        shutil.rmtree(earlier, ignore_errors=True)
        raise
    shutil.rmtree(earlier, ignore_errors=True)
    for parent in sorted({parent for name in old for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):  # it is removed only if it is now empty
            (folder / parent).rmdir()


def _is_empty(folder: Path) -> bool:
    """But for our own unfinished work, and what a new volume comes with."""
    return folder.is_dir() and all(x.name.startswith(".wormfit-") or x.name == "lost+found" for x in folder.iterdir())


def _scratch(within: Path, what: str) -> Path:
    return within / f".wormfit-{what}-{uuid.uuid4().hex[:12]}"


@contextmanager
def explain_write_errors(given: PathLike, kept: str = "") -> Iterator[None]:
    """`kept` says what is safe all the same."""
    try:
        yield
    except OSError as error:
        is_full = error.errno in DISK_FULL
        remedy = "Make room on the disk, or name a place on another." if is_full else "Name another place."
        problem = f"cannot be written ({error.strerror or error})."
        raise bad(str(given), problem, f"{remedy} {kept}".strip()) from None


def _writable(given: PathLike) -> Path:
    with explain_write_errors(given):
        path = Path(given).expanduser().resolve()
        path.exists()  # raises on a name that is too long
        parent = path if path.is_dir() else next(parent for parent in path.parents if parent.exists())
    if not (parent.is_dir() and os.access(parent, os.W_OK | os.X_OK)):
        raise bad(str(given), f"nothing can be written in {parent}.", "Name another place.")
    return path


def check_file(given: PathLike, force: bool, *inputs: object) -> Path:
    """Refuse a file that cannot be written, or that is one of the command's own `inputs`."""
    path = _writable(given)
    for source in (Path(each).expanduser() for each in inputs if isinstance(each, str | os.PathLike)):
        if is_file(source) and is_file(path) and path.samefile(source):
            raise bad(str(given), "this is the file that is being read, and it would be lost.", "Name a new file.")
    if path.exists() and not (force and path.is_file()):
        raise bad(str(given), "something is already there.", "Name a new file, or replace a file with --force.")
    return path


@contextmanager
def writing_file(given: PathLike, force: bool, kept: str = "") -> Iterator[Path]:
    path = check_file(given, force)
    staging = _scratch(path.parent, "new").with_suffix(path.suffix)
    try:
        with explain_write_errors(given, kept):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield staging
            staging.replace(path)
    finally:
        staging.unlink(missing_ok=True)


def holds_json(path: Path, key: str) -> bool:
    try:
        return is_file(path) and key in json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError, TypeError):
        return False


RUN = Folder(
    "run",
    lambda folder: holds_json(folder / "summary.json", "format") and is_file(folder / "posterior.nc"),
    frozenset(
        {"posterior.nc", "summary.json", "fitted.csv", "prcc.csv", "scenarios.csv", "report.html", "figures", "inputs"}
        | {"parameters.csv", "tables"}
    ),
)


BATCH = Folder(
    "batch",
    lambda folder: holds_json(folder / "batch.json", "inputs"),
    frozenset({"batch.json", "finished.jsonl", "sites.csv", "report.html", "figures"})
    | {"inputs", "draws", "answers", "plan.csv", "scenarios.csv"},
    re.compile(r"finished\.jsonl|draws/[0-9a-f]{20}\.(nc|npz)|answers/([0-9a-f]{20}\.jsonl|answers\.sqlite.*)"),
)
PAGES = r"report\.html|parameters\.csv|figures/.*|tables/.*"  # the paths of all that a report writes


def is_unfinished(folder: Path) -> bool:
    """Whether it holds a run's draws, and no more."""
    if not RUN.is_one(folder):
        return False
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    return any(each.is_a(about_runs.run_unfinished) for each in stored_findings.of_run(summary))
