"""Models that JAX differentiates in one mode only, against the same curves in closed form."""

import numpy as np
import pytest
from common import scipy_fits
from conftest import THOROUGH

import lsqx

T = np.linspace(0, 4, 12)


def exact(t, k, a=2.0):
    return a * np.exp(-k * t)


def by_solver(jax, name):
    if name == "odeint":
        from jax.experimental.ode import odeint

        return lambda t, k, a=2.0: odeint(lambda y, t, k: -k * y, a * jax.numpy.ones(()), t, k, rtol=1e-9, atol=1e-9)
    diffrax = pytest.importorskip("diffrax")

    def model(t, k, a=2.0):
        options = {"saveat": diffrax.SaveAt(ts=t), "stepsize_controller": diffrax.PIDController(1e-9, 1e-9)}
        term, adjoint = diffrax.ODETerm(lambda t, y, k: -k * y), getattr(diffrax, name)()
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 4, 0.1, a, k, adjoint=adjoint, **options).ys

    return model


def curves(rng):
    return exact(T, rng.uniform(0.4, 1.2, (3, 1))) + rng.normal(0, 0.02, (3, len(T)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["odeint", "RecursiveCheckpointAdjoint", "DirectAdjoint", "ForwardMode", "BacksolveAdjoint"]
)
def test_rates_and_errors_and_no_second_compilation(jax, rng, name, caplog):
    model, y = by_solver(jax, name), curves(rng)
    params, cov = scipy_fits(exact, T, y, [1.0, 1.0])
    fit = lsqx.fit(model, T, jax.numpy.asarray(y), [1.0, 1.0])
    assert fit.success.all() and fit.route == "xla"
    np.testing.assert_allclose(fit.params, params, atol=1e-6)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-4)
    with jax.log_compiles():
        lsqx.fit(model, T, jax.numpy.asarray(y[::-1]), [1.0, 1.0])
    assert "Compiling" not in caplog.text


@pytest.mark.slow
@pytest.mark.skipif(not THOROUGH, reason="ci/jax.sh runs it")
@pytest.mark.parametrize("name", ["RecursiveCheckpointAdjoint", "DirectAdjoint"])
def test_derivatives_by_the_data_and_by_a_value_inside_the_equation(jax, rng, name):
    model, y, along = by_solver(jax, name), curves(rng), rng.normal(size=(3, len(T)))
    y[2] = 2.0 + 0.001 * T  # a rate near zero, which tells nothing of its scale

    def total(y, a, model=exact):
        return lsqx.fit(lambda t, k: model(t, k, a), T, y, [1.0], tol=0)["k"].sum()

    by_y, by_a = jax.jit(jax.grad(total, (0, 1)), static_argnums=2)(y, 2.0, model)
    np.testing.assert_allclose(by_a, (total(y, 2 + 1e-5) - total(y, 2 - 1e-5)) / 2e-5, rtol=1e-5)
    expected = (total(y + 1e-5 * along, 2.0) - total(y - 1e-5 * along, 2.0)) / 2e-5
    np.testing.assert_allclose(np.sum(by_y * along), expected, rtol=1e-5)


def test_a_stage_holds_one_copy_of_the_solver(jax, rng):
    from lsqx._backend.jax_backend.equations import all_equations

    def model(t, k):
        return jax.lax.while_loop(lambda s: s[0] < k, lambda s: (s[0] + 1, jax.lax.cbrt(s[1])), (0.0, k * t))[1]

    program = jax.make_jaxpr(lambda y: lsqx.fit(model, T, y, [1.0], loss="cauchy").params)(curves(rng))
    assert sum(equation.primitive.name == "cbrt" for equation in all_equations(program.jaxpr)) == 2


def test_a_rule_for_reverse_mode_to_second_order(jax, route, rng):
    @jax.custom_vjp
    def fading(u):
        return jax.numpy.exp(-u)

    fading.defvjp(lambda u: (fading(u), fading(u)), lambda value, g: (-value * g,))
    y = curves(rng)

    def total(a, function=lambda u: np.exp(-u)):
        fit = lsqx.fit(lambda t, k: a * function(k * t), T, y + 0 * a, [1.0], tol=0)
        assert function is not fading or fit.route == route
        return fit["k"].sum()

    slope, bend = jax.jit(lambda a: jax.jvp(jax.grad(lambda a: total(a, fading)), (a,), (1.0,)))(2.0)
    values = [total(2 + 1e-3 * i) for i in (-1, 0, 1)]
    np.testing.assert_allclose([slope, bend], np.array([[-500, 0, 500], [1e6, -2e6, 1e6]]) @ values, rtol=1e-4)
