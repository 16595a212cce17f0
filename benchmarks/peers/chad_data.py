"""What the peers share: the survey in months from 2012, and a point near the posterior."""

import csv
from pathlib import Path

import numpy as np

with (Path(__file__).parents[2] / "data" / "chad.csv").open() as _file:
    _ROWS = list(csv.DictReader(_file))
CASES = np.array([int(row["cases"]) for row in _ROWS])
EDGES = np.array([36.0, *((int(row["end"][:4]) - 2012) * 12 + int(row["end"][5:]) for row in _ROWS)])
# Both peers start here, which spares them the search that wormfit has to make.
START = {"R0_averaged": 1.7, "beta_CF": 2e-6, "beta_FD": 1.4e-6, "a": 0.75, "phase": -1.4, "gamma_D": 0.089}
START |= {"tethering": 0.64, "E_0": 100.0, "dispersion": 0.27}
CHAINS, TUNE, DRAWS = 2, 300, 600  # one chain for each core, so that the least time goes to tuning
