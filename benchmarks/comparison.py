"""Surrey and Chad side by side: the smallest bulk ESS for each second of the whole process, cold.

Peers that are not installed are skipped: pip install -c constraints.txt '.[benchmark]'. Stan also needs CmdStan, in
the folder that CMDSTAN names. A peer that does not finish within PEER_SECONDS (an hour by default) is reported by its
time for each gradient.
"""

import json
import os
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from measure import ROOT, WORMFIT, Process, cold, row

LEAST_ESS = 50  # below this the ESS is itself too rough to give a rate
HERE = Path(__file__).parent / "peers"
PEERS = {
    "surrey": {
        "NumPyro": ("numpyro", HERE / "surrey_numpyro.py"),
        "Stan": ("cmdstanpy", HERE / "surrey_stan.py"),
    },
    "chad": {
        "The hand-written baseline": ("pymc", ROOT.parent / "shared" / "baseline" / "chad.py"),
        "NumPyro with Diffrax": ("numpyro", HERE / "chad_numpyro.py"),
        "Stan": ("cmdstanpy", HERE / "chad_stan.py"),
    },
}


def report_rate(name: str, process: Process, result: dict[str, Any], ours: float | None) -> float:
    """Print one tool's row, and return its effective draws per second."""
    rate = result["min_ess_bulk"] / process.seconds
    figures = (
        f"{process.seconds:.0f} s, {process.gigabytes:.2f} GB, ESS {result['min_ess_bulk']:.0f}, "
        f"{result['divergences']} divergences"
    )
    if result["min_ess_bulk"] < LEAST_ESS:
        row(name, f"{figures}: did not converge")
        return rate
    row(name, f"{figures}: {rate:.2f} a second" + (f"; wormfit gives {ours / rate:.2f} times that" if ours else ""))
    return rate


def _wormfit(study: str) -> float:
    """Time wormfit on a bundled study, and return its effective draws per second."""
    process = cold([*WORMFIT, "run", study, "--out", "run", "--json"])
    summary = json.loads(process.output)
    rate = report_rate(f"{study}: wormfit", process, summary["diagnostics"], None)
    row("its sampling", f"{summary['seconds']['sampling']:.0f} s")
    return rate


def time_peer(name: str, arguments: Sequence[Path], ours: float) -> None:
    """Time another tool's script, and print its rows beside wormfit's rate, `ours`."""
    process = cold([sys.executable, "-u", *arguments], float(os.environ.get("PEER_SECONDS", 3600)))
    result: dict[str, Any] = {}
    for line in process.output.splitlines():
        if line.startswith("{"):
            result |= json.loads(line)
    if "min_ess_bulk" in result:
        report_rate(name, process, result, ours)
    elif "gradient_ms" in result:
        row(name, f"stopped unfinished after {process.seconds:.0f} s")
    else:
        row(name, f"failed with exit status {process.status}")
    if "gradient_ms" in result:
        row("its gradient", f"{result['gradient_ms']:.1f} ms")
    for key, median in result.get("medians", {}).items():
        if key.startswith("R0"):
            row(f"its median of {key}", f"{median:.2f}")


def main() -> None:
    for study, peers in PEERS.items():
        ours = _wormfit(study)
        for name, (module, script) in peers.items():
            if script.exists() and find_spec(module):
                time_peer(f"{study}: {name}", [script], ours)
            else:
                row(f"{study}: {name}", "skipped: not here")
    if find_spec("cmdstanpy"):
        apart = json.loads(cold([sys.executable, HERE / "chad_agreement.py"]).output.splitlines()[-1])
        row("Stan's log density of Chad against ours", f"within {apart['log_density']:.2g}, but for a constant")
        row("Its gradient", f"within {apart['gradient']:.2g} of the largest entry")
