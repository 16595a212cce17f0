"""The Chad fit side by side: the smallest bulk ESS for each second of the whole process, cold.

Peers that are not installed are skipped: pip install -c constraints.txt '.[benchmark]'. A peer that does not finish
within PEER_SECONDS (default 1,200) is reported by its time for each gradient.
"""

import json
import os
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from measure import WORMFIT, Process, cold, row

HERE = Path(__file__).parent
BASELINE = HERE.parent.parent / "shared" / "baseline" / "chad.py"
PEERS = {
    "NumPyro with Diffrax": ("numpyro", HERE / "peers" / "chad_numpyro.py"),
    "Stan": ("stan", HERE / "peers" / "chad_stan.py"),
}


def _report(name: str, process: Process, found: dict[str, Any], ours: float | None) -> float:
    rate = found["min_ess_bulk"] / process.seconds
    figures = (
        f"{process.seconds:.0f} s, {process.gigabytes:.2f} GB, ESS {found['min_ess_bulk']:.0f}, "
        f"{found['divergences']} divergences"
    )
    row(name, f"{figures}: {rate:.2f} a second" + (f"; wormfit gives {ours / rate:.1f} times that" if ours else ""))
    return rate


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        process = cold([*WORMFIT, "run", "chad", "--out", Path(folder) / "run", "--json"])
    summary = json.loads(process.output)
    ours = _report("wormfit", process, summary["diagnostics"], None)
    row(
        "its seasonal R0 of all draws, against sampling",
        "{R0:.0f} s against {sampling:.0f} s".format(**summary["seconds"]),
    )
    limit = float(os.environ.get("PEER_SECONDS", 1200))
    for name, (module, script) in {**PEERS, "The hand-written baseline": ("pymc", BASELINE)}.items():
        if not (script.exists() and find_spec(module)):
            row(name, "skipped: not here")
            continue
        process = cold([sys.executable, "-u", script], None if script == BASELINE else limit)
        found = {
            key: x
            for line in process.output.splitlines()
            if line.startswith("{")
            for key, x in json.loads(line).items()
        }
        if "min_ess_bulk" in found:
            _report(name, process, found, ours)
        elif "gradient_ms" in found:
            row(name, f"stopped unfinished after {process.seconds:.0f} s")
        else:
            row(name, f"failed with exit status {process.status}")
        if "gradient_ms" in found:
            row("its gradient", f"{found['gradient_ms']:.1f} ms")
