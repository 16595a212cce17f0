"""The Chad study in Stan, through PyStan, whose sampler has a diagonal mass matrix only."""

import json
import timeit
from pathlib import Path

import stan
from chad_data import CASES, CHAINS, DRAWS, EDGES, START, TUNE
from result import finish

if __name__ == "__main__":
    before, after = EDGES[EDGES < 98], EDGES[EDGES > 98]
    data = {"B": len(before), "A": len(after), "before": [*before, 98.0], "after": after, "cases": CASES}
    posterior = stan.build(Path(__file__).with_name("chad.stan").read_text(), data=data, random_seed=1)
    point = posterior.unconstrain_pars(START)

    def fastest(function: object) -> float:
        return min(timeit.repeat(function, number=1, repeat=10))

    # Each call goes through a local server, whose cost is measured on a call that solves nothing.
    seconds = fastest(lambda: posterior.grad_log_prob(point)) - fastest(lambda: posterior.unconstrain_pars(START))
    print(json.dumps({"gradient_ms": 1000 * seconds}))
    fit = posterior.sample(num_chains=CHAINS, num_warmup=TUNE, num_samples=DRAWS, delta=0.9, init=[START] * CHAINS)
    finish({name: fit[name].reshape(DRAWS, CHAINS).T for name in START}, int(fit["divergent__"].sum()))
