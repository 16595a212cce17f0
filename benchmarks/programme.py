"""Districts with their own histories, a model by age and four scenarios, from surveys to a plan.

DISTRICTS says how many; the largest number is held against the smallest for memory and time.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from measure import WORMFIT, cold, row

COUNTS = [int(count) for count in os.getenv("DISTRICTS", "200,2000").split(",")]
STUDY = """
model = "model.toml"
surveys = ["survey.csv"]
history = "rounds.csv"
outlook = { until = 2035, goal = 0.02, among = { age = "5-14" }, discount = 0.03 }

[scenarios]
schools.rounds = [{ every = 1, who = { age = "5-14" } }]
schools_twice.rounds = [{ every = 0.5, who = { age = "5-14" } }]
community.rounds = [{ every = 1, who = {} }]
surveyed = { rounds = [{ every = 1, who = {} }], stop = { examined = 500, positive = 5, cost = 3000, every = 3 } }
"""
MODEL = """
time_unit = "year"
strata.age = { breaks = [0, 5, 15], mortality = 0.04 }
flows = [
    { to = "M", rate = "exposure * beta * sum(share(age) * exposure * M * nb_crowding(M, 0.4, 0.93)) / 2", infection = true },
    { from = "M", rate = "M / 2" },
]
initial = { M = 5 }
fit = { scale = "beta" }
parameters = { beta = 3, coverage = 0.75, exposure = { by = "age", value = [0.5, 1, 0.7] } }
events.treatment = { reach = "coverage", cost = "0.5 * coverage * hosts", moves = [{ from = "M", share = "0.9 * coverage" }] }

[populations.people]
role = "host"
compartments = ["M"]
infected = ["M"]
strata = ["age"]
means = true
size = 100000
prevalence = "nb_prevalence(M, 0.4)"
"""  # noqa: E501


def study(folder: Path, count: int) -> Path:
    """Write a study of this many districts into a folder, and return its path."""
    random, surveys, rounds = np.random.default_rng(0), [], []
    for site in range(count):
        first = random.uniform(0.3, 0.7)
        surveys += [
            (site, year, 5, 14, 200, random.binomial(200, x)) for year, x in ((2018, first), (2023, first**1.8))
        ]
        years = np.sort(random.choice(range(2019, 2023), random.integers(2, 5), replace=False))
        rounds += [(site, year, round(random.uniform(0.5, 0.9), 2), 5, 14) for year in years]
    columns = ["site", "year", "age_min", "age_max", "examined", "positive"]
    pd.DataFrame(surveys, columns=columns).to_csv(folder / "survey.csv", index=False)
    columns = ["site", "year", "coverage", "age_min", "age_max"]
    pd.DataFrame(rounds, columns=columns).to_csv(folder / "rounds.csv", index=False)
    (folder / "model.toml").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


def main() -> None:
    kirare = cold([*WORMFIT, "run", "kirare", "--out", "run"]).seconds
    for count in COUNTS:
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder) / "out"
            done = cold([*WORMFIT, "batch", study(Path(folder), count), "--out", out, "--workers", "2"])
            size = sum(path.stat().st_size for path in out.rglob("*")) / count / 1000
        figures = f"{done.seconds / kirare:.1f} times ({done.seconds:.0f} s, {kirare:.0f} s; status {done.status})"
        row(f"{count:,} districts, against `run kirare`", f"{figures}; {done.gigabytes:.2f} GB; {size:.0f} kB each")
