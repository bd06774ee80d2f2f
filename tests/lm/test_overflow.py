"""Slopes that overflow are taken as zero. That must give a success only where it is true."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import lsqx
from lsqx import Status

X = np.linspace(0, 10, 60)


def crystal_ball(x, a, centre, width, alpha, n):
    z = (x - centre) / width
    tail = (n / alpha) ** n * np.exp(-alpha * alpha / 2) * (n / alpha - alpha - z) ** -n
    return a * np.where(z > -alpha, np.exp(-z * z / 2), tail)


def sigmoid(x, a, centre, rate, c):
    return a / (1 + np.exp(-rate * (x - centre))) + c


def errors_at(model, params, sigma):
    """By central differences in float64, where nothing overflows."""
    steps = 1e-6 * np.eye(len(params))
    slopes = np.array([model(X, *(params + step)) - model(X, *(params - step)) for step in steps]) / (2e-6 * sigma)
    return np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_slope_that_overflows_before_its_value_gives_no_minimum(compile):
    y = crystal_ball(X, 10, 7, 0.6, 1.2, 25) + np.random.default_rng(0).normal(0, 0.01, (60, 60))
    fit = lsqx.fit(crystal_ball, X, y, [8, 7, 0.5, 1.2, 2], sigma=0.01, dtype="f4", compile=compile, max_iter=150)
    ended = fit.status <= Status.RANK_DEFICIENT
    assert ended.sum() > 30
    assert Status.ILL_CONDITIONED in fit.status
    assert_allclose(fit.stderr[ended], [errors_at(crystal_ball, p, 0.01) for p in fit.params[ended]], rtol=0.05)


@pytest.mark.long_on("cupy-fused", "jax")
@pytest.mark.slow_on("fused")
def test_a_sigmoid_that_has_levelled_off_may_overflow(on, rng):
    y = sigmoid(X, 1, 7, 14, 0) + rng.normal(0, 0.003, (3, 60))
    fit = on.run(lsqx.fit, sigmoid, X, y, [1, 6.9, 10, 0], sigma=0.003, dtype="f4")
    assert_array_equal(on.host(fit.status), Status.SUCCESS)
    assert_allclose(on.host(fit.stderr), [errors_at(sigmoid, p, 0.003) for p in on.host(fit.params)], rtol=1e-2)


def test_a_shared_slope_that_overflows_gives_no_minimum():
    y = crystal_ball(X, 10, 7, 0.6, 1.2, 27.7) + np.zeros((2, 1))
    fit = lsqx.fit(crystal_ball, X, y, [10, 7, 0.6, 1.2, 27.7], dtype="f4", shared=["alpha"], fixed=["n"], max_iter=20)
    assert not np.any(fit.status <= Status.RANK_DEFICIENT)


def broken_power(x, a, knee, first, second, width):
    return a * (x / knee) ** -first * (0.5 * (1 + (x / knee) ** (1 / width))) ** ((first - second) * width)


def richards(x, a, middle, rate, shape):
    return a / (1 + np.exp(-rate * (x - middle))) ** (1 / shape)


@pytest.mark.slow
def test_the_edge_of_the_slopes_range_is_not_a_kink():
    x, rng = np.geomspace(0.1, 1000, 120), np.random.default_rng(0)
    exact = broken_power(x, *rng.uniform([800, 2, -0.6, 0.5, 0.06], [1200, 4, -0.3, 0.8, 0.12], (200, 5)).T[..., None])
    y, start = exact * (1 + 0.01 * rng.normal(size=exact.shape)), [1000, 3, -0.45, 0.65, 0.09]
    single, double = (lsqx.fit(broken_power, x, y, start, sigma=0.01 * exact, dtype=dtype) for dtype in ("f4", "f8"))
    assert single.success.sum() > 150
    assert_allclose(single.chi2[single.success], double.chi2[single.success], atol=0.02)


def test_one_rows_slope_may_be_all_that_a_weak_direction_has():
    """Its exponent is 87.7, so only the slope overflows. The rows before it are left out."""
    x, truth = np.linspace(15, 100, 171), [1120, 48.2, 87.7 / 33.2, 21]
    assert lsqx.fit(richards, x, richards(x, *truth), truth, dtype="f4").status == Status.ILL_CONDITIONED
    assert lsqx.fit(richards, x[4:], richards(x[4:], *truth), truth, dtype="f4").status == Status.SUCCESS


def test_a_slope_that_one_fit_loses_does_not_send_the_batch_to_a_plainer_route():
    """Warnings are errors here. The last curve's corner is so sharp that its slope overflows at the far end."""

    def softplus(x, a, corner, width):
        return a * width * np.log1p(np.exp((x - corner) / width))

    y = softplus(X, 2, 5, np.array([[0.5], [0.3], [5 / 709.5]]))
    fit = lsqx.fit(softplus, X, y, {"a": 2, "corner": 5, "width": np.array([0.4, 0.4, 5 / 690])}, max_iter=50)
    assert_array_equal(fit.success, [True, True, False])


def test_a_quotient_whose_divisor_has_no_square_in_float32(jax, route, rng):
    def lorentzian(x, a, centre, width):
        return jax.numpy.divide(a * width * width, (x - centre) ** 2 + width * width)

    x, start = 1e10 * X, [0.8, 4.8e10, 1e10]
    y = 1 / (1 + ((X - 5) / 0.8) ** 2) + rng.normal(0, 0.01, 60)
    expected, cov = optimize.curve_fit(lambda x, a, m, w: a / (1 + ((x - m) / w) ** 2), X, y, [1, 5, 1])
    with jax.enable_x64(False):
        fit = lsqx.fit(lorentzian, jax.numpy.asarray(x), jax.numpy.asarray(y), start)
    assert fit.status == Status.SUCCESS
    assert_allclose(np.asarray(fit.params) / [1, 1e10, 1e10], expected, rtol=1e-4)
    assert_allclose(np.asarray(fit.stderr) / [1, 1e10, 1e10], np.sqrt(np.diag(cov)), rtol=1e-3)


RATIOS = {
    "saturation": (lambda x, a, k: a * x / (k + x), [1, 2]),
    "gaussian": (lambda x, a, width: a * np.exp(-((x - 2 * width) ** 2) / (2 * width**2)), [1, 2]),
}


@pytest.mark.parametrize("name", RATIOS)
def test_a_derivative_in_si_units_and_float32_is_right_or_nan(name, jax, route, rng):
    model, truth = RATIOS[name]
    y = model(X, *truth) + rng.normal(0, 0.05, 60)

    def refit(data):
        return optimize.least_squares(lambda p: model(X, *p) - data, truth, jac="cs", gtol=1e-15, ftol=1e-15).x[1]

    def size(data, x, start):
        return lsqx.fit(model, x, data, start, sigma=0.05).params[1]

    expected = np.array([refit(y + step) - refit(y - step) for step in 1e-3 * np.eye(60)]) / 2e-3
    with jax.enable_x64(False):
        slope = jax.jit(jax.grad(size))
        found = {u: np.asarray(slope(*map(jax.numpy.asarray, (y, u * X, [1, 2 * u])))) / u for u in (1e-12, 1e-9, 1e10)}
    assert np.isnan(found.pop(1e-12)).all()
    assert_allclose(list(found.values()), [expected] * 2, atol=1e-3 * np.abs(expected).max())


def test_the_check_under_jit_does_not_mind_underflow_far_from_the_start(jax, route):
    def hill(x, a, k, n):
        return a * x**n / (k**n + x**n)

    x = np.geomspace(1e-8, 1e-4, 24)
    with jax.enable_x64(False):
        fit = jax.jit(lambda y: lsqx.fit(hill, x, y, [1, 1e-6, 1]))(jax.numpy.asarray(hill(x, 1, 1e-6, 1.2)))
    assert_allclose(np.asarray(fit.params), [1, 1e-6, 1.2], rtol=1e-4)


def test_a_fit_whose_minimum_lies_beyond_an_overflow_is_given_up():
    def softplus(x, a, centre, width, c):
        return a * width * np.log1p(np.exp((x - centre) / width)) + c

    # The corner is sharper than any that the exponential can hold.
    y = 25 * np.maximum(X - 5.05, 0) + np.random.default_rng(0).normal(0, 0.01, (4, 60))
    y[:, 30] -= 0.5
    fit = lsqx.fit(softplus, X, y, [25, 5, 0.1, 0], sigma=0.01)
    assert_array_equal(fit.status, Status.STALLED)
    assert np.max(fit.iterations) < 500


@pytest.mark.slow
def test_a_model_with_kinks_does_not_creep_along_its_overflow():
    y = crystal_ball(X, 10, 7, 0.6, 1.2, 120) + np.random.default_rng(0).normal(0, 0.02, (12, 60))
    fit = lsqx.fit(crystal_ball, X, y, [8, 7, 0.5, 1.2, 3], sigma=0.02, bounds={"n": (1.01, 500)})
    assert Status.STALLED in fit.status
    assert Status.MAX_ITER not in fit.status


@pytest.mark.slow
def test_the_slope_of_a_power_is_not_flushed_before_its_value(jax):
    def tail(x, a, offset):
        return a * (1e36 * (offset + x / 10) ** -25.2)

    def in_jax(x, a, offset):
        return tail(jax.numpy.asarray(x), a, jax.numpy.asarray(offset))

    y = tail(X, 10, 29) + np.random.default_rng(0).normal(0, 1e-3, 60)
    with jax.enable_x64(False):
        fit = lsqx.fit(in_jax, jax.numpy.asarray(X), jax.numpy.asarray(y), [9, 28.9], sigma=1e-3, compile=False)
    assert fit.status == Status.SUCCESS
    assert_allclose(fit.stderr, errors_at(tail, np.asarray(fit.params, float), 1e-3), rtol=1e-2)


@pytest.mark.slow
def test_a_float32_gradient_does_not_underflow_in_a_fourth_power(jax, rng):
    def oscillator(x, a, centre, width):
        return a * centre**4 / ((centre**2 - x**2) ** 2 + (width * x) ** 2)

    x, truth, unit = np.linspace(1, 3, 30), np.array([1e3, 2, 0.3]), 1e-6
    y = oscillator(x, *truth) + rng.normal(0, 1e3, 30)

    def refit(data):
        return optimize.least_squares(lambda p: oscillator(x, *p) - data, truth, jac="cs", ftol=1e-15, xtol=1e-15).x[2]

    expected = np.array([refit(y + step) - refit(y - step) for step in 10 * np.eye(30)]) / 20
    with jax.enable_x64(False):
        slope = jax.jit(jax.grad(lambda data: lsqx.fit(oscillator, unit * x, data, truth * [1, unit, unit]).params[2]))
        assert_allclose(np.asarray(slope(jax.numpy.asarray(y))) / unit, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.slow
def test_a_float32_hessian_does_not_underflow_in_a_divisors_square(jax, route, rng):
    def hill(x, top, half, n):
        return top * x**n / (half**n + x**n)

    x, truth, unit = np.logspace(-1, 1, 20), np.array([1.0, 1, 3]), 1e8
    y = hill(x, *truth) + rng.normal(0, 0.05, 20)

    def refit(data):
        return optimize.least_squares(lambda p: hill(x, *p) - data, truth, jac="cs", ftol=1e-15, xtol=1e-15).x

    expected = np.transpose([refit(y + step) - refit(y - step) for step in 1e-3 * np.eye(20)]) / 2e-3
    with jax.enable_x64(False):
        slopes = jax.jit(jax.jacrev(lambda data: lsqx.fit(hill, unit * x, data, truth * [1, unit, 1]).params))
        assert_allclose(np.asarray(slopes(jax.numpy.asarray(y))) / [[1], [unit], [1]], expected, atol=1e-3)


@pytest.mark.slow
def test_a_fixed_exponent_of_a_negative_base_spoils_no_gradient(jax, route, rng):
    y = 0.5 * (X - 4.1) ** 3 + rng.normal(0, 0.05, 60)

    def refit(data):
        return optimize.least_squares(lambda p: p[0] * (X - p[1]) ** 3 - data, [0.5, 4], jac="cs", ftol=1e-15).x[1]

    def centre(data):
        return lsqx.fit(lambda x, a, m, n: a * (x - m) ** n, X, data, [0.5, 4, 3], fixed=["n"]).params[1]

    expected = np.array([refit(y + step) - refit(y - step) for step in 0.01 * np.eye(60)]) / 0.02
    with jax.enable_x64(True):
        assert_allclose(jax.jit(jax.grad(centre))(jax.numpy.asarray(y)), expected, atol=1e-4 * np.abs(expected).max())
