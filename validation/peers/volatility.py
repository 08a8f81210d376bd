"""Times the `particles` package's bootstrap filter. Reads a job as JSON, and prints its result."""

import json
import sys
import time

import numpy as np
import particles
from particles import state_space_models

job = json.load(sys.stdin)
np.random.seed(job["seed"])
model = state_space_models.StochVol(mu=job["mean"], rho=job["persistence"], sigma=job["volatility_sd"])
problem = state_space_models.Bootstrap(ssm=model, data=np.array(job["returns"]))


def run() -> float:
    smc = particles.SMC(fk=problem, N=job["particles"], resampling="systematic", ESSrmin=1.0, collect="off")
    smc.run()
    return smc.logLt


run()
start = time.perf_counter()
logliks = [run() for _ in range(job["replicates"])]
print(json.dumps({"seconds": time.perf_counter() - start, "loglik": float(np.mean(logliks))}))
