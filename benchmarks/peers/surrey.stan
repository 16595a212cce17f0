// The Surrey study, with the settled prevalence in closed form.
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
