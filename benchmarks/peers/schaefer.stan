// The state-space Schaefer model of posteriors.py.
data {
  int years;
  vector[years] catches;
  vector[years] cpue;
}
parameters {
  real<lower=0> K;
  real<lower=0> r;
  real ln_q;
  real<lower=0> s2;
  real<lower=0> t2;
  vector[years] ln_P;
}
model {
  vector[years - 1] before = exp(head(ln_P, years - 1));
  vector[years - 1] after = before + r * before .* (1 - before) - head(catches, years - 1) / K;
  K ~ lognormal(5.042905, inv_sqrt(3.7603664));
  r ~ lognormal(-1.38, inv_sqrt(3.845));
  s2 ~ inv_gamma(3.785518, 0.010223);
  t2 ~ inv_gamma(1.708603, 0.008613854);
  ln_P ~ normal(append_row(0, log(fmax(after, 0.001))), sqrt(s2));
  cpue ~ lognormal(ln_q + log(K) + ln_P, sqrt(t2));
}
