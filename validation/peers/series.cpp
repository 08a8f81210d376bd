// ssfilter's models of one state. A diffuse first state has no term. `first` marks where a series begins.
#include <TMB.hpp>

enum { LOCAL_LEVEL, RICKER_POISSON, THETA_LOGISTIC, VOLATILITY, JUVENILES };

template <class Type> Type objective_function<Type>::operator()() {
  DATA_INTEGER(model);
  DATA_IVECTOR(first);
  DATA_VECTOR(y);
  DATA_IVECTOR(step);    // of each observation
  DATA_IVECTOR(column);
  PARAMETER_VECTOR(free);  // on ssfilter's working scales, and in its order
  PARAMETER_VECTOR(x);
  vector<Type> positive = exp(free);
  Type loglik = 0, persistence = 2 * invlogit(free(1)) - 1;

  for (int t = 0; t < x.size(); t++) {
    if (first(t)) {
      if (model == VOLATILITY) loglik += dnorm(x(t), free(0), positive(2) / sqrt(1 - persistence * persistence), true);
      if (model == JUVENILES) loglik += dnorm(x(t), free(0), positive(1), true);
      continue;
    }
    Type was = x(t - 1);
    if (model == LOCAL_LEVEL) loglik += dnorm(x(t), was, positive(0), true);
    if (model == RICKER_POISSON) loglik += dnorm(x(t), was + positive(0) * (1 - exp(was) / positive(1)), positive(2), true);
    if (model == THETA_LOGISTIC) loglik += dnorm(x(t), was + positive(0) * (1 - exp(positive(1) * (was - free(2)))), positive(3), true);
    if (model == VOLATILITY) loglik += dnorm(x(t), free(0) + persistence * (was - free(0)), positive(2), true);
    if (model == JUVENILES) loglik += dnorm(x(t), was - free(2) - log(1 + positive(3) * exp(was)), positive(4), true);
  }
  for (int i = 0; i < y.size(); i++) {
    Type now = x(step(i));
    if (model == LOCAL_LEVEL) loglik += dnorm(y(i), now, positive(1), true);
    if (model == RICKER_POISSON) loglik += dpois(y(i), exp(now), true);
    if (model == THETA_LOGISTIC) loglik += dnorm(y(i), now, positive(4), true);
    if (model == VOLATILITY) loglik += dnorm(y(i), Type(0), exp(now / 2), true);
    if (model == JUVENILES) loglik += dnorm(y(i), column(i) ? now + free(6) : now, positive(5), true);
  }
  return -loglik;
}
