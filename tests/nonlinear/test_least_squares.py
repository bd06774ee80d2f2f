import numpy as np
import pytest
from common import START, T, decay, decays, double, eager
from scipy import optimize

import lsqx
from lsqx import Status


def rosenbrock(p, steepness):
    xp = p.__array_namespace__() if hasattr(p, "__array_namespace__") else np
    return xp.stack([steepness * (p[1] - p[0] ** 2), 1 - p[0]])


def test_rosenbrock(on):
    fit = on.run(lambda p0: lsqx.least_squares(rosenbrock, p0, (10.0,)), np.array([-1.2, 1]))
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params, [1, 1])


def test_options_agree_with_scipy(rng):
    def residual(p, t, y):
        return decay(t, *p) - y

    y, bounds = decays(rng), ([0, 0, 0.9], [9, 9, 9])
    fit = lsqx.least_squares(residual, START, (T, y), bounds=bounds, loss="huber", loss_scale=0.1)
    expected = optimize.least_squares(
        residual, [2, 1, 1], args=(T, y), bounds=bounds, loss="huber", f_scale=0.1, ftol=1e-14
    )
    np.testing.assert_allclose(fit.params, expected.x, atol=1e-5)
    np.testing.assert_allclose(
        lsqx.least_squares(residual, START, (T, y)).cov, lsqx.fit(decay, T, y, START).cov, rtol=1e-6
    )


@double
@pytest.mark.long_on("strict")
def test_few_residuals_and_many_parameters(on, rng):
    def residual(p, matrix):
        return (matrix @ p) ** 3 - 8

    matrix = rng.normal(size=(3, 14))
    fit = on.run(lambda p0, m: lsqx.least_squares(residual, p0, (m,)), rng.normal(size=14), matrix)
    on.equal(fit.status, Status.RANK_DEFICIENT)
    on.equal(fit.rank, 3)
    np.testing.assert_allclose(matrix @ on.host(fit.params), 2)


@eager
def test_given_jacobian(on, rng):
    matrix, rhs = on.array(rng.normal(size=(6, 2))), on.array(rng.normal(size=6))
    fit = lsqx.least_squares(lambda p: matrix @ p - rhs, on.array([0.0, 0]), jac=lambda p: matrix)
    on.close(fit.params, on.host(lsqx.lstsq(matrix, rhs).params))


def test_start_at_which_the_residual_is_not_finite():
    assert lsqx.least_squares(lambda p: np.log(p), [-1.0, 1]).status == Status.INVALID_INPUT


@pytest.mark.slow
def test_pytrees_under_vmap(jax, rng):
    jnp, y = jax.numpy, decays(rng, 4)

    def residual(p, data):
        misfit = p["scales"][0] * jnp.exp(-p["rate"] * T) + p["scales"][1] - data["y"]
        return {"early": misfit[:9], "late": misfit[9:].reshape(3, 5)}

    start = {"scales": jnp.array([2, 0.5]), "rate": 1.0}
    fit = jax.vmap(lambda y: lsqx.least_squares(residual, start, ({"y": y},), bounds=({"rate": 0}, None)))(
        jnp.asarray(y)
    )
    expected = lsqx.fit(decay, T, y, START)
    np.testing.assert_allclose(fit.params["scales"], expected.params[:, ::2], atol=1e-6)
    np.testing.assert_allclose(fit.stderr["rate"], expected.stderr[:, 1], rtol=1e-5)


def test_large_residual_at_the_minimum():
    """Brown and Dennis's function, on which undamped steps diverge."""
    t = np.arange(1, 21) / 5
    fit = lsqx.least_squares(
        lambda p: (p[0] + t * p[1] - np.exp(t)) ** 2 + (p[2] + p[3] * np.sin(t) - np.cos(t)) ** 2,
        [25, 5, -5, -1],
    )
    assert fit.success
    np.testing.assert_allclose(fit.chi2, 85822.2016, rtol=1e-9)


@pytest.mark.parametrize("first", [0.0, 0.3])
def test_many_unknowns_in_units_of_their_own_take_no_more_steps(first, rng):
    design, truth, units = 0.4 * rng.normal(size=(200, 24)), rng.normal(size=24), 10 ** rng.uniform(-8, 8, 24)
    start, y = first * rng.normal(size=24), np.exp(design @ truth) + rng.normal(0, 0.01, 200)
    fit = lsqx.least_squares(lambda p: np.exp(design @ (p / units)) - y, start * units)
    expected = optimize.least_squares(lambda p: np.exp(design @ p) - y, start, method="lm", x_scale="jac")
    np.testing.assert_allclose(fit.params / units, expected.x, atol=1e-6)
    milder = lsqx.least_squares(lambda p: np.exp(design @ (p / units**0.5)) - y, start * units**0.5)
    assert fit.success and abs(fit.iterations - milder.iterations) <= 1
