"""Small models whose posteriors are known, and the check of a result against such a truth."""

from functools import cache

import numpy as np
import pandas as pd
from posterior_truths import (
    Autoregression,
    autoregression,
    autoregression_on_grid,
    integrated,
    midpoints,
)
from scipy import special, stats

import ssfilter as sf


def codes(result):
    return {warning.code for warning in result.warnings}


def check(result, log_evidence, mean, sd):
    """Within four and a half of the errors that the result itself states."""
    table = result.parameters
    assert result.converged and table.ess.min() > 400, result
    assert (abs(table["mean"] - mean) < 4.5 * sd / np.sqrt(table.ess)).all(), (result, mean)
    assert np.allclose(table.sd, sd, rtol=0.12), (result, sd)
    assert abs(result.log_evidence - log_evidence) < 4.5 * result.log_evidence_se + 0.005 < 0.3, log_evidence


@cache
def coin():
    """The data, and the truth with the mean and the persistence fixed."""
    rng = np.random.default_rng(3)
    y = rng.random(120) < special.expit(autoregression(rng, 120, 0.0, 0.7, 1.8))
    sds, width = midpoints(0, 7, 70)

    def densities(grid):
        return special.expit(np.outer(2.0 * y - 1, grid))

    loglik, last, square = np.transpose([autoregression_on_grid(densities, 0.0, 0.7, sd) for sd in sds])
    log_evidence, weights, mean, sd = integrated(sds[:, None], loglik + stats.halfnorm.logpdf(sds) + width)
    state = weights @ last, np.sqrt(weights @ square - (weights @ last) ** 2)
    return pd.DataFrame({"y": y * 1}), (log_evidence, mean, sd), state


def coin_posterior(**settings):
    return sf.posterior(Autoregression(True), coin()[0], fix={"mean": 0.0, "persistence": 0.7}, **settings)


class Mean(sf.Model):
    """Independent rows around a mean, so that everything has a closed form."""

    mean = sf.Real(0.0, prior=sf.Normal(1.0, 2.0))

    def initial(self, row):
        return sf.Normal(self.mean, 1.0)

    def transition(self, x, row):
        return sf.Normal(self.mean, 1.0)

    def observation(self, x, row):
        return {"y": sf.Normal(x, 1.0)}


class Weather(sf.Model):
    moves = sf.TransitionMatrix([[0.8, 0.2], [0.3, 0.7]], prior=sf.Dirichlet([[4, 2], [1.5, 3]]))

    def initial(self, row):
        return sf.Categorical([0.5, 0.5])

    def transition(self, x, row):
        return sf.Categorical(self.moves[x])

    def observation(self, x, row):
        return {"y": sf.Normal(2.0 * x, 1.0)}
