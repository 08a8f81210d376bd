"""The bootstrap filter of the `particles` package."""

import numpy as np
import particles
from particles import distributions, state_space_models
from serving import serve


class ThetaLogistic(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(self.first_mean, self.first_sd)

    def PX(self, t, xp):
        crowding = np.exp(self.theta * (xp - np.log(self.capacity)))
        return distributions.Normal(xp + self.growth * (1 - crowding), self.process_sd)

    def PY(self, t, xp, x):
        return distributions.Normal(x, self.observation_sd)


def prepare(job):
    at = job["point"]
    if "theta" in at:
        model = ThetaLogistic(**at)
    else:
        model = state_space_models.StochVol(mu=at["mean"], rho=at["persistence"], sigma=at["volatility_sd"])
    problem = state_space_models.Bootstrap(ssm=model, data=np.array(job["data"]))

    def run(seed):
        np.random.seed(seed)
        for _ in range(job["replicates"]):
            smc = particles.SMC(
                fk=problem,
                N=job["particles"],
                resampling="systematic",
                ESSrmin=job["resample_below"],
                collect="off",
            )
            smc.run()
            yield smc.logLt

    return lambda seed: list(run(seed))


serve(prepare)
