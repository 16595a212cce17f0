"""The SEIR model with 16 ages in NumPyro, with adaptive Diffrax or, given the argument summer2, with that library."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

os.environ["JAX_ENABLE_X64"] = "1"
if "summer2" not in sys.argv:  # the JAX that it needs does not know the flag
    os.environ["XLA_FLAGS"] = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value
from result import finish
from seir_data import CASES, CHAINS, DRAWS, INCUBATION, PEOPLE, START, TUNE, WEEKS, ageing, contacts

AGES = 16
CONTACTS, AGEING = contacts(AGES), ageing(AGES)
RADIUS = np.abs(np.linalg.eigvals(CONTACTS)).max()  # ageing is so slow that the peers may leave it out of R0


def field(_: float, state: tuple, rates: tuple) -> tuple:
    people, (beta, gamma) = state[0], rates
    infected = beta * people[0] * (CONTACTS @ (people[2] / people.sum(axis=0)))
    onsets, recovered, aged = INCUBATION * people[1], gamma * people[2], AGEING * people
    change = jnp.stack([-infected, infected - onsets, onsets - recovered, recovered])
    return change - aged + jnp.roll(aged, 1, axis=1), onsets.sum()


def start(seed: float) -> tuple:
    return jnp.array([PEOPLE, 0.0, seed, 0.0])[:, None] * jnp.ones(AGES) / AGES, jnp.zeros(())


def by_diffrax(beta: float, gamma: float, seed: float) -> jax.Array:
    import diffrax

    options = {
        "saveat": diffrax.SaveAt(ts=7.0 * np.arange(WEEKS + 1)),
        "stepsize_controller": diffrax.PIDController(1e-5, 1e-5),
        "adjoint": diffrax.RecursiveCheckpointAdjoint(checkpoints=64),
        "throw": False,
    }
    term, solver = diffrax.ODETerm(field), diffrax.Tsit5()
    return jnp.diff(
        diffrax.diffeqsolve(term, solver, 0.0, 7.0 * WEEKS, None, start(seed), (beta, gamma), **options).ys[1]
    )


def by_summer2() -> Callable[..., jax.Array]:
    from summer2 import CompartmentalModel, Stratification
    from summer2.parameters import Parameter

    built, bands = CompartmentalModel((0, 7 * WEEKS), list("SEIR"), ["I"]), [str(5 * n) for n in range(AGES)]
    built.set_initial_population({"S": PEOPLE, "I": Parameter("seed")})
    built.add_infection_frequency_flow("infection", Parameter("beta"), "S", "E")
    built.add_transition_flow("onset", INCUBATION, "E", "I")
    built.add_transition_flow("recovery", Parameter("gamma"), "I", "R")
    ages = Stratification("band", bands, list("SEIR"))  # without ageing, which spares it some work
    ages.set_mixing_matrix(jnp.asarray(CONTACTS))
    built.stratify_with(ages)
    built.request_output_for_flow("onsets", "onset")
    run = built.get_runner({"beta": 0.05, "gamma": 0.2, "seed": 20.0}, solver="rk4")._run_func

    def weekly(beta: float, gamma: float, seed: float) -> jax.Array:
        daily = run(parameters={"beta": beta, "gamma": gamma, "seed": seed})["derived_outputs"]["onsets"]
        return daily[1:].reshape(WEEKS, 7).sum(axis=1)

    return weekly


def model(weekly: Callable[..., jax.Array]) -> None:
    r0 = numpyro.sample("R0", dist.LogNormal(0.5, 0.75))
    gamma = numpyro.sample("gamma", dist.LogNormal(np.log(0.2), 0.2))
    seed = numpyro.sample("seed", dist.LogNormal(3.0, 1.0))
    dispersion = numpyro.sample("dispersion", dist.Exponential(2))
    mean = weekly(r0 * gamma / RADIUS, gamma, seed)
    numpyro.sample("cases", dist.NegativeBinomial2(mean, dispersion**-2, validate_args=False), obs=CASES)


def chain(seed: int) -> tuple[dict, int]:
    weekly = by_summer2() if "summer2" in sys.argv else by_diffrax
    kernel = NUTS(lambda: model(weekly), dense_mass=True, init_strategy=init_to_value(values=START))
    mcmc = MCMC(kernel, num_warmup=TUNE, num_samples=DRAWS, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(seed))
    return jax.device_get(mcmc.get_samples()), int(mcmc.get_extra_fields()["diverging"].sum())


if __name__ == "__main__":
    with ProcessPoolExecutor(CHAINS, get_context("spawn")) as pool:
        draws, divergences = zip(*pool.map(chain, range(CHAINS)), strict=True)
    finish({name: np.stack([each[name] for each in draws]) for name in START}, sum(divergences))
