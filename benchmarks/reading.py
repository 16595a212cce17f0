"""Reading the longest survey that is allowed."""

import random
import statistics
import sys
import tempfile
from pathlib import Path

from measure import cold, row

ROWS, SITES = 200_000, 40_000


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path, draw = Path(folder) / "survey.csv", random.Random(1).randint
        lines = ["site,population,start,end,age_min,age_max,examined,positive"]
        for number in range(ROWS):
            month, age, examined = f"{draw(1990, 2024)}-{draw(1, 12):02}", 5 * (number // SITES), draw(20, 500)
            dates = f"{month}-01,{month}-{draw(2, 28):02}"
            lines.append(f"village {number % SITES},people,{dates},{age},{age + 4},{examined},{draw(0, examined)}")
        path.write_text("\n".join(lines))
        script = f"import wormfit; print(len(wormfit.check({str(path)!r})))"
        runs = [cold([sys.executable, "-c", script]) for _ in range(3)]
        plain = cold([sys.executable, "-c", f"import pandas; pandas.read_csv({str(path)!r}, parse_dates=[2, 3])"])
    assert all(int(process.output) == ROWS for process in runs)
    seconds, megabytes = statistics.median(x.seconds for x in runs), 1000 * max(x.gigabytes for x in runs)
    figures = (
        f"{seconds / plain.seconds:.1f} times as long ({seconds:.1f} s, {plain.seconds:.1f} s), in {megabytes:.0f} MB"
    )
    row(f"Reading and checking {ROWS:,} rows, against pandas.read_csv", figures)
