"""Learn the times at which to sample a decay, so that its fitted rate has the least variance."""

import jax
import jax.numpy as jnp

import lsqx


def decay(t, amplitude, rate):
    return amplitude * jnp.exp(-rate * t)


def log_variance(times):
    fit = lsqx.fit(decay, times, decay(times, 1.0, 2.0), [0.8, 1.5], sigma=0.05)
    return jnp.log(fit.cov[1, 1])


slope = jax.jit(jax.value_and_grad(log_variance))
times = jnp.linspace(0.05, 2.0, 8)
before = slope(times)[0]
for _ in range(400):
    after, gradient = slope(times)
    times = jnp.maximum(times - 0.1 * gradient, 0)

print(f"The rate's standard error falls from {jnp.exp(before / 2):.3f} to {jnp.exp(after / 2):.3f}")
print(f"Sample at {times.round(2)}")
assert after < before - 0.5
