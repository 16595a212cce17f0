"""Writing a folder, or a file, whole or not at all."""

import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from wormfit.errors import DISK_FULL, Fault, InputError, bad
from wormfit.spec.files import PathLike, is_file

_LOCK = ".wormfit-lock"


@dataclass(frozen=True)
class Folder:
    """A kind of folder that wormfit writes: what it is called, how it is known, and which entries are ours."""

    kind: str
    is_one: Callable[[Path], bool]
    entries: frozenset[str]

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
        with explained(given):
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

    @contextmanager
    def writing(self, given: PathLike, force: bool) -> Iterator[Path]:
        """Yield a folder to fill, whose entries then replace any earlier ones. The user's own files are kept.

        A folder that exists stays the same folder, as it may be a mount point or have permissions of its own.
        """
        folder = self.check(given, force)
        staging = _scratch(folder if folder.exists() else folder.parent, "new")
        try:
            with explained(given):
                staging.mkdir(parents=True)
                yield staging
                if self.check(given, force).exists():
                    self._exchange(folder, staging)
                else:
                    staging.rename(folder)
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def _exchange(self, folder: Path, staging: Path) -> None:
        """If any move fails or is interrupted, those before it are undone."""
        earlier, new = _scratch(folder, "old"), sorted(entry.name for entry in staging.iterdir())
        old = sorted(entry.name for entry in folder.iterdir() if entry.name in (*self.entries, *new))
        moves = [(folder / name, earlier / name) for name in old] + [(staging / name, folder / name) for name in new]
        earlier.mkdir()
        try:
            for source, target in moves:
                source.rename(target)
        except BaseException:
            for source, target in reversed(moves):
                if os.path.lexists(target) and not os.path.lexists(source):
                    target.rename(source)
            earlier.rmdir()
            raise
        shutil.rmtree(earlier, ignore_errors=True)


def _is_empty(folder: Path) -> bool:
    """But for our own unfinished work, and what a new volume comes with."""
    return folder.is_dir() and all(x.name.startswith(".wormfit-") or x.name == "lost+found" for x in folder.iterdir())


def _scratch(within: Path, what: str) -> Path:
    return within / f".wormfit-{what}-{uuid.uuid4().hex[:12]}"


class NotWritten(InputError):
    """The system refused to write."""


@contextmanager
def explained(given: PathLike, kept: str = "") -> Iterator[None]:
    """`kept` says what is safe all the same."""
    try:
        yield
    except OSError as error:
        is_full = error.errno in DISK_FULL
        remedy = "Make room on the disk, or name a place on another." if is_full else "Name another place."
        problem = f"cannot be written ({error.strerror or error})."
        raise NotWritten(Fault(str(given), problem, f"{remedy} {kept}".strip())) from None


def _writable(given: PathLike) -> Path:
    with explained(given):
        path = Path(given).expanduser().resolve()
        path.exists()  # raises on a name that is too long
        parent = path if path.is_dir() else next(parent for parent in path.parents if parent.exists())
    if not (parent.is_dir() and os.access(parent, os.W_OK | os.X_OK)):
        raise bad(str(given), f"nothing can be written in {parent}.", "Name another place.")
    return path


def check_file(given: PathLike, force: bool) -> Path:
    path = _writable(given)
    if path.exists() and not (force and path.is_file()):
        raise bad(str(given), "something is already there.", "Name a new file, or replace a file with --force.")
    return path


@contextmanager
def writing_file(given: PathLike, force: bool, kept: str = "") -> Iterator[Path]:
    path = check_file(given, force)
    staging = _scratch(path.parent, "new").with_suffix(path.suffix)
    try:
        with explained(given, kept):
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
)
STOPPED = "This run was stopped before its checks and analyses."  # how its first warning begins


def is_unfinished(folder: Path) -> bool:
    """Whether it holds a run's draws, and no more."""
    if not RUN.is_one(folder):
        return False
    warnings = json.loads((folder / "summary.json").read_text(encoding="utf-8")).get("warnings")
    return bool(warnings) and str(warnings[0]).startswith(STOPPED)


def write_page(page: Any, folder: Path, kept: str = "") -> None:
    """Put a page and its figures in a folder that exists, each file whole."""
    with explained(folder, kept), tempfile.TemporaryDirectory(dir=folder, prefix=".wormfit-") as scratch:
        page.write(Path(scratch))
        for path in [*Path(scratch).glob("*/*"), *Path(scratch).glob("*.*")]:
            (folder / path.relative_to(scratch)).parent.mkdir(exist_ok=True)
            path.replace(folder / path.relative_to(scratch))
