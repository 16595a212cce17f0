"""Batches of the Ethiopian sites, where that file is beside the checkout: time for each site, speed-up and memory."""

import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil

from measure import WORMFIT, row

SITES = Path(__file__).parents[2] / "shared" / "data" / "validation" / "ethiopia-sites.csv"


def watch(survey: Path, workers: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table; and, each second, the time, the sites finished and the memory of all the processes."""
    with tempfile.TemporaryDirectory() as folder:
        out, log, started = Path(folder) / "out", [], time.perf_counter()
        command = [*WORMFIT, "batch", "onchocerciasis", survey, "--out", out, "--workers", str(workers)]
        child = psutil.Popen(command, stdout=subprocess.DEVNULL)
        while child.poll() is None:
            time.sleep(1)
            with suppress(psutil.Error, FileNotFoundError):
                size = sum(process.memory_info().rss for process in [child, *child.children(recursive=True)])
                log.append(
                    (time.perf_counter() - started, len((out / "finished.jsonl").read_bytes().splitlines()), size / 1e9)
                )
        return pd.read_csv(out / "sites.csv"), pd.DataFrame(log, columns=["seconds", "sites", "gigabytes"])


def main() -> None:
    if not SITES.exists():
        row("batch", "skipped: the sites are not here")
        return
    with tempfile.TemporaryDirectory() as folder:
        pd.read_csv(SITES).head(60).to_csv(first := Path(folder) / "first.csv", index=False)
        alone = watch(first, 1)[1]
    table, both = watch(SITES, 2)
    row(
        f"{len(table):,} sites on two workers",
        f"{both['seconds'].max() / len(table):.2f} s a site; {table['converged'].sum():,} converged",
    )

    def pace(log: pd.DataFrame) -> float:
        """Sites a second from the 6th to the 60th, once compiled."""
        first, last = (log[log["sites"] >= count].iloc[0] for count in (6, 60))
        return (last["sites"] - first["sites"]) / (last["seconds"] - first["seconds"])

    row("two workers against one, on the same sites", f"{pace(both) / pace(alone):.2f} times as fast")
    peaks = [both["gigabytes"][both["sites"] <= count].max() for count in (100, 1000)]
    row("peak memory of all processes, by 100 and by 1,000 sites", "{:.2f} and {:.2f} GB".format(*peaks))
