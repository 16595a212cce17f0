"""The Surrey study in NumPyro, with a dense mass matrix and chains in parallel."""

import jax
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS
from result import finish
from surrey_data import CHAINS, DRAWS, EXAMINED, MU, POSITIVE, RANGES, SIGMA, TARGET_ACCEPT, TUNE


def model() -> None:
    p = {name: numpyro.sample(name, dist.LogNormal(*prior)) for name, *prior in zip(RANGES, MU, SIGMA, strict=True)}
    r0 = numpyro.deterministic("R0", 1 + numpyro.sample("excess", dist.LogNormal(0, 2)))
    prevalence = (r0 - 1) / (r0 * (1 + (p["omega"] + p["mu_c"]) / p["k_c"]) + p["beta_f"] / p["mu_f"])
    numpyro.sample("positive", dist.Binomial(EXAMINED, prevalence), obs=POSITIVE)


if __name__ == "__main__":
    numpyro.enable_x64()
    numpyro.set_host_device_count(CHAINS)
    kernel = NUTS(model, dense_mass=True, target_accept_prob=TARGET_ACCEPT)
    mcmc = MCMC(kernel, num_warmup=TUNE, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False)
    mcmc.run(jax.random.key(1))
    finish(mcmc.get_samples(group_by_chain=True), int(mcmc.get_extra_fields()["diverging"].sum()))
