// The Chad study. The solve is split where tethering starts, so that the solver never meets a jump.
functions {
  vector field(real t, vector y, real beta_LC, real beta_CF, real beta_FD, real a, real phase, real move, real shed) {
    real days = 30.4375;
    real s = 1 + a * sin(pi() * t / 6 + phase);
    real emerging = move * y[55];
    vector[55] d;
    d[1] = s * (9e4 * shed * (y[5] / 2 + y[6]) - days / 7 * y[1]);
    d[2] = s * (beta_LC * y[1] * (8e6 - y[2] - y[3]) - days / 15.5 * y[2]) - days / 14 * y[2];
    d[3] = days / 14 * y[2] - s * days / 15.5 * y[3];
    d[4] = s * (beta_CF * y[3] * (1e4 - y[4]) - y[4] / 66) - days / 14 * y[4];
    d[5] = emerging / 2 - (days / 7 + 1.0 / 120) * y[5];
    d[6] = emerging / 2 - (days / 10 + 1.0 / 120) * y[6];
    d[7] = emerging;
    d[8:55] = append_row(s * beta_FD * y[4] * (25062 - sum(y[8:55]) - y[5] - y[6]), move * y[8:54])
              - (move + 1.0 / 120) * y[8:55];
    return d;
  }
}
data {
  int B;
  int A;
  array[B + 1] real before;  // the edges before tethering, and then its start
  array[A] real after;
  array[B + A - 1] int cases;
}
transformed data {
  vector[55] tolerance = rep_vector(1e-6, 55);
}
parameters {
  real<lower=0> R0_averaged;
  real<lower=0> beta_CF;
  real<lower=0> beta_FD;
  real<lower=0, upper=1> a;
  real phase;
  real<lower=0> gamma_D;
  real<lower=0, upper=1> tethering;
  real<lower=0> E_0;
  real<lower=0> dispersion;
}
model {
  real days = 30.4375;
  real move = 48 * gamma_D;
  real through_water = 9e4 * 7 / days * (0.25 / (days / 7 + 1.0 / 120) + 0.5 / (days / 10 + 1.0 / 120))
                       * 8e6 * 15.5 / 29.5 * 15.5 / days;
  real to_dogs = beta_CF * 1e4 / (days / 14 + 1.0 / 66) * beta_FD * 25062 * pow(1 + 1 / (120 * move), -48);
  real beta_LC = R0_averaged / (through_water * to_dogs);
  vector[55] start = append_row(rep_vector(0, 7), rep_vector(E_0 / 48, 48));
  // The adjoint, with Hermite interpolation and Adams's method both ways.
  array[B + 1] vector[55] first = ode_adjoint_tol_ctl(
      field, start, 0, before, 1e-6, tolerance, 1e-5, tolerance, 1e-5, 1e-5, 100000, 150, 1, 1, 1,
      beta_LC, beta_CF, beta_FD, a, phase, move, 1.0);
  array[A] vector[55] second = ode_adjoint_tol_ctl(
      field, first[B + 1], before[B + 1], after, 1e-6, tolerance, 1e-5, tolerance, 1e-5, 1e-5, 100000, 150, 1, 1, 1,
      beta_LC, beta_CF, beta_FD, a, phase, move, 1 - tethering);
  vector[B + A] total = append_row(to_vector(first[1:B, 7]), to_vector(second[:, 7]));
  R0_averaged ~ lognormal(0.5, 0.75);
  beta_CF ~ lognormal(log(1.95e-6), 0.4);
  beta_FD ~ lognormal(log(0.45e-6), 0.77);
  a ~ beta(4, 2);
  phase ~ normal(-pi() / 3, pi() / 3);
  gamma_D ~ lognormal(-log(140) / 2, log(1.4) / 3.919928);
  tethering ~ beta(2, 2);
  E_0 ~ lognormal(log(100), 1.5);
  dispersion ~ exponential(2);
  cases ~ neg_binomial_2(total[2:] - total[:B + A - 1], inv_square(dispersion));
}
