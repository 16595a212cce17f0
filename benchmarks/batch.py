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
COMPARED = 100  # the sites on which one worker is held against two
ROUNDS = 3  # of one worker and then two, so that a host whose speed drifts slows both alike
WARM = 6  # by this many sites every worker has compiled


def watch(count: int | None, workers: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of the first `count` sites; and, each second, the time, the sites finished and the total memory."""
    with tempfile.TemporaryDirectory() as folder:
        survey, out, log = Path(folder) / "sites.csv", Path(folder) / "out", []
        pd.read_csv(SITES, nrows=count).to_csv(survey, index=False)
        command = [*WORMFIT, "batch", "onchocerciasis", survey, "--out", out, "--workers", str(workers)]
        started, child = time.perf_counter(), psutil.Popen(command, stdout=subprocess.DEVNULL)
        while child.poll() is None:
            time.sleep(1)
            with suppress(psutil.Error, FileNotFoundError):
                size = sum(process.memory_info().rss for process in [child, *child.children(recursive=True)])
                done = (out / "finished.jsonl").read_bytes().count(b"\n")
                log.append((time.perf_counter() - started, done, size / 1e9))
        return pd.read_csv(out / "sites.csv"), pd.DataFrame(log, columns=["seconds", "sites", "gigabytes"])


def seconds_a_site(workers: int) -> float:
    log = watch(COMPARED, workers)[1]
    first, last = (log[log["sites"] >= count].iloc[0] for count in (WARM, COMPARED))
    return (last["seconds"] - first["seconds"]) / (last["sites"] - first["sites"])


def main() -> None:
    if not SITES.exists():
        row("batch", "skipped: the sites are not here")
        return
    rounds = pd.DataFrame([(seconds_a_site(1), seconds_a_site(2)) for _ in range(ROUNDS)])
    each = ", ".join(f"{ratio:.2f}" for ratio in rounds[0] / rounds[1])
    row("two workers against one, once compiled", f"{rounds[0].sum() / rounds[1].sum():.2f} times as fast ({each})")
    table, log = watch(None, 2)
    row(
        f"{len(table):,} sites on two workers",
        f"{log['seconds'].max() / len(table):.2f} s a site; {table['converged'].sum():,} converged",
    )
    peaks = [log["gigabytes"][log["sites"] <= count].max() for count in (100, 1000)]
    row("peak memory of all processes, by 100 and by 1,000 sites", "{:.2f} and {:.2f} GB".format(*peaks))
