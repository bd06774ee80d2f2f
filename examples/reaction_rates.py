"""Fit the two rates of the reaction A → B, 2B → C to many curves of B, with an ODE solver as the model."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import lsqx


def kinetics(t, amounts, rates):
    forming, pairing = rates[0] * amounts[0], rates[1] * amounts[1] ** 2
    return jnp.array([-forming, forming - 2 * pairing])


def intermediate(t, k1, k2):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(kinetics),
        diffrax.Tsit5(),
        t0=0.0,
        t1=t[-1],
        dt0=None,
        y0=jnp.array([1.0, 0.0]),
        args=(k1, k2),
        saveat=diffrax.SaveAt(ts=t),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-10),
        adjoint=diffrax.ForwardMode(),  # a pass for each rate, where the default takes one for each time
        throw=False,  # a trial that the solver cannot finish is then merely rejected
    )
    return solution.ys[:, 1]


with jax.enable_x64(True):
    rng, t = np.random.default_rng(0), jnp.linspace(0.2, 8, 30)
    truth = rng.uniform([0.5, 0.2], [2.0, 1.0], (500, 2))
    curves = jax.vmap(lambda rates: intermediate(t, *rates))(truth) + rng.normal(0, 0.005, (500, 30))
    fit = lsqx.fit(intermediate, t, curves, [1.0, 0.5], bounds=(0, np.inf))
    covered = np.mean(np.abs(fit.params - truth) < 2 * fit.stderr)
    print(fit)

print(f"{covered:.0%} of the true rates lie within two standard errors")
assert np.all(fit.success) and 0.92 < covered < 0.97
