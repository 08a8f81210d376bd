"""NumPyro's NUTS on the joint density of the parameters and the states, in double precision.

The warm-up and the draws are one jitted function, so that no run after the first compiles anything.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import hmc, init_to_value, util
from serving import serve

jax.config.update("jax_enable_x64", True)


def states(first, first_sd, mean, sd, inputs, is_centred):
    """A path with normal steps around mean(state, input). It is sampled itself, or by its noises."""
    size = len(inputs) + 1
    if is_centred:
        x = numpyro.sample("x", distributions.ImproperUniform(distributions.constraints.real, (), (size,)))
        numpyro.factor("first", distributions.Normal(first, first_sd).log_prob(x[0]))
        numpyro.factor("steps", distributions.Normal(mean(x[:-1], inputs), sd).log_prob(x[1:]).sum())
        return x
    noise = numpyro.sample("noise", distributions.Normal().expand([size]))

    def step(x, given):
        return (mean(x, given[0]) + sd * given[1],) * 2

    start = first + first_sd * noise[0]
    return jnp.append(start, jax.lax.scan(step, start, (inputs, noise[1:]))[1])


def albacore(job):
    catch, cpue = jnp.array(job["data"])
    growth, capacity, catchability, process_sd, observation_sd = (
        numpyro.sample(name, distributions.LogNormal(np.log(median), sd))
        for name, (median, sd) in job["priors"].items()
    )

    def mean(x, catch):
        return jnp.log(jnp.maximum(jnp.exp(x) * (1 + growth * (1 - jnp.exp(x))) - catch / capacity, 0.001))

    x = states(0.0, process_sd, mean, process_sd, catch[:-1], job["centred"])
    index = distributions.Normal(x + jnp.log(catchability * capacity), observation_sd)
    numpyro.sample("log_cpue", index, obs=jnp.log(cpue))


def volatility(job):
    returns = jnp.array(job["data"])
    mean = numpyro.sample("mean", distributions.Normal(0.0, 2.0))
    persistence = numpyro.sample("persistence", distributions.Uniform(-1.0, 1.0))
    sd = numpyro.sample("volatility_sd", distributions.HalfNormal(1.0))
    first_sd = sd / jnp.sqrt(1 - persistence**2)
    x = states(mean, first_sd, lambda x, _: mean + persistence * (x - mean), sd, returns[1:], job["centred"])
    numpyro.sample("returns", distributions.Normal(0.0, jnp.exp(x / 2)), obs=returns)


def prepare(job):
    model = {"albacore": albacore, "volatility": volatility}[job["model"]]
    start = {name: jnp.array(value) for name, value in job["start"].items()}
    found = util.initialize_model(
        jax.random.key(0), model, model_args=(job,), init_strategy=init_to_value(values=start)
    )
    begin, advance = hmc.hmc(found.potential_fn)

    @jax.jit
    def chain(key):
        def step(state, _):
            state = advance(state)
            values = found.postprocess_fn(state.z)
            return state, jnp.array([values[name] for name in job["names"]])

        state = begin(found.param_info, job["warm_up"], rng_key=key, trajectory_length=None)
        return jax.lax.scan(step, state, length=job["warm_up"] + job["draws"])[1][job["warm_up"] :]

    return lambda seed: np.ravel(
        [chain(key) for key in jax.random.split(jax.random.key(seed), job["chains"])]
    )


serve(prepare)
