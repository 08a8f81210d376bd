"""A jitted bootstrap filter in JAX, and dynamax's extended Kalman filter, in double precision."""

import jax
import jax.numpy as jnp
from serving import serve

jax.config.update("jax_enable_x64", True)


def bootstrap(job):
    count, returns = job["particles"], jnp.array(job["data"])

    @jax.jit
    def loglik(key, mean, persistence, volatility_sd):
        def step(x, inputs):
            y, (move, offset) = inputs[0], jax.random.split(inputs[1])
            log_weights = jax.scipy.stats.norm.logpdf(y, 0.0, jnp.exp(x / 2))
            top = log_weights.max()
            sums = jnp.cumsum(jnp.exp(log_weights - top))
            # Systematic resampling in linear time, which is faster here than jnp.searchsorted.
            starts = (sums[:-1] * (count / sums[-1]) + jax.random.uniform(offset)).astype(jnp.int32)
            ancestors = jnp.cumsum(jnp.zeros(count, jnp.int32).at[starts].add(1, mode="drop"))
            x = mean + persistence * (x[ancestors] - mean) + volatility_sd * jax.random.normal(move, (count,))
            return x, top + jnp.log(sums[-1] / count)

        first, rest = jax.random.split(key)
        x = mean + volatility_sd / jnp.sqrt(1 - persistence**2) * jax.random.normal(first, (count,))
        return jax.lax.scan(step, x, (returns, jax.random.split(rest, returns.size)))[1].sum()

    def run(seed):
        keys = jax.random.split(jax.random.key(seed), job["replicates"])
        return [loglik(key, **job["point"]).item() for key in keys]

    return run


def extended_kalman(job):
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    data = jnp.array(job["data"])[:, None]

    @jax.jit
    def loglik(first_mean, first_sd, growth, theta, capacity, process_sd, observation_sd):
        model = ParamsNLGSSM(
            initial_mean=jnp.array([first_mean]),
            initial_covariance=jnp.array([[first_sd**2]]),
            dynamics_function=lambda x: x + growth * (1 - jnp.exp(theta * (x - jnp.log(capacity)))),
            dynamics_covariance=jnp.array([[process_sd**2]]),
            emission_function=lambda x: x,
            emission_covariance=jnp.array([[observation_sd**2]]),
        )
        return extended_kalman_filter(model, data, output_fields=[]).marginal_loglik

    return lambda seed: [loglik(**job["point"]).item()]


serve(lambda job: bootstrap(job) if "particles" in job else extended_kalman(job))
