import struct

import numpy as np
import pytest
from scipy import optimize

# Each compiled program costs seconds, so not every test runs on all seven configurations.
double = pytest.mark.backends("numpy", "strict", "jax", "cupy")
eager = pytest.mark.backends("numpy", "strict", "cupy")
double_and_jit = pytest.mark.backends("numpy", "strict", "jax", "jax-jit", "cupy")
one_of_each = pytest.mark.backends("numpy", "strict", "jax-jit", "jax-32", "cupy")


def line(x, a, b):
    return a + b * x


def decay(t, amplitude, rate, offset):
    return amplitude * np.exp(-rate * t) + offset


def plain_decay(x, a, k):
    return a * np.exp(-k * x)


def gauss(x, A, m, s):
    return A * np.exp(-((x - m) ** 2) / (2 * s**2))


def raised_gauss(x, A, m, s, offset):
    return gauss(x, A, m, s) + offset


T = np.linspace(0, 5, 24)
START = [2.0, 1.0, 0.5]


def decays(rng, *batch, noise=0.05):
    truth = rng.uniform([1, 0.5, 0], [5, 2, 1], (*batch, 3))
    return decay(T, *np.moveaxis(truth, -1, 0)[..., None]) + rng.normal(0, noise, (*batch, len(T)))


def scipy_fits(model, x, ys, p0, **options):
    """Parameters and covariances, each to SciPy's limit."""
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "method": "trf", "jac": "3-point", "max_nfev": 5000}
    return map(np.array, zip(*(optimize.curve_fit(model, x, y, p0, **tight, **options) for y in ys)))


def by_value(number):
    """It can be neither recorded nor given for many problems at once."""
    return struct.unpack("d", struct.pack("d", number))[0]


def opaque(model):
    """It cannot be recorded, so it is called for many problems at once, and differenced."""
    return lambda x, *params: model(x, *(np.sort([p], axis=0)[0] for p in params))
