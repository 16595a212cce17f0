"""The herd of benchmarks/stochastic.py, by GillesPy2's direct method in C++, on one core."""

import json
import os
import sys
import time
from pathlib import Path

import gillespy2
import numpy as np

if __name__ == "__main__":
    os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)  # it builds with SCons
    model = gillespy2.Model(name="herd")
    model.add_species([gillespy2.Species(name=x, initial_value=n) for x, n in (("S", 60), ("I", 40))])
    for name, source, target, rate in (("infection", "S", "I", "0.3 * S * I / 100.0"), ("cure", "I", "S", "I / 6.0")):
        model.add_reaction(gillespy2.Reaction(name, {source: 1}, {target: 1}, propensity_function=rate))
    model.timespan(np.array([0.0, float(sys.argv[1])]))
    solver, started = gillespy2.SSACSolver(model=model), time.perf_counter()
    runs = solver.run(number_of_trajectories=int(sys.argv[2]), seed=1)
    print(json.dumps({"seconds": time.perf_counter() - started, "mean": np.mean([run["I"][-1] for run in runs])}))
