"""Slopes that overflow are taken as zero. That must give a success only where it is true."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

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
