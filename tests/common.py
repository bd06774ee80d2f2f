import struct

import numpy as np
import pytest
from scipy import integrate, optimize, stats

# Each compiled program costs seconds, so not every test runs on all seven configurations.
double = pytest.mark.backends("numpy", "strict", "jax", "cupy")
eager = pytest.mark.backends("numpy", "strict", "cupy")
double_and_jit = pytest.mark.backends("numpy", "strict", "jax", "jax-jit", "cupy")
one_of_each = pytest.mark.backends("numpy", "strict", "jax-jit", "jax-32", "cupy")


RHO = {
    "soft_l1": lambda z: 2 * (np.sqrt(1 + z) - 1),
    "huber": lambda z: np.where(z > 1, 2 * np.sqrt(z) - 1, z),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}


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


def hubers_variance(loss, residuals, dof=None):
    """What multiplies the inverse of SciPy's normal matrix, for residuals at a loss_scale of 1. Without `dof`, they
    are known to have unit noise. All slopes are by differences."""

    def psi(r, h=1e-4):
        return (RHO[loss]((r + h) ** 2) - RHO[loss]((r - h) ** 2)) / (4 * h)

    def on_average(function):
        return integrate.quad(lambda r: function(r) * stats.norm.pdf(r), -9, 9, points=[-1, 1])[0]

    squares, slopes = psi(residuals) ** 2, (psi(residuals + 1e-3) - psi(residuals - 1e-3)) / 2e-3
    positive = np.maximum(slopes, 0).mean()
    if dof is not None:
        correction = 1 + (1 - dof / residuals.size) * slopes.var() / slopes.mean() ** 2
        return correction**2 * squares.sum() / dof * positive / slopes.mean() ** 2
    squares = np.where(np.abs(residuals) < 3, on_average(lambda r: psi(r) ** 2), squares)
    slopes = np.where(np.abs(residuals) < 3, on_average(lambda r: r * psi(r)), slopes)
    return squares.mean() * positive / slopes.mean() ** 2


def by_value(number):
    """It can be neither recorded nor given for many problems at once."""
    return struct.unpack("d", struct.pack("d", number))[0]


def opaque(model):
    """It cannot be recorded, so it is called for many problems at once, and differenced."""
    return lambda x, *params: model(x, *(np.sort([p], axis=0)[0] for p in params))
