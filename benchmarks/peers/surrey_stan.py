"""The Surrey study in Stan, through PyStan."""

import stan
from result import finish
from surrey_data import CHAINS, DRAWS, EXAMINED, MU, POSITIVE, RANGES, SIGMA, TARGET_ACCEPT, TUNE

PROGRAM = """
data {
  int examined;
  int positive;
  vector[6] mu;
  vector[6] sigma;
}
parameters {
  real<lower=0> beta_f, k_f, k_c, mu_f, mu_c, omega;
  real<lower=1> R0;
}
model {
  [beta_f, k_f, k_c, mu_f, mu_c, omega] ~ lognormal(mu, sigma);
  target += lognormal_lpdf(R0 - 1 | 0, 2);
  positive ~ binomial(examined, (R0 - 1) / (R0 * (1 + (omega + mu_c) / k_c) + beta_f / mu_f));
}
"""

if __name__ == "__main__":
    posterior = stan.build(PROGRAM, {"examined": EXAMINED, "positive": POSITIVE, "mu": MU, "sigma": SIGMA}, 1)
    fit = posterior.sample(num_chains=CHAINS, num_warmup=TUNE, num_samples=DRAWS, delta=TARGET_ACCEPT)
    finish({name: fit[name].reshape(DRAWS, CHAINS).T for name in (*RANGES, "R0")}, int(fit["divergent__"].sum()))
