"""Stochastic runs, against GillesPy2. Each is timed once compiled, and as a whole process."""

import json
import sys
from importlib.util import find_spec
from pathlib import Path

from measure import cold, row

HERD = """
time_unit = "month"
flows = [{ from = "S", to = "I", rate = "0.3 * S * I / 100" }, { from = "I", to = "S", rate = "I / 6" }]
populations.cattle = { role = "host", compartments = ["S", "I"], infected = ["I"] }
initial = { S = 60, I = 40 }
"""
OURS = f"""
import json, pathlib, sys, time, wormfit
pathlib.Path("herd.toml").write_text({HERD!r})
model, until, runs = sys.argv[1], float(sys.argv[2]), int(sys.argv[3])
wormfit.simulate_stochastic(model, until / 1000, runs=2)
started = time.perf_counter()
last = wormfit.simulate_stochastic(model, until, runs=runs, every=until).query("t > 0")
print(json.dumps({{"seconds": time.perf_counter() - started, "mean": last[sys.argv[4]].mean()}}))
"""
CASES = {
    "Exact events in a herd of 100": ("herd.toml", "1000", "4096", "I"),
    "Leaps in `thelaziasis`": ("thelaziasis", "3650", "2048", "I_c"),
}


def timed(command: list) -> dict[str, float]:
    done = cold(command)
    return json.loads(done.output.splitlines()[-1]) | {"whole": done.seconds}


def against(name: str, ours: dict[str, float], theirs: dict[str, float]) -> None:
    speed = (
        f"{theirs['seconds'] / ours['seconds']:.1f} times as fast ({ours['seconds']:.1f} s, {theirs['seconds']:.1f} s)"
    )
    whole = f"cold, {ours['whole']:.0f} s and {theirs['whole']:.0f} s"
    row(name, f"{speed}; {whole}; means {ours['mean']:.1f} and {theirs['mean']:.1f}")


def main() -> None:
    for name, arguments in CASES.items():
        ours = timed([sys.executable, "-c", OURS, *arguments])
        row(name, f"{ours['seconds']:.1f} s; cold, {ours['whole']:.0f} s; mean {ours['mean']:.1f}")
        if arguments[0] == "herd.toml" and find_spec("gillespy2"):
            script = Path(__file__).parent / "peers" / "herd_gillespy2.py"
            against(f"{name}, against GillesPy2", ours, timed([sys.executable, script, *arguments[1:3]]))
