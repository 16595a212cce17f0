"""What wormfit reads from the process's environment variables, and what it sets there for the libraries it uses."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path


def claim_process() -> None:
    """Set the process up for wormfit alone. Only the command line may do this, as it runs none of the user's code."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our matrices are small, and our own threads fill the cores


def plain_libraries() -> bool:
    """Return whether WORMFIT_PLAIN has switched off our workarounds for the speed of XLA, nutpie and Equinox."""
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
