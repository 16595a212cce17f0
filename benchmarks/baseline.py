"""The first study against the first release, turn and turn about. It needs the project's git history."""

import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from measure import WORMFIT, cold, row

RELEASE = "344e598"
ROOT = Path(__file__).parent.parent


@contextmanager
def released() -> Iterator[Path]:
    """A checkout of the release."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        subprocess.run([WORMFIT[0], "-m", "compileall", "-q", folder, ROOT / "inference"], check=True)
        yield Path(folder)


def main() -> None:
    with released() as old:
        seconds: dict[Path, list[float]] = {old: [], ROOT: []}
        for seed in range(1, 6):
            for tree, times in seconds.items():
                arguments = ["run", "italy", "--out", "run", "--seed", str(seed)]
                times.append(cold(["env", f"PYTHONPATH={tree / 'inference'}", *WORMFIT, *arguments]).seconds)
    then, now = map(statistics.median, seconds.values())
    row(f"`wormfit run italy`, cold, against {RELEASE}", f"{now / then:.2f} times as long ({now:.1f} s, {then:.1f} s)")
