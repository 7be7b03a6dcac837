// The catch-at-age model of posteriors.py.
data {
  int years;
  int ages;
  matrix[years, ages] catches;
  vector[years] effort;
  real M;
}
parameters {
  real log_q;
  real log_popscale;
  sum_to_zero_vector[ages - 1] sel;
  sum_to_zero_vector[years + ages - 1] relpop;
  sum_to_zero_vector[years] devs;
}
model {
  matrix[years, ages] F = (effort .* exp(log_q + devs)) * exp(append_row(sel, sel[ages - 1]))';
  matrix[years, ages] survival = exp(-F - M);
  vector[years + ages - 1] cohorts = exp(log_popscale + relpop);
  matrix[years, ages] numbers;
  numbers[ : , 1] = head(cohorts, years);
  numbers[1, 2 : ] = tail(cohorts, ages - 1)';
  for (age in 2 : ages) {
    numbers[2 : , age] = numbers[ : years - 1, age - 1] .* survival[ : years - 1, age - 1];
  }
  matrix[years, ages] expected = numbers .* F ./ (F + M) .* (1 - survival);
  real misfit = sum(square(expected - catches) ./ (0.01 + expected)) + 0.1 * dot_self(devs);
  target += -48 * log(misfit) - dot_self(relpop) / 8 - 2 * square(log(2 * mean(F)));
}
