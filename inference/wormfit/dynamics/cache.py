"""The folder in which JAX keeps what wormfit has compiled."""

import os
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path


def folder() -> Path | None:
    """None where it cannot be written. Every run then compiles."""
    try:
        path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "wormfit" / "jax"
        path.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    if not os.access(path, os.W_OK):
        return None
    _mend(path)
    return path


@cache
def _mend(path: Path) -> None:
    """Remove entries that a killed run cut short: JAX can neither read nor replace them. Each is looked at once."""
    stamp = path.with_name("jax-checked")
    with suppress(OSError):
        since = stamp.stat().st_mtime if stamp.exists() else 0.0
        stamp.touch()
        for entry in path.glob("*-cache"):
            with suppress(OSError):
                if entry.stat().st_ctime >= since and not _is_whole(entry.read_bytes()):
                    entry.unlink()


def _is_whole(content: bytes) -> bool:
    """JAX compresses with Zstandard where a library for it is installed, and otherwise with zlib."""
    for library in ("zlib", "compression.zstd", "zstandard"):
        with suppress(Exception):  # each has an error of its own
            return bool(import_module(library).decompress(content))
    return False
