"""The Chad study in NumPyro with adaptive Diffrax: a dense mass matrix, and chains in parallel."""

import json
import os
import timeit
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

os.environ["XLA_FLAGS"] = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
os.environ["JAX_ENABLE_X64"] = "1"

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from chad_data import CASES, CHAINS, DRAWS, EDGES, START, TUNE
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.util import log_density
from result import finish

K, DAYS = 48, 30.4375
DOG, FISH, COPEPOD, LARVA = 1 / 120, 1 / 66, DAYS / 15.5, DAYS / 7  # death rates
MOULT, CLEAR, LIGHT, HEAVY = DAYS / 14, DAYS / 14, DAYS / 7 + DOG, DAYS / 10 + DOG


def field(t: float, state: tuple, p: dict) -> tuple:
    (larvae, exposed, copepods, fish, light, heavy, _), chain = state
    s, move = 1 + p["a"] * jnp.sin(jnp.pi * t / 6 + p["phase"]), K * p["gamma_D"]
    emerging = move * chain[-1]
    changes = [
        s * (9e4 * (1 - p["tethering"] * (t >= 98)) * (light / 2 + heavy) - LARVA * larvae),
        s * (p["beta_LC"] * larvae * (8e6 - exposed - copepods) - COPEPOD * exposed) - MOULT * exposed,
        MOULT * exposed - s * COPEPOD * copepods,
        s * (p["beta_CF"] * copepods * (1e4 - fish) - FISH * fish) - CLEAR * fish,
        emerging / 2 - LIGHT * light,
        emerging / 2 - HEAVY * heavy,
        emerging,
    ]
    infected = s * p["beta_FD"] * fish * (25062 - chain.sum() - light - heavy)
    return jnp.stack(changes), jnp.append(infected, move * chain[:-1]) - (move + DOG) * chain


def model() -> None:
    priors = {
        "R0_averaged": dist.LogNormal(0.5, 0.75),
        "beta_CF": dist.LogNormal(np.log(1.95e-6), 0.4),
        "beta_FD": dist.LogNormal(np.log(0.45e-6), 0.77),
        "a": dist.Beta(4, 2),
        "phase": dist.Normal(-np.pi / 3, np.pi / 3),
        "gamma_D": dist.LogNormal(-np.log(140) / 2, np.log(1.4) / 3.919928),
        "tethering": dist.Beta(2, 2),
        "E_0": dist.LogNormal(np.log(100), 1.5),
        "dispersion": dist.Exponential(2),
    }
    p = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
    through_water = 9e4 / LARVA * (0.25 / LIGHT + 0.5 / HEAVY) * 8e6 * MOULT / (MOULT + COPEPOD) / COPEPOD
    to_dogs = p["beta_CF"] * 1e4 / (CLEAR + FISH) * p["beta_FD"] * 25062 * (1 + DOG / K / p["gamma_D"]) ** -K
    control = diffrax.ClipStepSizeController(diffrax.PIDController(1e-5, 1e-5), jump_ts=jnp.array([98.0]))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0.0,
        EDGES[-1],
        None,
        (jnp.zeros(7), jnp.full(K, p["E_0"] / K)),
        p | {"beta_LC": p["R0_averaged"] / (through_water * to_dogs)},
        saveat=diffrax.SaveAt(ts=EDGES),
        stepsize_controller=control,
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=1024),
        throw=False,
    )
    mean = jnp.diff(solution.ys[0][:, -1])
    numpyro.sample("cases", dist.NegativeBinomial2(mean, p["dispersion"] ** -2, validate_args=False), obs=CASES)


def chain(seed: int) -> tuple[dict, int]:
    """Sample one chain. Each needs its own process, as NumPyro's parallel chains fail on this solve."""
    kernel = NUTS(model, dense_mass=True, target_accept_prob=0.9, init_strategy=init_to_value(values=START))
    mcmc = MCMC(kernel, num_warmup=TUNE, num_samples=DRAWS, progress_bar=False)
    mcmc.run(jax.random.key(seed))
    return jax.device_get(mcmc.get_samples()), int(mcmc.get_extra_fields()["diverging"].sum())


if __name__ == "__main__":
    gradient = jax.jit(jax.grad(lambda values: log_density(model, (), {}, values)[0]))
    seconds = min(timeit.repeat(lambda: jax.block_until_ready(gradient(START)), number=1, repeat=30))
    print(json.dumps({"gradient_ms": 1000 * seconds}))
    with ProcessPoolExecutor(CHAINS, get_context("spawn")) as pool:
        draws, divergences = zip(*pool.map(chain, range(CHAINS)), strict=True)
    finish({name: np.stack([each[name] for each in draws]) for name in START}, sum(divergences))
