"""A vector state with correlated noise, a covariate, a vector parameter, and gaps in the data."""

import numpy as np
import pandas as pd

import ssfilter as sf


class PredatorAndPrey(sf.Model):
    state_names = ("log_prey", "log_predator")
    interactions = sf.Real([0.7, -0.3, 0.4, 0.6], labels=["prey", "predation", "feeding", "predator"])
    winter_effect = sf.Real(-0.2)
    process_sd = sf.Positive(0.2, labels=["prey", "predator"])
    correlation = sf.Between(-1, 1, 0.3)
    survey_sd = sf.Positive(0.1)

    def initial(self, row):
        return sf.Normal([0.0, 0.0], 0.5)

    def transition(self, x, row):
        mean = self.interactions.reshape(2, 2) @ x + np.hstack([self.winter_effect * row.winter, 0.0])
        return sf.MultivariateNormal(mean, sd=self.process_sd, correlation=self.correlation)

    def observation(self, x, row):
        return {"prey_index": sf.Normal(x[0], self.survey_sd), "dens": sf.Poisson(80 * np.exp(x[1]))}


if __name__ == "__main__":
    years = pd.DataFrame({"year": range(1920, 2020), "winter": np.random.default_rng(0).normal(size=100)})
    data = sf.simulate(PredatorAndPrey(), years, seed=0).data
    data.loc[1940:1945, "prey_index"] = np.nan
    fit = sf.fit(PredatorAndPrey(), data)
    print(fit.summary())
    print(fit.states["log_prey"].loc[1938:1947])
