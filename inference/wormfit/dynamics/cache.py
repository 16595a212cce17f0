"""The folder in which JAX keeps the programs that wormfit has compiled, so that a later run need not compile them."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path


def folder() -> Path | None:
    """Return the cache's folder, created if need be, or None if it cannot be written. Every run then compiles."""
    try:
        path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "wormfit" / "jax"
        path.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    if not os.access(path, os.W_OK):
        return None
    _remove_damaged_entries(path)
    return path


@cache
def _remove_damaged_entries(path: Path) -> None:
    """Remove the entries that a killed run cut short, which JAX can neither read nor replace.

    A stamp file records the last check, so that each entry is examined only once.
    """
    stamp = path.with_name("jax-checked")
    with suppress(OSError, ImportError):  # the check is skipped if a later JAX moves this private function
        from jax._src.compilation_cache import decompress_executable

        last_checked = stamp.stat().st_mtime if stamp.exists() else 0.0
        stamp.touch()
        for entry in path.glob("*-cache"):
            with suppress(OSError):
                if entry.stat().st_ctime >= last_checked and not _is_readable(
                    entry.read_bytes(), decompress_executable
                ):
                    entry.unlink()


def _is_readable(entry: bytes, decompress: Callable[[bytes], bytes]) -> bool:
    try:
        return bool(decompress(entry))
    except Exception:  # JAX chooses among three compression libraries, and each has an error type of its own
        return False
