"""Slopes where a model overflows on its way, and of functions that have no rule."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import lsqx

X = np.linspace(0, 2, 41)


@pytest.mark.backends("numpy", "strict", "jax", "cupy")
@pytest.mark.parametrize(
    "model",
    [lambda x, a, b: np.cumsum(a * np.exp(-b / x)), lambda x, a, b: a * np.exp(-b / x) + b],
    ids=["before a running sum", "beside another term"],
)
def test_an_overflow_costs_no_other_slope(model, on):
    with np.errstate(divide="ignore"):
        y = model(X, 2, 1.5) + 0.01 * np.cos(9 * X)
        expected, cov = optimize.curve_fit(model, X, y, [1, 1.2], xtol=1e-14, ftol=1e-14)
    fit = on.run(lsqx.fit, model, X, y, [1, 1.2])
    on.equal(fit.success, True)
    on.close(fit.params, expected)
    on.close(fit.cov, cov, rtol=1e-4, atol=0)


T = np.linspace(0, 5, 60)
IN_SECONDS = {
    "fmod": lambda t, a, t0, unit: a * np.sin(np.pi * np.fmod(t + t0, 2.5 * unit) / (2.5 * unit)) ** 2,
    "copysign": lambda t, a, t0, unit: a * np.copysign(t + t0, -1) / unit,
    "ndtri": lambda t, a, t0, unit: a * special.ndtri((t + t0) / 10),
    "betainc": lambda t, a, t0, unit: a * special.betainc(1.5, 3, (t + t0) / 10) / unit**1.5,
    "no rule": lambda t, a, t0, unit: a * special.agm(t + t0, unit) / unit,
    "no rule, near zero": lambda t, a, t0, unit: a * special.modstruve(0, (t + t0) / unit - 0.33) + a,
}


@pytest.mark.parametrize("unit", [1, 1e-9])
@pytest.mark.parametrize("name", IN_SECONDS)
def test_the_unit_of_an_argument_does_not_matter(name, unit):
    def model(t, a, t0):
        return IN_SECONDS[name](t, a, t0, unit)

    y, step = model(T * unit, 2, 0.33 * unit), 1e-6 * unit
    fit = lsqx.fit(model, T * unit, [y, y], [1.5, 0.2 * unit], sigma=1.0)
    assert fit.success.all()
    assert_allclose(fit.params, [[2, 0.33 * unit]] * 2, 1e-7)
    slope = (model(T * unit, 2, 0.33 * unit + step) - model(T * unit, 2, 0.33 * unit - step)) / (2 * step)
    jacobian = np.c_[y / 2, slope * unit]
    assert_allclose(fit.stderr[0] / [1, unit], np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian))), 1e-5)


@pytest.mark.parametrize("x64", [False, True])
def test_erfcx_on_jax_has_no_hole(x64, jax):
    from lsqx._backend.jax_backend.special import counterpart

    x = np.r_[np.linspace(-3, 30, 3301), 1e6].astype(np.float64 if x64 else np.float32)
    with jax.enable_x64(x64):
        assert_allclose(counterpart("erfcx")(jax.numpy.asarray(x)), special.erfcx(x), 200 * np.finfo(x.dtype).eps)


@pytest.mark.filterwarnings("ignore:.*once for each")
def test_a_model_that_rounds_its_parameters_to_float32(rng):
    def exact(t, a, k):
        return a / (1 + a * k * t)

    def wrapped(t, a, k):
        return exact(t, *np.frombuffer(np.array([a, k], "f4").tobytes(), "f4"))

    y = exact(T, 3, 0.5) + rng.normal(0, 0.05, (30, 60))
    assert_allclose(lsqx.fit(wrapped, T, y, [2, 0.4]).stderr, lsqx.fit(exact, T, y, [2, 0.4]).stderr, 1e-2)


def test_a_value_that_overflows_has_no_error(rng):
    fit = lsqx.fit(lambda t, a, k, c: a * np.exp(-k * t) + c, T, np.exp(-T) + rng.normal(0, 0.01, 60), [1, 1, 0])
    assert np.isnan(fit.predict_stderr([-1e4, 0])).tolist() == [True, False]
    assert np.isnan(fit.derive(lambda a, k: a + np.exp(1e4 * k))[1])


def test_a_scaled_bessel_function_has_the_slope_of_its_positive_side_at_zero():
    def von_mises(x, a, kappa):
        return a * np.exp(kappa * (np.cos(x) - 1)) / special.i0e(kappa)

    x = np.linspace(-np.pi, np.pi, 24, endpoint=False)
    fit = lsqx.fit(von_mises, x, [2 - 0.1 * np.cos(x)] * 2, [1, 1], sigma=0.1, bounds=(0, np.inf))
    assert_allclose(fit.params, [[2, 0]] * 2, atol=1e-9)
    assert_allclose(fit.stderr, [[0.1 / 24**0.5, 0.1 / 2 / 12**0.5]] * 2)
