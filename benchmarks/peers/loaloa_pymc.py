"""The geostatistical model of Loa loa, written directly in PyMC: python loaloa_pymc.py SURVEY.

It has wormfit's priors, is given the prevalence in closed form, and uses PyMC's default sampler for two short chains.
"""

import json
import sys
import time

import numpy as np
import pandas as pd
import pymc as pm
from result import finish
from scipy.spatial.distance import pdist
from threadpoolctl import threadpool_limits


@threadpool_limits.wrap(1)  # with two chains on two cores, more threads only slow each other
def main() -> None:
    survey = pd.read_csv(sys.argv[1])
    north, east = np.radians(survey[["latitude", "longitude"]].to_numpy()).T
    km = 6371 * np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    widest = pdist(km).max()
    with pm.Model() as model:
        intercept = pm.Normal("intercept", 0, 2)
        sd_gp, sd_site = pm.HalfNormal("sd_gp", 1), pm.HalfNormal("sd_site", 1)
        length = pm.LogNormal("range", np.log(widest / 10), np.log(5) / 1.96)
        field = pm.gp.Latent(cov_func=sd_gp**2 * pm.gp.cov.Matern12(3, length)).prior("field", km)
        logit = intercept + field + sd_site * pm.Normal("site", shape=len(survey))
        pm.Binomial("positive", survey["examined"], logit_p=logit, observed=survey["positive"])
        gradient, point = model.compile_dlogp(), model.initial_point()
        started = time.perf_counter()
        for _ in range(100):
            gradient(point)
        print(json.dumps({"gradient_ms": 1000 * (time.perf_counter() - started) / 100}), flush=True)
        trace = pm.sample(300, tune=300, chains=2, cores=2, blas_cores=2, random_seed=1, progressbar=False)
    draws = {name: trace.posterior[name].to_numpy() for name in ("intercept", "sd_gp", "sd_site", "range")}
    finish(draws, int(trace.sample_stats["diverging"].sum()))


if __name__ == "__main__":
    main()
