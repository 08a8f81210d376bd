// The model cohort-mortality for TMB, without catches. The first survey's catchability is fixed by a map.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  // One entry for each observation. Positions start at 0.
  DATA_VECTOR(log_index);
  DATA_IVECTOR(year);
  DATA_IVECTOR(cohort);
  DATA_IVECTOR(survey);

  PARAMETER(mortality);
  PARAMETER(log_mortality_sd);
  PARAMETER(log_observation_sd);
  PARAMETER_VECTOR(log_catchability);
  PARAMETER_VECTOR(log_initial_numbers);
  PARAMETER_VECTOR(noise);

  vector<Type> lost(noise.size() + 1);
  lost(0) = 0;
  for (int t = 0; t < noise.size(); t++) lost(t + 1) = lost(t) + mortality + exp(log_mortality_sd) * noise(t);
  Type cost = -dnorm(noise, Type(0), Type(1), true).sum(), sd = exp(log_observation_sd);
  for (int i = 0; i < log_index.size(); i++)
    cost -= dnorm(log_index(i), log_catchability(survey(i)) + log_initial_numbers(cohort(i)) - lost(year(i)), sd, true);
  return cost;
}
