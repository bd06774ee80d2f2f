"""`lsqx.curve_fit` beside SciPy's own."""

import warnings

import numpy as np
import pandas as pd
import pytest
from common import START, T, decay, decays, line
from scipy import optimize

import lsqx

SIGMA = np.linspace(0.05, 0.2, 24)
CORRELATED = np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(np.subtract.outer(np.arange(24), np.arange(24)))


def jac(t, a, k, c):
    return np.stack([np.exp(-k * t), -a * t * np.exp(-k * t), np.ones_like(t)], axis=1)


def assert_same(model, x, y, **options):
    ours, theirs = lsqx.curve_fit(model, x, y, **options), optimize.curve_fit(model, x, y, **options)
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=2e-3, atol=1e-7)
    assert ours[0].flags.writeable
    return ours, theirs


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p0": START, "sigma": SIGMA},
        {"sigma": SIGMA, "absolute_sigma": True},
        {"sigma": 0.3},
        {"absolute_sigma": True},
        {"sigma": CORRELATED},
        {"sigma": CORRELATED, "absolute_sigma": True, "jac": jac},
        {"bounds": (0, [2, 5, 5])},
        {"bounds": optimize.Bounds([0] * 3, [9] * 3), "method": "dogbox", "jac": "3-point", "max_nfev": 99},
        {"jac": lambda *a: jac(*a).T, "col_deriv": True, "maxfev": 500, "xtol": 1e-12},
        {"method": "trf", "loss": "soft_l1", "f_scale": 0.1},
    ],
)
def test_same_results(options, rng):
    assert_same(decay, list(T), list(decays(rng)), **options)


def test_any_xdata(rng):
    y = decays(rng)
    assert_same(lambda d, a, k, c: decay(d["t"], a, k, c), {"t": T}, y)
    assert_same(lambda x, a, b: a * x[:, 0] + b * x[:, 1], np.column_stack([T, T**2]), y)
    assert_same(lambda x, a, b: a * x[0] + b * x[1], (T, T**2), y)
    assert_same(decay, pd.Series(T), pd.Series(y))
    assert_same(lambda x, a: a * x, T, y, p0=2)


def test_full_output_and_omitted_nan(rng):
    y = decays(rng)
    y[3] = np.nan
    ours, theirs = assert_same(decay, T, y, sigma=SIGMA, nan_policy="omit", full_output=True)
    assert ours[2].keys() == theirs[2].keys()
    assert ours[4] in (1, 2, 3, 4)
    np.testing.assert_allclose(ours[2]["fvec"], theirs[2]["fvec"], atol=1e-4)
    upper = np.triu(ours[2]["fjac"].T[:3])
    np.testing.assert_allclose(np.linalg.inv(upper.T @ upper) * np.sum(ours[2]["fvec"] ** 2) / 20, ours[1], rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"ydata": T * np.nan}, ValueError),
        ({"ydata": T * np.nan, "nan_policy": "raise"}, ValueError),
        ({"nan_policy": "propagate"}, ValueError),
        ({"ydata": []}, ValueError),
        ({"xdata": [0, 1], "ydata": [1, 2]}, TypeError),
        ({"f": lambda x, *p: x}, ValueError),
        ({"sigma": np.ones(5)}, ValueError),
        ({"sigma": -np.eye(24)}, ValueError),
        ({"bounds": (0, 1), "method": "lm"}, ValueError),
        ({"args": ()}, ValueError),
        ({"nonsense": 1}, TypeError),
        ({"maxfev": 5}, RuntimeError),
    ],
)
def test_same_exceptions(change, error, rng):
    arguments = {"f": decay, "xdata": T, "ydata": decays(rng)} | change
    for function in (optimize.curve_fit, lsqx.curve_fit):
        with pytest.raises(error):
            function(**arguments)


@pytest.mark.parametrize(("model", "x"), [(line, [0, 1]), (lambda x, a, b: a * x, [0, 1, 2])])
def test_covariance_that_cannot_be_estimated(model, x):
    with pytest.warns(optimize.OptimizeWarning):
        assert np.isinf(lsqx.curve_fit(model, x, np.square(x))[1]).all()


@pytest.mark.backends("numpy", "jax")
@pytest.mark.parametrize("sigma", [SIGMA, CORRELATED])
def test_batch_gives_stacks_with_nan_for_failures(on, sigma, rng):
    if on.name.endswith("fused") and sigma is CORRELATED:
        pytest.skip("correlated errors mix the observations")
    y = np.stack([decays(rng), T * np.nan])
    params, cov = on.run(lsqx.curve_fit, decay, T, y, START, sigma, nan_policy="omit")
    expected = optimize.curve_fit(decay, T, y[0], START, sigma)
    on.close(params, [expected[0], [np.nan] * 3], rtol=1e-4)
    on.close(cov, [expected[1], np.full((3, 3), np.nan)], rtol=2e-3)


def test_minimum_on_a_kink_is_returned_without_a_warning():
    x = np.arange(7.0)
    y = np.abs(x - 3) - (x == 3) + 0.01 * x
    with warnings.catch_warnings(action="error"):
        assert abs(lsqx.curve_fit(lambda x, c: np.abs(x - c), x, y, [2.6])[0] - 3) < 1e-6
