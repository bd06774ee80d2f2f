"""Derivatives of solutions, against finite differences of the solver on NumPy."""

import numpy as np
import pytest
from common import START, T, decay, decays
from scipy import special

import lsqx


def check(jax, solve, inputs, second_order=False):
    """`solve(inputs)` gives one number. Each input is moved along a random direction."""
    rng, step = np.random.default_rng(1), 1e-5
    inputs = {key: np.asarray(value, float) for key, value in inputs.items()}
    directions = {
        key: rng.uniform(0.5, 1, value.shape) * rng.choice([-1, 1], value.shape) * (value != 0)
        for key, value in inputs.items()
    }

    def moved(by, keys):
        return {key: value + by * directions[key] * (key in keys) for key, value in inputs.items()}

    def both(given):
        return jax.jvp(jax.grad(solve), (given,), (directions,)) if second_order else (jax.grad(solve)(given), None)

    gradient, curvature = jax.jit(both)(inputs)
    for key in inputs:
        expected = (solve(moved(step, [key])) - solve(moved(-step, [key]))) / (2 * step)
        np.testing.assert_allclose(np.sum(gradient[key] * directions[key]), expected, rtol=1e-5, atol=1e-8, err_msg=key)
    if second_order:
        values = [solve(moved(k * 100 * step, inputs)) for k in (-2, -1, 0, 1, 2)]
        expected = np.dot([-1, 16, -30, 16, -1], values) / (12 * (100 * step) ** 2)
        np.testing.assert_allclose(sum(np.sum(curvature[key] * directions[key]) for key in inputs), expected, rtol=1e-5)


def mixture(fit):
    return (fit.params**2).sum() + fit.chi2.sum() + 10 * fit.cov.sum() + fit.multipliers.sum()


def test_data_weights_x_and_closed_over_values(jax, route, rng):
    def solve(v):
        def model(t, a, k, c):
            return decay(t, a, k, c) + v["slope"] * t

        return mixture(lsqx.fit(model, v["x"], v["y"], START, weights=v["weights"], tol=0))

    inputs = {"x": T, "y": decays(rng, 2, noise=0.2), "weights": rng.uniform(1, 2, 24), "slope": 0.05}
    check(jax, solve, inputs)


@pytest.mark.slow
def test_second_order_at_an_active_bound_with_a_robust_loss(jax, rng):
    def solve(v):
        options = {
            "bounds": {"offset": (v["lower"], None)},
            "loss": "soft_l1",
            "loss_scale": v["scale"],
            "tol": 0,
        }
        fit = lsqx.fit(decay, T, v["y"], START, **options)
        return (fit.params**2).sum() + fit.chi2.sum()

    check(
        jax,
        solve,
        {
            "y": decay(T, 3, 1, np.array([[0.0], [1]])) + rng.normal(0, 0.1, (2, 24)),
            "lower": 0.4,
            "scale": 0.2,
        },
        True,
    )


@pytest.mark.slow
def test_constraints_and_a_fixed_parameter(jax, route, rng):
    def solve(v):
        options = {"constraints": (v["C"], v["d"]), "fixed": ["offset"], "sigma": 0.2, "tol": 0}
        return mixture(lsqx.fit(decay, T, v["y"], [2, 1, v["offset"]], **options))

    check(jax, solve, {"y": decays(rng), "C": [[1, 0.5, 1]], "d": [4], "offset": 0.3})


@pytest.mark.parametrize("loss", ["cauchy", "poisson"])
@pytest.mark.slow
def test_a_kernels_hessian_is_the_one_that_jax_finds(jax, loss, rng, monkeypatch):
    """With gaps, empty bins, outliers, a table and a complex part, in a batch that does not fill its last tile."""

    def model(t, a, k, c):
        return np.abs(a * np.exp(-k * t) + 1j * c) + np.interp(k * t, [0, 3, 99], [0, 0.3, 0.5])

    def gradient():
        total = jax.grad(lambda y: lsqx.fit(model, T, y, [9, 1, 1], loss=loss, weights=1 + T).params[-300:].sum())
        return jax.jit(total)(y)

    y = 1.0 * rng.poisson(model(T, 20, 1, 1), (1030, 24))
    y[:, 5] = np.nan
    found = gradient()
    monkeypatch.setattr("lsqx._model.choice._MOST_BENT", 0)
    assert np.isfinite(found).all(axis=1).mean() > 0.9 and np.any(found[-1])
    np.testing.assert_allclose(found, gradient(), rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_least_squares(jax, rng):
    def solve(v):
        fit = lsqx.least_squares(lambda p, y: decay(T, p[0], p[1], p[2]) - y, np.array(START), (v["y"],), tol=0)
        return (fit.params**2).sum()

    check(jax, solve, {"y": decays(rng, noise=0.2)})


@pytest.mark.slow
def test_linear(jax, rng):
    def solve(v):
        return mixture(lsqx.lstsq(v["A"], v["b"], weights=v["weights"], constraints=(v["C"], v["d"])))

    def plain(v):
        return (lsqx.lstsq(v["A"], v["b"]).params ** 2).sum()

    inputs = {key: rng.normal(size=shape) for key, shape in {"A": (7, 3), "b": (2, 7), "C": (1, 3), "d": 1}.items()}
    check(jax, solve, inputs | {"weights": rng.uniform(1, 2, 7)})
    check(jax, plain, {"A": inputs["A"], "b": inputs["b"][0]}, second_order=True)


@pytest.mark.parametrize("accumulated", [False, True])
@pytest.mark.slow
def test_linear_at_constant_deficient_rank(jax, accumulated, rng):
    def solve(v):
        design = v["left"] @ v["right"]
        if not accumulated:
            return mixture(lsqx.lstsq(design, v["b"]))
        return mixture(lsqx.NormalEquations(3).add(design[:4], v["b"][:4]).add(design[4:], v["b"][4:]).solve())

    check(
        jax,
        solve,
        {key: rng.normal(size=shape) for key, shape in {"left": (7, 2), "right": (2, 3), "b": 7}.items()},
    )


@pytest.mark.parametrize("basis", [lsqx.bases.Polynomial(2), lsqx.bases.BSpline(np.linspace(0, 5, 35))])
@pytest.mark.slow
def test_bases(jax, basis, rng):
    def solve(v):
        fit = lsqx.fit(basis, v["x"], v["y"])
        return (fit.params**2).sum() + fit.stderr.sum() + fit.predict(1.0)

    check(jax, solve, {"x": np.linspace(0.01, 4.99, 200), "y": rng.normal(size=200)})


@pytest.mark.slow
def test_failed_and_masked_problems_put_no_nan_into_gradients(jax, rng):
    jnp, y = jax.numpy, decays(rng, 5)
    y[0, 3], y[1], y[2, 0], y[3] = np.nan, np.nan, np.inf, 0

    def total(x, y):
        fit = lsqx.fit(decay, x, y, START)
        return jnp.where(fit.success, fit["rate"] + fit.stderr[:, 1] + fit.chi2, 0).sum()

    by_x, by_y = jax.grad(total, (0, 1))(jnp.asarray(T), jnp.asarray(y))
    assert np.isfinite(by_x).all()
    np.testing.assert_array_equal(by_y != 0, np.isfinite(y) & np.array([1, 0, 0, 0, 1], bool)[:, None])
    np.testing.assert_allclose(by_x.sum(), (total(T + 1e-4, y) - total(T - 1e-4, y)) / 2e-4, atol=1e-4)


def test_an_overflow_in_a_branch_that_is_not_taken(jax):
    t, y = np.array([-4000.0, 1, 2, 3, 4]), jax.numpy.array([0, 1.2, 0.75, 0.44, 0.27])

    def lifetime(y):
        return lsqx.fit(lambda t, a, tau: np.where(t > 0, a * np.exp(-t / tau), 0), t, y, [1, 1.5])["tau"]

    np.testing.assert_allclose(jax.grad(lifetime)(y), [0, -1.7743, 1.0203, 1.9058, 1.9459], atol=1e-4)


def test_a_gap_in_a_traced_x_with_any_elementwise_primitive(jax, rng):
    def solve(v):
        x = v["x"] + np.where(np.arange(24) == 3, np.nan, 0)
        i0e = (jax.scipy.special if isinstance(x, jax.Array) else special).i0e
        return lsqx.fit(lambda t, a, k: a * i0e(k * t), x, v["y"], [2, 1], tol=0)["k"]

    check(jax, solve, {"x": T + 0.1, "y": 3 * special.i0e(2 * T) + rng.normal(0, 0.01, 24)})


def test_a_derivative_that_cannot_be_found_is_nan_and_not_zero(jax):
    @jax.custom_jvp
    def without_curvature(u):
        return u

    @jax.custom_jvp
    def one(u):
        return 1 + 0 * u

    one.defjvp(lambda u, du: (one(u[0]), du[0] * np.nan))
    without_curvature.defjvp(lambda u, du: (u[0], du[0] * one(u[0])))

    def slope(y):
        fit = lsqx.fit(lambda x, a: without_curvature(a) * x, T, y, [1])
        return fit["a"], fit.success

    gradient, success = jax.grad(slope, has_aux=True)(jax.numpy.asarray(2 * T + np.cos(T)))
    assert success
    assert np.isnan(gradient[1:]).all()


def test_a_function_that_jax_lacks_has_no_false_derivative(jax):
    def rate(y, scale):
        return lsqx.fit(lambda t, a, k: a * special.j0(k * t) + k * t, scale * T, y, [2, 1])["k"]

    assert all(np.isnan(slopes).all() for slopes in jax.grad(rate, (0, 1))(2 * special.j0(1.1 * T) + 1.1 * T, 1.0))


def test_a_corrected_custom_rule_is_heeded(jax):
    wave, y = jax.custom_jvp(lambda u: jax.numpy.sin(u)), jax.numpy.sin(0.5 * T)

    def model(x, k):
        return wave(k * x)

    errors = []
    for factor in (1.2, 1.0):
        wave.defjvp(lambda u, du, factor=factor: (wave(u[0]), factor * jax.numpy.cos(u[0]) * du[0]))
        errors.append(lsqx.fit(model, T, y, [0.5], sigma=1.0).stderr[0])
    np.testing.assert_allclose(errors, np.array([1 / 1.2, 1]) / np.linalg.norm(T * np.cos(0.5 * T)))


def test_a_minimum_on_a_kink_has_no_false_derivative(jax):
    def hinge(t, a, m, c):
        return a * np.maximum(t - m, 0) + c

    def slope(y):
        fit = lsqx.fit(hinge, T, y, [1, 2.3, 1])
        return fit["a"].sum(), fit

    y = hinge(T, 1, np.array([[T[10]], [T[10] + 0.1]]), 1) + np.random.default_rng(0).normal(0, 0.01, 24)
    y[0, 10] -= 0.2
    gradient, fit = jax.grad(slope, has_aux=True)(jax.numpy.asarray(y))
    assert fit.success.all() and abs(fit["m"][0] - T[10]) < 1e-9
    assert np.isnan(gradient[0]).all()
    design = np.c_[np.maximum(T - fit["m"][1], 0), T[10] + 0.1 < T, np.ones(24)]
    np.testing.assert_allclose(gradient[1], np.linalg.pinv(design)[0], atol=1e-6)


@pytest.mark.slow
def test_a_hessian_without_digits_gives_nan(jax, rng):
    """A line against Julian dates, over a month and over five hours."""
    u = np.linspace(0, 1, 30)
    t, y = 2460000 + np.array([[30], [0.2]]) * u, 1 + u + rng.normal(0, 0.01, (2, 30))
    slopes = jax.grad(lambda y: lsqx.fit(lambda t, a, b: a + b * t, t, y, [1.0, 0])["b"].sum())(y)
    centred = 30 * (u - 0.5)
    np.testing.assert_allclose(slopes[0], centred / (centred @ centred), rtol=1e-3)
    assert np.isnan(slopes[1]).all()
