"""The filters and the PMMH of the `particles` package."""

from collections import OrderedDict

import numpy as np
import particles
from particles import distributions, mcmc, state_space_models
from serving import serve


class ThetaLogistic(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(self.first_mean, self.first_sd)

    def PX(self, t, xp):
        crowding = np.exp(self.theta * (xp - np.log(self.capacity)))
        return distributions.Normal(xp + self.growth * (1 - crowding), self.process_sd)

    def PY(self, t, xp, x):
        return distributions.Normal(x, self.observation_sd)

    def _given(self, y, before):
        """The best proposal that looks at one observation: the state's distribution given that too."""
        gain = before.scale**2 / (before.scale**2 + self.observation_sd**2)
        return distributions.Normal(before.loc + gain * (y - before.loc), np.sqrt(gain) * self.observation_sd)

    def proposal0(self, data):
        return self._given(data[0], self.PX0())

    def proposal(self, t, xp, data):
        return self._given(data[t], self.PX(t, xp))

    def logeta(self, t, x, data):
        """The exact density of the next observation, which makes the auxiliary filter fully adapted."""
        sd = np.hypot(self.process_sd, self.observation_sd)
        return distributions.Normal(self.PX(t + 1, x).loc, sd).logpdf(data[t + 1])


class Schaefer(state_space_models.StateSpaceModel):
    catch = ()

    def PX0(self):
        return distributions.Normal(0.0, self.process_sd)

    def PX(self, t, xp):
        expected = np.exp(xp) * (1 + self.growth * (1 - np.exp(xp))) - self.catch[t - 1] / self.capacity
        return distributions.Normal(np.log(np.maximum(expected, 0.001)), self.process_sd)

    def PY(self, t, xp, x):
        return distributions.Normal(x + np.log(self.catchability * self.capacity), self.observation_sd)


class Volatility(state_space_models.StochVol):
    def __init__(self, mean, persistence, volatility_sd):
        super().__init__(mu=mean, rho=persistence, sigma=volatility_sd)


def pmmh(job):
    if job["model"] == "albacore":
        model, (Schaefer.catch, cpue) = Schaefer, job["data"]
        data = np.log(cpue)
        priors = {x: distributions.LogNormal(np.log(median), sd) for x, (median, sd) in job["priors"].items()}
    else:
        model, data = Volatility, np.array(job["data"])
        priors = {
            "mean": distributions.Normal(0.0, 2.0),
            "persistence": distributions.Uniform(-1.0, 1.0),
            "volatility_sd": distributions.TruncNormal(0.0, 1.0, 0.0, 100.0),
        }
    prior = distributions.StructDist(OrderedDict(priors))
    start = np.array([tuple(job["start"][name] for name in priors)], dtype=prior.dtype)

    def run(seed):
        np.random.seed(seed)
        chain = mcmc.PMMH(
            ssm_cls=model,
            prior=prior,
            data=data,
            Nx=job["particles"],
            niter=job["draws"] if seed else 10,
            theta0=start,
            adaptive=False,
            rw_cov=np.array(job["cov"]) * 2.38**2 / len(priors),
        )
        with np.errstate(all="ignore"):
            chain.run()
        return np.column_stack([chain.chain.theta[name] for name in job["names"]]).ravel()

    return run


def prepare(job):
    if "cov" in job:
        return pmmh(job)
    at = job["point"]
    if "theta" in at:
        model = ThetaLogistic(**at)
    else:
        model = state_space_models.StochVol(mu=at["mean"], rho=at["persistence"], sigma=at["volatility_sd"])
    problem = getattr(state_space_models, job.get("filter", "Bootstrap"))(
        ssm=model, data=np.array(job["data"])
    )

    def run(seed):
        np.random.seed(seed)
        for _ in range(job["replicates"]):
            smc = particles.SMC(
                fk=problem,
                N=job["particles"],
                resampling="systematic",
                ESSrmin=job["resample_below"],
                qmc=job.get("qmc", False),
                collect="off",
            )
            smc.run()
            yield smc.logLt

    return lambda seed: list(run(seed))


serve(prepare)
