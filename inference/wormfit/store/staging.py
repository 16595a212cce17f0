"""Writing whole or not at all: files are written in a hidden scratch folder, and then renamed into place.

Every write of wormfit's is staged here, whether it is one file (`writing_file`) or a folder's (`folders.py`).
A failure of the system, such as a full disk, becomes an `InputError` with a remedy.
"""

import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from wormfit.errors import DISK_FULL, bad, option
from wormfit.spec.files import PathLike, is_file

HIDDEN_PREFIX = ".wormfit-"  # of a folder's lock, its manifest and its scratch folders


@contextmanager
def explain_write_errors(destination: PathLike, reassurance: str = "") -> Iterator[None]:
    """Turn an `OSError` into an `InputError` about the destination. The `reassurance` says what is safe even so."""
    try:
        yield
    except OSError as error:
        is_full = error.errno in DISK_FULL
        remedy = "Make room on the disk, or name a place on another." if is_full else "Name another place."
        fault = f"cannot be written ({error.strerror or error})."
        raise bad(str(destination), fault, f"{remedy} {reassurance}".strip()) from None


@contextmanager
def staging_folder(parent: Path, destination: PathLike, reassurance: str = "") -> Iterator[Path]:
    """Yield a new scratch folder in `parent`, and remove what is left of it afterwards.

    `parent` must be on the same disk as the destination, so that a rename is enough to move a file there.
    """
    staging = _scratch_path(parent, "new")
    try:
        with explain_write_errors(destination, reassurance):
            staging.mkdir(parents=True)
            yield staging
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def exchange_files(folder: Path, staging: Path, old: Sequence[str], new: Sequence[str]) -> None:
    """Take the `old` files out of a folder and move the `new` ones in. If a move fails, all are undone."""
    removed = _scratch_path(folder, "old")
    moves = [(folder / name, removed / name) for name in old] + [(staging / name, folder / name) for name in new]
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
    except BaseException:  # an interruption too
        for source, target in reversed(moves):
            if os.path.lexists(target) and not os.path.lexists(source):
                target.rename(source)
        shutil.rmtree(removed, ignore_errors=True)
        raise
    shutil.rmtree(removed, ignore_errors=True)
    subfolders = {parent for name in old for parent in Path(name).parents[:-1]}
    for subfolder in sorted(subfolders, reverse=True):
        with suppress(OSError):  # it is removed only if it is now empty
            (folder / subfolder).rmdir()


def writable_path(destination: PathLike) -> Path:
    """Return the absolute path of a destination. Raise if nothing could be written there."""
    with explain_write_errors(destination):
        path = Path(destination).expanduser().resolve()
        path.exists()  # raises on a name that is too long
        nearest = path if path.is_dir() else next(parent for parent in path.parents if parent.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise bad(str(destination), f"nothing can be written in {nearest}.", "Name another place.")
    return path


def check_file(destination: PathLike, force: bool, *inputs: object) -> Path:
    """Return the path of a file to write. Raise if it cannot be written, or is one of the command's own `inputs`."""
    path, where = writable_path(destination), str(destination)
    sources = [Path(each).expanduser() for each in inputs if isinstance(each, str | os.PathLike)]
    if is_file(path) and any(is_file(source) and path.samefile(source) for source in sources):
        raise bad(where, "this is the file that is being read, and it would be lost.", "Name a new file.")
    if path.exists() and not (force and path.is_file()):
        remedy = f"Name a new file, or replace a file with {option('force', True)}."
        raise bad(where, "something is already there.", remedy)
    return path


@contextmanager
def writing_file(destination: PathLike, force: bool, reassurance: str = "") -> Iterator[Path]:
    """Yield a path to write, whose file then takes the place of the destination."""
    path = check_file(destination, force)
    with staging_folder(path.parent, destination, reassurance) as staging:
        yield staging / path.name
        (staging / path.name).replace(path)


def _scratch_path(parent: Path, purpose: str) -> Path:
    return parent / f"{HIDDEN_PREFIX}{purpose}-{uuid.uuid4().hex[:12]}"
