"""Models that are written with JAX, on data that are not: their records, against JAX's own values and slopes."""

import functools
import warnings

import numpy as np
import pytest
from common import eager
from numpy.testing import assert_allclose

import lsqx

jax = pytest.importorskip("jax")
jnp, lax, special = jax.numpy, jax.lax, pytest.importorskip("jax.scipy.special")
X = np.linspace(0.1, 3, 12)
LINES, TABLE = np.array([-0.4, 0.1, 0.3, 0.9, 1.4]), np.random.default_rng(0).normal(size=(6, 7))
KNOTS = np.linspace(-1, 4, 7) ** 3 / 9


@jax.custom_jvp
def doubled_slope(u):
    return jnp.sin(u)


doubled_slope.defjvp(lambda primals, tangents: (doubled_slope(*primals), 2 * jnp.cos(*primals) * tangents[0]))


@jax.custom_vjp
def halved_slope(u):
    return jnp.tanh(u)


halved_slope.defvjp(lambda u: (jnp.tanh(u), u), lambda u, g: (g / jnp.cosh(u) ** 2 / 2,))


def written_to(x, a, b):
    y = jnp.exp(-b * x).at[2:5].set(a).at[np.array([0, 0, 7])].add(a * b * x[:3])
    return lax.dynamic_update_slice(y, jnp.array([a**2, b]), (10,))


def scanned(x, a, b):
    def step(carry, own):
        return carry * jnp.exp(-b * own / 3) + a, carry

    return lax.scan(step, 0.5, x)[1] + lax.scan(step, b, a * x, reverse=True)[1]


MODELS = {
    "elementwise": lambda x, a, b: a * jnp.exp(-b * x) + jnp.arctan2(a, x) / jnp.cbrt(b + x) + (x / a) ** b * b**-3,
    "choices": lambda x, a, b: jnp.where((x > a) & ~(x > 4 * b), jnp.maximum(a * x, 1), jnp.clip(b * x, 0.2, 0.7)),
    "steps": lambda x, a, b: jnp.fmod(-a * x, b) + jnp.round(3 * a * x) * b + (7 * b * x).astype(int) // 3 + x % a,
    "special": lambda x, a, b: special.erf(a * x) + special.erfc(b + x) * jax.nn.sigmoid(a - x),
    "not CUDA's": lambda x, a, b: special.gammaln(a + x) + special.i0e(b * x),
    "own rules": lambda x, a, b: jnp.logaddexp(a * x, b) + jax.nn.relu(x - a) + jax.nn.softmax(b * x) + jnp.sinc(a * x),
    "complex": lambda x, a, b: jnp.abs(1 / (1 + 1j * a * x) ** b) + jnp.angle(jnp.exp(1j * b * x / 2)),
    "multiplet": lambda x, a, b: a * (LINES**2 @ jnp.exp(-(((x - 1 - LINES[:, None]) / b) ** 2))),
    "einsum": lambda x, a, b: jnp.einsum(
        "im,ij,jm->m", jnp.sin(a * x + TABLE[:, :1]), TABLE[:, :3], x ** (b * LINES[2:, None])
    ),
    "along": lambda x, a, b: jnp.cumsum(jnp.cos(a * x))[::-1] * jnp.cumprod(b + x / 9) / jnp.max(jnp.sin(b * x)),
    "moved": lambda x, a, b: jnp.roll(jnp.pad(jnp.diff(jnp.exp(a * x)), (1, 0)), 2) + jnp.tile(b * x[:4], 3),
    "stacked": lambda x, a, b: jnp.polyval(jnp.array([a, b, a * b]), x) + jnp.stack([a * x, b * x]).T.ravel()[6:18],
    "interp": lambda x, a, b: jnp.interp(a * x - b, KNOTS, TABLE[0]) + jnp.interp(x, KNOTS, b * TABLE[1]),
    "an index": lambda x, a, b: jnp.asarray(TABLE)[(3 * a).astype(int), (4 * b * x).astype(int)] * a + b * x,
    "a grid": lambda x, a, b: jax.scipy.ndimage.map_coordinates(TABLE, [2 * a * x, x + b], 1, mode="nearest"),
    "blurred": lambda x, a, b: (
        jnp.convolve(jnp.exp(-a * x), LINES, "same") + jnp.convolve(a * x, jnp.exp(b * LINES))[3:15]
    ),
    "fft": lambda x, a, b: jnp.fft.irfft(jnp.fft.rfft(jnp.exp(-a * x)) * np.exp(-0.3j * np.arange(7)), 12) * b,
    "written to": written_to,
    "scan": scanned,
    "loops": lambda x, a, b: lax.fori_loop(0, 3, lambda i, u: u - (u * u - a - b * x) / (2 * u) + i, jnp.ones(12)),
    "cond": lambda x, a, b: lax.cond(a > 1, lambda: jnp.log(a * x), lambda: a * x) + jax.vmap(lambda t: t**b)(x),
    "jitted": jax.jit(lambda x, a, b: a * jnp.sort(-x) + b * jax.random.normal(jax.random.key(0), (12,), jnp.float32)),
    "with NumPy": lambda x, a, b: np.exp(-a * x) * jnp.cos(b * x) + np.sum(b * x[:3]),
    "custom rules": lambda x, a, b: doubled_slope(a * x) + b * lax.stop_gradient(b) * x,
    "a rule backwards": lambda x, a, b: halved_slope(a * x) * b,
}
QUICK = ("elementwise", "choices", "multiplet", "moved", "an index", "custom rules")
POINTS = np.array([[0.7, 0.45], [1.31, 0.83], [0.52, 1.17]])


@eager
@pytest.mark.slow_on("strict", "fused")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in MODELS]
)
def test_values_and_slopes_are_jaxs(name, on):
    """Without a step, χ² shows the values, and the covariance shows the slopes."""
    if (name, on.name) == ("not CUDA's", "cupy-fused"):
        pytest.skip("CUDA has neither psi nor i0e, so they take the array route")
    model = MODELS[name]
    if name == "with NumPy":

        def reference(x, a, b):
            return jnp.exp(-a * x) * jnp.cos(b * x) + jnp.sum(b * x[:3])
    else:
        reference = model
    with jax.enable_x64(True):
        both = jax.jit(jax.vmap(lambda p: (reference(X, *p), jax.jacrev(lambda p: reference(X, *p))(p))))
        y, jacobian = map(np.asarray, both(POINTS))
        fit = on.run(lsqx.fit, model, X, y, POINTS, sigma=1.0)
        assert "cannot be recorded" not in str(fit)
    assert_allclose(on.host(fit.chi2), 0, atol=1e-22)
    assert_allclose(on.host(fit.cov), np.linalg.inv(jacobian.transpose(0, 2, 1) @ jacobian), rtol=1e-9)


def test_it_is_fitted_in_float64_whatever_jaxs_setting(rng):
    truth = rng.uniform(0.5, 2, (40, 2))
    y = truth[:, :1] * np.exp(-truth[:, 1:] * X)
    with jax.enable_x64(False):
        fit = lsqx.fit(lambda x, a, b: a * jnp.exp(-b * x), X + 0 * y, y, [1, 1], compile=True)
        assert not jax.config.jax_enable_x64
        found = lsqx.curve_fit(lambda x, a, b: a * jnp.exp(-b * x), X, y[0])[0]
    assert fit.route == "fused" and fit.success.all()
    assert_allclose(fit.params, truth, rtol=1e-9)
    assert_allclose(found, truth[0], rtol=1e-9)


def test_a_residual_that_is_written_with_jax(jax):
    y = 2 * np.exp(-0.7 * X)
    fit = lsqx.least_squares(lambda p: p[0] * jnp.exp(-p[1] * X) - y, np.ones(2))
    assert "cannot be recorded" not in str(fit)
    assert_allclose(fit.params, [2, 0.7], rtol=1e-9)


def test_a_table_of_numpys_is_never_shown_to_jax_under_another_setting():
    table, t = np.cos(X), 1000 * X
    with jax.enable_x64(False):
        model = jax.jit(lambda x, a: a * jnp.exp(-x) * table)
        assert_allclose(lsqx.fit(model, X, 3 * np.exp(-X) * table, [1], compile=True).params, 3, 1e-6)
        assert jax.jit(lambda a: a * table)(2.0).dtype == np.float32
        with pytest.warns(UserWarning, match="float32.*jax_enable_x64"):
            lsqx.fit(lambda t, w: jnp.sin(w * t) * table, t, np.sin(600 * t) * table, [600.0])


def test_a_jacobian_that_is_written_with_jax(jax):
    def model(x, a, b):
        return a * jnp.exp(-b * x)

    y = model(X, POINTS[:, :1], POINTS[:, 1:])
    fit = lsqx.fit(model, X, np.asarray(y), [1, 1], jac=jax.jacfwd(model, (1, 2)), compile=True)
    assert_allclose(fit.params, POINTS, rtol=1e-9)


def test_what_is_not_translated_is_named_with_its_line(jax):
    def model(x, a, b):
        return jnp.sort(jnp.ravel(a * jnp.cos(b * x)))

    y = np.array([model(X, *p) for p in POINTS])
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = lsqx.fit(model, X, y, POINTS * 1.01)
    assert_allclose(fit.params, POINTS, rtol=1e-6)
    assert "JAX's sort, at `return jnp.sort(jnp.ravel(a * jnp.cos(b * x)))`" in str(caught[0].message)
    assert 'backend="jax"' in str(caught[0].message)


def test_what_float32_would_lose_is_kept_on_every_route(rng):
    t, truth = 6e7 + X, rng.uniform(0.5, 2, (3, 2))
    y = truth[:, :1] * np.exp(-truth[:, 1:] * X)

    def model(t, a, b):
        return a * jnp.exp(-b * (jnp.asarray(t) - 6e7))

    with jax.enable_x64(False):
        assert_allclose(lsqx.fit(model, t, y, [1, 1], compile=True).params, truth, 1e-6)
        opaque = lsqx.fit(lambda t, a, b: -jnp.sort(-model(t, a, b)), t, y[0], [1, 1])
    assert_allclose(opaque.params, truth[0], 1e-6)


@pytest.mark.parametrize("kind", ["random numbers", "a narrow carry"])
def test_a_model_that_float64_would_change_stays_in_float32(kind):
    def model(x, a):
        if kind == "random numbers":
            return a * jax.random.normal(jax.random.key(0), x.shape)
        return lax.scan(lambda total, own: (total + a * own, total), zero, x)[1]

    with jax.enable_x64(False):
        zero = jnp.zeros(())
        fit = lsqx.fit(model, X, np.tile(np.asarray(model(X.copy(), 3.0), float), (2, 1)), [1], compile=True)
    assert_allclose(fit.params, 3, 1e-5)


@pytest.mark.parametrize("backend", [None, pytest.param("jax", marks=pytest.mark.slow)])
def test_writes_in_place_a_cache_and_a_rule_backwards(backend, jax):
    window = functools.cache(lambda: jnp.linspace(1, 2, 12))

    def halve(parts):
        for part in parts:
            part *= 0.5

    def model(x, a, b):
        parts = [a * x, a + 0 * x]
        halve(parts)
        return (parts[0] + parts[1]) * halved_slope(b * x) * window()

    y = (X + 1) * np.tanh(0.7 * X) * np.linspace(1, 2, 12)
    for _ in range(2):
        assert_allclose(lsqx.fit(model, X, y, [1.5, 0.6], backend=backend, tol=0).params, [2, 0.7], 1e-6)
    assert_allclose(model(X, 2, 0.7), y)
