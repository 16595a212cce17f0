"""The bundled studies against the last release, turn and turn about. It needs the project's git history."""

import json
import os
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from measure import WORMFIT, cold, row

LAST_RELEASE = "044c57b"
STUDIES = os.getenv("STUDIES", "italy,surrey,ontario,ontario-seasonal,kirare,chad").split(",")
SEEDS = range(1, 1 + int(os.getenv("SEEDS", "3")))
ROOT = Path(__file__).parent.parent


@contextmanager
def released(commit: str) -> Iterator[Path]:
    """Yield a temporary checkout of a released commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        subprocess.run([WORMFIT[0], "-m", "compileall", "-q", folder, ROOT / "inference"], check=True)
        yield Path(folder)


def main() -> None:
    with released(LAST_RELEASE) as old:
        for study in STUDIES:
            seconds, r0 = {old: [], ROOT: []}, {}
            for seed in SEEDS:
                for tree, times in seconds.items():
                    arguments = ["run", study, "--out", "run", "--seed", str(seed), "--json"]
                    done = cold(["env", f"PYTHONPATH={tree / 'inference'}", *WORMFIT, *arguments])
                    times.append(done.seconds)
                    r0[tree] = next(iter(json.loads(done.output)["R0"].values()))["median"]
            then, now = map(statistics.median, seconds.values())
            figures = f"{now / then:.2f} times as long ({now:.0f} s, {then:.0f} s); R0 {r0[ROOT]:.3f} and {r0[old]:.3f}"
            row(f"`run {study}`, cold, against {LAST_RELEASE}", figures)
