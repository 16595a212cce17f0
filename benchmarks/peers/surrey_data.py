"""The Surrey study, for the peers. They are given its equilibrium in closed form, which wormfit has to solve for."""

import numpy as np

EXAMINED, POSITIVE = 566, 237
RANGES = {  # the central 95% of each log-normal prior
    "beta_f": (0.0005, 0.07),
    "k_f": (1 / 32, 1 / 12),
    "k_c": (1 / 42, 1 / 21),
    "mu_f": (1 / 60, 1 / 28),
    "mu_c": (1 / 2190, 1 / 480),
    "omega": (1 / 540, 1 / 90),
}
_LOGS = np.log(list(RANGES.values()))
MU, SIGMA = _LOGS.mean(axis=1), np.ptp(_LOGS, axis=1) / 3.919928
CHAINS, TUNE, DRAWS, TARGET_ACCEPT = 4, 1000, 1500, 0.95  # as many draws as wormfit starts with, at its acceptance
