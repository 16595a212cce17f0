"""Reading the longest survey that is allowed, against the first release. It needs the project's git history."""

import random
import statistics
import sys
import tempfile
from pathlib import Path

from baseline import RELEASE, ROOT, released
from measure import cold, row

ROWS, SITES = 200_000, 40_000


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, released() as old:
        path, draw = Path(folder) / "survey.csv", random.Random(1).randint
        lines = ["site,population,start,end,age_min,age_max,examined,positive"]
        for number in range(ROWS):
            month, age, examined = f"{draw(1990, 2024)}-{draw(1, 12):02}", 5 * (number // SITES), draw(20, 500)
            dates = f"{month}-01,{month}-{draw(2, 28):02}"
            lines.append(f"village {number % SITES},people,{dates},{age},{age + 4},{examined},{draw(0, examined)}")
        path.write_text("\n".join(lines))
        script = f"import wormfit; print(len(wormfit.check({str(path)!r})))"
        runs = [
            [cold(["env", f"PYTHONPATH={tree / 'inference'}", sys.executable, "-c", script]) for tree in (old, ROOT)]
            for _ in range(3)
        ]
    assert all(int(each.output) == ROWS for pair in runs for each in pair)
    then, now = (statistics.median(each.seconds for each in side) for side in zip(*runs, strict=True))
    before, after = (1000 * max(each.gigabytes for each in side) for side in zip(*runs, strict=True))
    row(
        f"Reading {ROWS:,} rows, against {RELEASE}",
        f"{then / now:.1f} times as fast ({now:.1f} s, {then:.1f} s), in {after:.0f} MB against {before:.0f}",
    )
