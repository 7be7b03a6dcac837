// The spatial model of the south-coast case (Variant 1, 143 parameters) for TMB. Everything that depends on
// fixed values alone arrives as data, and lengths are summed over before the year loop.
#include <TMB.hpp>

template <class Type>
Type ceiling(Type value, double most, Type &cost) {
  Type excess = CppAD::CondExpGt(value, Type(most), (value - most) / 0.05, Type(0));
  Type size = log(1 + excess);
  cost += size * size * size;
  return value - 0.05 * (excess - tanh(excess));
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(catches);      // year, area
  DATA_MATRIX(cpue);         // year, area; 0 where missing
  DATA_ARRAY(proportions);   // year, group, area; 0 where unsampled
  DATA_IARRAY(group);        // length, sex, area
  DATA_IVECTOR(groups);      // area
  DATA_ARRAY(mean_size);     // age, sex, area
  DATA_ARRAY(catch_weight);  // age, sex, area
  DATA_ARRAY(spawning);      // age, sex, area
  DATA_VECTOR(edges);
  DATA_VECTOR(middles);
  DATA_SCALAR(M);
  DATA_SCALAR(sigma_R);
  DATA_SCALAR(sigma_split);
  DATA_INTEGER(status);
  PARAMETER(ln_K);
  PARAMETER(h);
  PARAMETER_MATRIX(l50);
  PARAMETER_MATRIX(width);
  PARAMETER_VECTOR(female);
  PARAMETER(length_cv);
  PARAMETER_VECTOR(ln_share);  // All but the last area's.
  PARAMETER_VECTOR(deviations);
  PARAMETER_MATRIX(split);

  int Y = catches.rows(), A = catches.cols(), G = mean_size.dim[0], L = middles.size();
  Type K = exp(ln_K), survival = exp(-M), cost = 0;

  // Selected shares by age and length group, and their sums, which are selectivity at age.
  array<Type> seen(proportions.dim[1], G, 2, A), at_age(G, 2, A);
  seen.setZero();
  at_age.setZero();
  vector<Type> peak(A);
  for (int a = 0; a < A; a++) {
    peak(a) = 0;
    for (int s = 0; s < 2; s++) {
      vector<Type> at_length = (s ? female(a) : Type(1)) / (1 + exp(-log(19.0) * (middles - l50(a, s)) / width(a, s)));
      for (int g = 0; g < G; g++) {
        Type below = -0.5, spread = length_cv * mean_size(g, s, a);
        for (int l = 0; l < L; l++) {
          Type next = 0.5;
          if (l < L - 1) {
            Type gap = edges(l + 1) - mean_size(g, s, a), size = fabs(gap) / spread;
            size = CppAD::CondExpLt(size, Type(3.1), size, Type(3.1));
            size = CppAD::CondExpGt(size, Type(2.9), 3 - (3.1 - size) * (3.1 - size) / 0.4, size);
            next = (asDouble(gap) < 0 ? -1.0 : 1.0) * (pnorm(size) - 0.5) / erf(3 / sqrt(2.0));
          }
          Type share = (next - below) * at_length(l);
          seen(group(l, s, a), g, s, a) += share;
          at_age(g, s, a) += share;
          below = next;
        }
        peak(a) = CppAD::CondExpGt(at_age(g, s, a), peak(a), at_age(g, s, a), peak(a));
      }
    }
  }

  vector<Type> logs(A);
  logs << ln_share, Type(0);
  vector<Type> base = exp(logs) / exp(logs).sum();
  array<Type> N(G, 2, A);
  Type per_recruit = 0;
  for (int a = 0; a < A; a++)
    for (int s = 0; s < 2; s++)
      for (int g = 0; g < G; g++) {
        N(g, s, a) = base(a) * exp(-M * Type(g)) / (g == G - 1 ? 1 - survival : Type(1));
        per_recruit += N(g, s, a) * spawning(g, s, a);
      }
  Type R0 = K / per_recruit;
  N *= R0;

  matrix<Type> exploitable(Y, A), F(Y, A);
  vector<Type> biomass(Y), recruits(Y), squares(A), count(A), constant(A);
  squares.setZero();
  count.setZero();
  constant.setZero();
  for (int y = 0; y < Y; y++) {
    biomass(y) = 0;
    for (int a = 0; a < A; a++)
      for (int g = 1; g < G; g++)
        if (asDouble(spawning(g, 1, a)) > 0) biomass(y) += N(g, 1, a) * spawning(g, 1, a);
    Type depletion = biomass(y) / K;
    recruits(y) = R0 * 4 * h * depletion / (1 - h + (5 * h - 1) * depletion);
    if (y > 0 && y <= deviations.size()) recruits(y) *= exp(deviations(y - 1));
    vector<Type> shares = base;
    if (y < split.rows()) {
      shares = exp(logs + vector<Type>(split.row(y)));
      shares /= shares.sum();
    }
    for (int a = 0; a < A; a++) {
      N(0, 0, a) = N(0, 1, a) = recruits(y) * shares(a);
      exploitable(y, a) = 0;
      for (int s = 0; s < 2; s++)
        for (int g = 0; g < G; g++) exploitable(y, a) += N(g, s, a) * (at_age(g, s, a) * catch_weight(g, s, a));
      F(y, a) = ceiling(catches(y, a) / exploitable(y, a), 0.75, cost);
      ceiling(F(y, a) * peak(a), 0.9, cost);

      double sampled = 0;
      for (int k = 0; k < groups(a); k++) sampled += asDouble(proportions(y, k, a));
      if (sampled > 0) {
        vector<Type> predicted(groups(a));
        predicted.setZero();
        for (int s = 0; s < 2; s++)
          for (int g = 0; g < G; g++)
            for (int k = group(0, s, a); k <= group(L - 1, s, a); k++) predicted(k) += N(g, s, a) * seen(k, g, s, a);
        predicted = (predicted / predicted.sum() + 1e-10) / (1 + 1e-10 * groups(a));
        for (int k = 0; k < groups(a); k++) {
          Type observed = proportions(y, k, a);
          if (asDouble(observed) == 0) continue;
          Type error = log(observed / predicted(k));
          squares(a) += observed * error * error;
          count(a) += 1;
          constant(a) -= log(observed) / 2;
        }
      }
      // The cap on each age's harvest is left out: the penalty above keeps it idle at any accepted fit.
      for (int s = 0; s < 2; s++) {
        Type oldest = N(G - 1, s, a) * survival * (1 - F(y, a) * at_age(G - 1, s, a));
        for (int g = G - 1; g > 0; g--) N(g, s, a) = N(g - 1, s, a) * survival * (1 - F(y, a) * at_age(g - 1, s, a));
        N(G - 1, s, a) += oldest;
      }
    }
  }

  Type total = cost + (constant + count * (log(squares / count) + 1) / 2).sum();
  for (int a = 0; a < A; a++) {
    Type n = 0, sum = 0, sum_of_squares = 0;
    for (int y = 0; y < Y; y++) {
      if (asDouble(cpue(y, a)) == 0) continue;
      Type error = log(cpue(y, a) / exploitable(y, a));
      n += 1;
      sum += error;
      sum_of_squares += error * error;
    }
    total += n * (log(sum_of_squares / n - sum * sum / n / n) + 1) / 2;
  }
  total += (deviations * deviations).sum() / (2 * sigma_R * sigma_R);
  total += split.squaredNorm() / (2 * sigma_split * sigma_split);
  total -= dnorm(h, Type(0.95), Type(0.2), true) - log(pnorm(Type(0.25)));

  Type depletion = biomass(status) / K;
  ADREPORT(K);
  ADREPORT(depletion);
  ADREPORT(biomass);
  ADREPORT(recruits);
  ADREPORT(exploitable);
  ADREPORT(F);
  return total;
}
