"""The Chad study in Stan, with a dense mass matrix."""

import json
import re
from pathlib import Path

from chad_data import CASES, CHAINS, DRAWS, EDGES, START, TUNE
from cmdstan import compiled, report

BEFORE, AFTER = EDGES[EDGES < 98], EDGES[EDGES > 98]
DATA = {"B": len(BEFORE), "A": len(AFTER), "before": [*BEFORE, 98.0], "after": AFTER, "cases": CASES}

if __name__ == "__main__":
    model, common = compiled("chad.stan"), {"seed": 1, "inits": START, "show_progress": False}

    # Stan times a gradient as it starts, so one short step is enough to learn that.
    one_step = {"chains": 1, "iter_warmup": 0, "iter_sampling": 1, "adapt_engaged": False, "max_treedepth": 1}
    model.sample(DATA, output_dir="probe", **one_step, **common)
    (log,) = Path("probe").glob("*stdout*")
    (seconds,) = re.findall(r"Gradient evaluation took (\S+)", log.read_text())
    print(json.dumps({"gradient_ms": 1000 * float(seconds)}))

    fit = model.sample(
        DATA, chains=CHAINS, iter_warmup=TUNE, iter_sampling=DRAWS, metric="dense_e", adapt_delta=0.9, **common
    )
    report(fit, START)
