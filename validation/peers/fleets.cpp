// The stock model for TMB, with recruits from spawners, fleets with effort, and indices of biomass.
// Recruits are states at every lag, and every year's spawners are at hand.
#include <TMB.hpp>

enum Kind { CATCH, SURVEY, EFFORT, SSB, YIELD, TOTAL };

template <class Type>
Type objective_function<Type>::operator()() {
  // One entry for each observation. Positions start at 0. A fleet with effort has its catch, not its index.
  DATA_VECTOR(log_observed);
  DATA_IVECTOR(year);
  DATA_IVECTOR(age);
  DATA_IVECTOR(fleet);
  // One entry or row for each fleet.
  DATA_IVECTOR(kind);
  DATA_VECTOR(timing);
  DATA_MATRIX(effort);
  DATA_IMATRIX(catchability_key);
  // By year and age.
  DATA_MATRIX(mortality);
  DATA_MATRIX(maturity);
  DATA_MATRIX(stock_weight);
  DATA_MATRIX(catch_weight);
  DATA_SCALAR(before_spawning);
  DATA_INTEGER(lag);
  DATA_INTEGER(is_ricker);

  PARAMETER_VECTOR(log_catchability);
  PARAMETER_VECTOR(log_observation_sd);
  PARAMETER(log_f_sd);
  PARAMETER(atanh_correlation);
  PARAMETER(log_recruit_sd);
  PARAMETER(log_survival_sd);
  PARAMETER(log_per_spawner);
  PARAMETER(log_density);
  PARAMETER_MATRIX(log_n);
  PARAMETER_MATRIX(log_f);

  const int years = log_n.rows(), ages = log_n.cols();
  matrix<Type> own_f(years, ages), z(years, ages), mean_n(years, ages);
  vector<Type> ssb(years), yield(years);
  for (int y = 0; y < years; y++) {
    ssb(y) = yield(y) = 0;
    for (int a = 0; a < ages; a++) {
      Type f = own_f(y, a) = exp(log_f(y, std::min(a, ages - 2)));
      for (int k = 0; k < kind.size(); k++)
        if (kind(k) == EFFORT && catchability_key(k, a) >= 0)
          f += effort(k, y) * exp(log_catchability(catchability_key(k, a)));
      z(y, a) = f + mortality(y, a);
      mean_n(y, a) = exp(log_n(y, a)) * (1 - exp(-z(y, a))) / z(y, a);
      ssb(y) += exp(log_n(y, a) - before_spawning * z(y, a)) * maturity(y, a) * stock_weight(y, a);
      yield(y) += f * mean_n(y, a) * catch_weight(y, a);
    }
  }

  Type cost = 0;
  for (int y = 1; y < years; y++) {
    Type parents = ssb(std::max(y - lag, 0)), crowding = exp(log_density) * parents;
    Type recruits = log_per_spawner + log(parents) - (is_ricker ? crowding : log(1 + crowding));
    cost -= dnorm(log_n(y, 0), recruits, exp(log_recruit_sd), true);
    for (int a = 1; a < ages; a++) {
      Type left = exp(log_n(y - 1, a - 1) - z(y - 1, a - 1));
      if (a == ages - 1) left += exp(log_n(y - 1, a) - z(y - 1, a));
      cost -= dnorm(log_n(y, a), log(left), exp(log_survival_sd), true);
    }
    vector<Type> step = (log_f.row(y) - log_f.row(y - 1)).transpose();
    cost += density::SCALE(density::AR1(tanh(atanh_correlation)), exp(log_f_sd))(step);
  }
  for (int i = 0; i < log_observed.size(); i++) {
    const int y = year(i), a = age(i), k = fleet(i);
    Type expected = kind(k) == SSB ? ssb(y) : kind(k) == YIELD ? yield(y) : Type(0);
    if (kind(k) == CATCH) expected = own_f(y, a) * mean_n(y, a);
    if (kind(k) == EFFORT) expected = effort(k, y) * mean_n(y, a);
    if (kind(k) == SURVEY) expected = exp(log_n(y, a) - timing(k) * z(y, a));
    for (int b = 0; kind(k) == TOTAL && b < ages; b++)
      expected += exp(log_n(y, b) - timing(k) * z(y, b)) * stock_weight(y, b);
    if (kind(k) != CATCH) expected *= exp(log_catchability(catchability_key(k, a)));
    cost -= dnorm(log_observed(i), log(expected), exp(log_observation_sd(k)), true);
  }

  vector<Type> log_ssb = log(ssb);
  ADREPORT(log_ssb);
  return cost;
}
