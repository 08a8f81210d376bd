"""Write a model, simulate from it, and see which engines recover it."""

import numpy as np

import ssfilter as sf


class Ricker(sf.Model):
    growth = sf.Positive(0.5)
    capacity = sf.Positive(200.0)
    process_sd = sf.Positive(0.3)

    def initial(self, row):
        return sf.Diffuse(guess=np.log(row.count + 0.5))

    def transition(self, x, row):
        return sf.Normal(x + self.growth * (1 - np.exp(x) / self.capacity), self.process_sd)

    def observation(self, x, row):
        return {"count": sf.Poisson(np.exp(x))}

    def derived(self, x, row):
        return {"abundance": sf.OnLogScale(np.exp(x))}


if __name__ == "__main__":
    truth = sf.simulate(Ricker(), 80, parameters={"capacity": 60}, first_state=np.log(10), seed=1)
    print(sf.compare(Ricker(), truth.data))
