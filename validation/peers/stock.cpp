// The stock model for TMB: random-walk recruits, F steps correlated by distance, scaled catches.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  // One entry for each observation. Indices start at 0, fleet 0 is the catch, and key -1 means none.
  DATA_VECTOR(log_observed);
  DATA_IVECTOR(year);
  DATA_IVECTOR(age);
  DATA_IVECTOR(fleet);
  DATA_IVECTOR(catchability_key);
  DATA_IVECTOR(observation_sd_key);
  DATA_IVECTOR(scale_key);
  DATA_VECTOR(timing);
  // One entry, or one row, for each age.
  DATA_IVECTOR(f_sd_key);
  DATA_IVECTOR(number_sd_key);
  DATA_VECTOR(fbar_weight);
  DATA_MATRIX(mortality);
  DATA_MATRIX(spawning_weight);

  PARAMETER_VECTOR(log_catchability);
  PARAMETER_VECTOR(log_f_sd);
  PARAMETER_VECTOR(log_number_sd);
  PARAMETER_VECTOR(log_observation_sd);
  PARAMETER(atanh_correlation);
  PARAMETER_VECTOR(log_scale);
  PARAMETER_MATRIX(log_n);
  PARAMETER_MATRIX(log_f);

  const int ages = log_n.rows(), years = log_n.cols();
  matrix<Type> f = log_f.array().exp().matrix();
  matrix<Type> z = f + mortality;
  Type rho = tanh(atanh_correlation), cost = 0;

  for (int y = 1; y < years; y++) {
    Type last_step = 0;
    for (int a = 0; a < ages; a++) {
      Type expected = a == 0 ? log_n(0, y - 1) : log_n(a - 1, y - 1) - z(a - 1, y - 1);
      if (a == ages - 1) expected = log(exp(expected) + exp(log_n(a, y - 1) - z(a, y - 1)));
      cost -= dnorm(log_n(a, y), expected, exp(log_number_sd(number_sd_key(a))), true);
      // Each age's step given the one before, which keeps the Hessian sparser than a full matrix would.
      Type sd = exp(log_f_sd(f_sd_key(a))), step = log_f(a, y) - log_f(a, y - 1);
      cost -= dnorm(step, sd * rho * last_step, a == 0 ? sd : sd * sqrt(1 - rho * rho), true);
      last_step = step / sd;
    }
  }
  for (int i = 0; i < log_observed.size(); i++) {
    const int a = age(i), y = year(i);
    Type expected = log_n(a, y);
    if (fleet(i) == 0) expected += log_f(a, y) + log((1 - exp(-z(a, y))) / z(a, y));
    if (fleet(i) > 0) expected += log_catchability(catchability_key(i)) - z(a, y) * timing(fleet(i));
    if (scale_key(i) >= 0) expected -= log_scale(scale_key(i));
    cost -= dnorm(log_observed(i), expected, exp(log_observation_sd(observation_sd_key(i))), true);
  }

  vector<Type> log_ssb(years), log_fbar(years);
  for (int y = 0; y < years; y++) {
    log_ssb(y) = log((log_n.col(y).array().exp() * spawning_weight.col(y).array()).sum());
    log_fbar(y) = log((f.col(y).array() * fbar_weight).sum());
  }
  ADREPORT(log_ssb);
  ADREPORT(log_fbar);
  return cost;
}
