// A ring of states. Each is pulled by its neighbour, and is counted.
#include <TMB.hpp>

template <class Type> Type objective_function<Type>::operator()() {
  DATA_MATRIX(counts);  // by step and state
  PARAMETER(pull);
  PARAMETER(log_sd);
  PARAMETER_MATRIX(x);
  int n = x.cols();
  Type loglik = 0, sd = exp(log_sd);
  for (int t = 0; t < x.rows(); t++) {
    for (int i = 0; i < n; i++) {
      if (t == 0) loglik += dnorm(x(t, i), Type(0), Type(0.1), true);
      else loglik += dnorm(x(t, i), 0.7 * x(t - 1, i) + pull * tanh(x(t - 1, (i + 1) % n)), sd, true);
      loglik += dpois(counts(t, i), 10 * exp(x(t, i)), true);
    }
  }
  return -loglik;
}
