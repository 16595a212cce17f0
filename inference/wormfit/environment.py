"""What wormfit needs of the process that it runs in."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path


def plain_libraries() -> bool:
    """Whether the user has switched off our workarounds for the speed of XLA and nutpie."""
    return os.environ.get("WORMFIT_PLAIN", "0") not in ("", "0")


def _is_writable(folder: str) -> bool:
    try:
        path = Path(folder).expanduser()
        with tempfile.TemporaryFile(dir=next(each for each in (path, *path.absolute().parents) if each.exists())):
            return True
    except (OSError, RuntimeError):
        return False


def lend_cache_folders() -> None:
    """ArviZ and PyTensor write under the home folder as they are imported. If they cannot, they get a scratch one."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    lacks_cache = not _is_writable(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    lacks_compiledir = "compiledir" not in flags and not _is_writable("~/.pytensor")
    if not (lacks_cache or lacks_compiledir):
        return
    scratch = tempfile.mkdtemp(prefix="wormfit-")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    if lacks_cache:
        os.environ["XDG_CACHE_HOME"] = scratch
    if lacks_compiledir:
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={scratch}".lstrip(",")
