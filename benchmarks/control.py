"""Optimal control beside CasADi with IPOPT, on the same problem: each a whole process, cold."""

import json
import sys
from importlib.util import find_spec
from pathlib import Path

from measure import WORMFIT, cold, row


def main() -> None:
    ours = cold([*WORMFIT, "optimize", "thelaziasis-burden", "--until", "365", "--no-subsets", "--json"])
    cost = json.loads(ours.output)["cost"]
    row("wormfit optimize", f"cost {cost:.2f} in {ours.seconds:.1f} s")
    if not find_spec("casadi"):
        row("CasADi with IPOPT", "skipped: not here")
        return
    theirs = cold([sys.executable, Path(__file__).parent / "peers" / "burden_casadi.py"])
    peer = float(theirs.output.split()[-1])
    ratios = (
        f"wormfit's cost differs by {cost / peer - 1:+.3%}, and it takes {ours.seconds / theirs.seconds:.1f} "
        "times as long"
    )
    row("CasADi with IPOPT", f"cost {peer:.2f} in {theirs.seconds:.1f} s; {ratios}")
