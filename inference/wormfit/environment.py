"""What wormfit reads from the process's environment variables, and what it sets there for the libraries it uses."""

import atexit
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

# The libraries that a fit imports, in order, each with an optional package that it would load and wormfit never asks it
# to use. ArviZ even compiles a function with Numba as it is imported.
_UNUSED_EXTRAS = {"arviz": "numba", "nutpie": "numba", "pymc": "zarr"}
_is_claimed = False


def claim_process() -> None:
    """Set the process up for wormfit alone. Only the command line may do this, as it runs none of the user's code."""
    global _is_claimed
    _is_claimed = True
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our matrices are small, and our own threads fill the cores


def import_sampling_libraries() -> None:
    """Import ArviZ, nutpie and PyMC without their slow optional packages, if the process is wormfit's alone.

    Call this before any thread starts that might import one of those packages.
    """
    if not _is_claimed or plain_libraries():
        return
    lend_cache_folders()
    for library, extra in _UNUSED_EXTRAS.items():
        with _as_if_not_installed(extra):
            import_module(library)


@contextmanager
def _as_if_not_installed(package: str) -> Iterator[None]:
    """Make importing a package raise ImportError inside this block, unless it has been imported already."""
    if package in sys.modules:
        yield
        return
    sys.modules[package] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules[package]


def plain_libraries() -> bool:
    """Return whether WORMFIT_PLAIN has switched off our workarounds for the speed of XLA, nutpie and imports."""
    return os.environ.get("WORMFIT_PLAIN", "0") not in ("", "0")


def _is_writable(folder: str) -> bool:
    """Return whether a file can be made in a folder or, if that does not exist yet, in its nearest ancestor."""
    try:
        path = Path(folder).expanduser()
        existing = next(candidate for candidate in (path, *path.absolute().parents) if candidate.exists())
        with tempfile.TemporaryFile(dir=existing):
            return True
    except (OSError, RuntimeError):  # `expanduser` raises RuntimeError if there is no home folder
        return False


def lend_cache_folders() -> None:
    """Point ArviZ and PyTensor to a temporary folder if they cannot write under the home folder.

    Both write there as they are imported, so this must be called first.
    """
    pytensor_flags = os.environ.get("PYTENSOR_FLAGS", "")
    lacks_cache = not _is_writable(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    lacks_compiledir = "compiledir" not in pytensor_flags and not _is_writable("~/.pytensor")
    if not (lacks_cache or lacks_compiledir):
        return
    scratch = tempfile.mkdtemp(prefix="wormfit-")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    if lacks_cache:
        os.environ["XDG_CACHE_HOME"] = scratch
    if lacks_compiledir:
        os.environ["PYTENSOR_FLAGS"] = f"{pytensor_flags},base_compiledir={scratch}".lstrip(",")
