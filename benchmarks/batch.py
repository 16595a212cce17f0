"""The Ethiopian sites, where that file is beside the checkout: reweighting against NUTS, and memory.

MANY_SITES says how many sites to watch memory over, by repeating those.
"""

import os
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from measure import WORMFIT, cold, row

SITES = Path(__file__).parents[2] / "shared" / "data" / "validation" / "ethiopia-sites.csv"
COMPARED = 100


def _timed(method: str, sites: pd.DataFrame) -> tuple[float, pd.DataFrame]:
    with tempfile.TemporaryDirectory() as folder:
        sites.to_csv(survey := Path(folder) / "sites.csv", index=False)
        arguments = ["batch", "onchocerciasis", survey, "--out", Path(folder) / "out", "--workers", "2"]
        process = cold([*WORMFIT, *arguments, "--method", method])
        return process.seconds, pd.read_csv(Path(folder) / "out" / "sites.csv")


def _memory(sites: pd.DataFrame, count: int) -> pd.DataFrame:
    """Run a batch, and record every other second how many sites are finished and the memory of all its processes."""
    with tempfile.TemporaryDirectory() as folder:
        survey, out, log = Path(folder) / "sites.csv", Path(folder) / "out", []
        sites.iloc[np.arange(count) % len(sites)].assign(site=range(count)).to_csv(survey, index=False)
        command = [*WORMFIT, "batch", "onchocerciasis", survey, "--out", out, "--workers", "2"]
        child = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while child.poll() is None:
            time.sleep(2)
            with suppress(psutil.Error, FileNotFoundError):
                size = sum(process.memory_info().rss for process in [child, *child.children(recursive=True)])
                log.append(((out / "finished.jsonl").read_bytes().count(b"\n"), size / 1e9))
        return pd.DataFrame(log, columns=["sites", "gigabytes"])


def main() -> None:
    if not SITES.exists():
        row("batch", "skipped: the sites are not here")
        return
    sites = pd.read_csv(SITES).drop(columns="method")
    then, sampled = _timed("nuts", sites[:COMPARED])
    now, table = _timed("auto", sites)
    row(
        f"{len(sites):,} sites, against NUTS on {COMPARED}",
        f"{now / then:.2f} times as long ({now:.0f} s, {then:.0f} s)",
    )
    row("Converged, and reweighted", f"{table['converged'].sum():,} and {(table['method'] == 'reweighting').sum():,}")
    apart = (table["R0_median"][:COMPARED] / sampled["R0_median"] - 1).abs()
    row("Medians against NUTS", f"{apart.median():.1%} apart, and at most {apart.max():.1%}")
    log = _memory(sites, many := int(os.environ.get("MANY_SITES", 50_000)))
    peaks = [log["gigabytes"][log["sites"] <= count].max() for count in (1000, many)]
    row(f"Peak memory of all processes, by 1,000 and by {many:,} sites", "{:.2f} and {:.2f} GB".format(*peaks))
