"""A user's code. Checkpoints hash its source, so it must stay as it is."""

import numpy as np

import ssfilter as sf


class Sites(sf.Model):
    mean = sf.Varying(sf.Real(0.0), across="site")
    process_sd = sf.Positive(1.0)

    def initial(self, row):
        return sf.Normal(0.0, 1.0)

    def transition(self, x, row):
        return sf.Normal(0.6 * x, self.process_sd)

    def observation(self, x, row):
        return {"y": sf.Normal(self.mean + x, 0.5)}


class Decay(sf.Model):
    memory = sf.Between(-1.0, 1.0, 0.5)
    sd = sf.Positive([1.0, 0.5], labels=["process", "error"])
    mean = sf.Real(0.0, fixed=True)

    def initial(self, row):
        return sf.Normal(0.0, 1.0)

    def transition(self, x, row):
        return sf.Normal(self.memory * x, self.sd[0])

    def observation(self, x, row):
        return {"y": sf.Normal(self.mean + x, self.sd[1])}


def lag_one(data):
    return {"memory": np.corrcoef(data.y[1:], data.y[:-1])[0, 1]}


def cautious(status):
    return 0.1 * status.ssb
