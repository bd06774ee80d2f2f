"""Seeded random models, made of all the kinds of operation: values against NumPy, and derivatives against JAX."""

import os
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.signal
import scipy.special
from numpy.testing import assert_allclose

import lsqx

SEEDS = range(int(os.environ.get("LSQX_TEST_SEEDS", 12)))
M = 12
X, GRID = np.linspace(0.2, 2, M), np.linspace(-3, 3, 17) ** 3 / 9
KERNEL, MATRIX = np.array([0.1, 0.5, 0.3, 0.1]), np.cos(np.arange(M * M).reshape(M, M)) / 3
NUMPY = SimpleNamespace(np=np, signal=scipy.signal, special=scipy.special)


def assigned(lib, u, mask, values):
    if lib.np is not np:
        return lib.np.where(mask, values, u)
    u = u.copy()
    u[mask] = values[mask]
    return u


def extreme(lib, name, u):
    """JAX's own derivative of one can be NaN, when XLA rounds the array in two ways."""
    return getattr(np, name)(u) if lib.np is np else u[getattr(u, f"arg{name}")()]


# Each takes a library, two arrays and a parameter, and keeps to values near 1.
OPERATIONS = [
    lambda lib, u, v, p: u * v + p,
    lambda lib, u, v, p: lib.np.exp(-p * u * u),
    lambda lib, u, v, p: lib.np.convolve(u, KERNEL, "same"),
    lambda lib, u, v, p: lib.np.convolve(u, v)[:M] / M,
    lambda lib, u, v, p: lib.np.correlate(u, v[:5], "same") / 5,
    lambda lib, u, v, p: lib.signal.fftconvolve(p * u, KERNEL)[2 : M + 2],
    lambda lib, u, v, p: lib.np.fft.ifft(lib.np.fft.fft(u) * np.fft.fft(KERNEL, M)).real,
    lambda lib, u, v, p: MATRIX @ u + lib.np.dot(v, MATRIX),
    lambda lib, u, v, p: lib.np.interp(u - p, GRID, np.sin(GRID)),
    lambda lib, u, v, p: lib.np.interp(X, X * p, u),
    lambda lib, u, v, p: u - v.mean() + lib.np.sum(u * v) / M,
    lambda lib, u, v, p: u / (1 + extreme(lib, "max", v * v + X)) + extreme(lib, "min", u + X),
    lambda lib, u, v, p: lib.np.cumsum(u) / M + lib.np.trapezoid(v, X),
    lambda lib, u, v, p: lib.np.concatenate([lib.np.diff(u), v[3:4]]),
    lambda lib, u, v, p: lib.np.stack([u[::2], v[::-2]], axis=1).ravel(),
    lambda lib, u, v, p: lib.np.piecewise(u, [X < 0.9], [lambda t: p * t, lib.np.sin]),
    lambda lib, u, v, p: lib.np.select([u > 0.77, X > 1], [v, u * p], 0.5),
    lambda lib, u, v, p: lib.np.polyval(lib.np.array([p, 1, p * p]), lib.np.tanh(u)),
    lambda lib, u, v, p: assigned(lib, u, v > 0.81, v * p),
    lambda lib, u, v, p: assigned(lib, u, X > 1, v),
    lambda lib, u, v, p: lib.special.gammaln(2 + u * u) + lib.special.i0e(v),
    lambda lib, u, v, p: lib.np.mean(lib.np.cos(u[:, None] - p * v), axis=1),
]


def random_model(seed, lib):
    rng = np.random.default_rng(seed)
    # Over the seeds, each operation comes in turn.
    chosen = [(2 * seed + i) % len(OPERATIONS) for i in range(2)] + list(rng.integers(len(OPERATIONS), size=3))
    picks = rng.integers(1, 3, size=(len(chosen), 2))

    def model(x, a, b, c):
        arrays = [a * lib.np.sin(3 * x), lib.np.exp(-b * x) * c]
        for number, (back, which) in zip(chosen, picks):
            arrays.append(OPERATIONS[number](lib, arrays[-1], arrays[-1 - back % len(arrays)], (a, b, c)[which]))
        return arrays[-1] + arrays[0] + arrays[1]

    return model


@pytest.mark.parametrize("seed", SEEDS)
def test_values_and_derivatives(seed, jax):
    import jax.scipy.signal

    with_jax = random_model(seed, SimpleNamespace(np=jax.numpy, signal=jax.scipy.signal, special=jax.scipy.special))
    model, points = random_model(seed, NUMPY), np.random.default_rng(seed).uniform(0.6, 1.4, (5, 3))
    values = np.array([model(X, *point) for point in points])
    slopes = np.asarray(jax.jit(jax.vmap(jax.jacfwd(lambda p: with_jax(jax.numpy.asarray(X), *p))))(points))
    for x in (X, np.tile(X, (5, 1))):
        # With no steps, the fit holds the values and the Jacobian at its start.
        fit = lsqx.fit(model, x, values + 1, points, sigma=1.0, max_iter=0)
        assert fit._route == ("arrays", None)
        assert_allclose(fit.predict(x), values, atol=1e-12)
        assert_allclose(fit._reader.slopes(fit._data, x)[0], slopes, atol=1e-10)


@pytest.mark.parametrize("seed", SEEDS[:10])
def test_fused_kernels_agree(seed):
    model, points = random_model(seed, NUMPY), np.random.default_rng(seed).uniform(0.6, 1.4, (5, 3))
    y = np.array([model(X, *point) for point in points]) + 0.1
    expected = lsqx.fit(model, X, y, points, max_iter=0, compile=False)
    found = lsqx.fit(model, X, y, points, max_iter=0, compile=True)
    assert_allclose(found.chi2, expected.chi2)
    assert_allclose(found.cov, expected.cov, rtol=1e-6)
