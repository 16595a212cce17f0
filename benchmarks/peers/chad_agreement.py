"""Stan's log density and gradient for Chad against wormfit's, at a few points. Both use the same coordinates."""

import json

import numpy as np
from chad_data import START
from chad_stan import DATA
from cmdstan import compiled

from wormfit.bayes.fit import prepare
from wormfit.dynamics.xla import engine
from wormfit.runs import inputs

if __name__ == "__main__":
    problem = inputs.of_study("chad", {}).problem()  # before Stan's program takes that name in this folder
    model, random, differences = compiled("chad.stan"), np.random.default_rng(0), []
    with engine():
        plan = prepare(problem, random)
        plan = plan.with_step(plan.longest_step / 4)

        def coordinates(values: dict[str, float]) -> np.ndarray:
            return plan.density.to_points(
                {x: np.full((1, 1)[: 1 + (x in problem.space.by_site)], values[x]) for x in values}
            )[0]

        order = [np.abs(coordinates(START | {x: 0.9 * START[x]}) - coordinates(START)).argmax() for x in START]
        for _ in range(5):
            values = {name: value * random.uniform(0.95, 1.05) for name, value in START.items()}
            theirs = model.log_prob(values, DATA, sig_figs=15).to_numpy()[0]
            height, slope = plan.log_density()(coordinates(values))
            differences.append([theirs[0] - height, np.abs(theirs[1:] - slope[order]).max() / np.abs(slope).max()])
    heights, slopes = np.transpose(differences)
    print(json.dumps({"log_density": np.ptp(heights), "gradient": slopes.max()}))
