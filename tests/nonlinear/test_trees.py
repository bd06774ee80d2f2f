"""`least_squares` with what JAX's users bring: modules, keys, second results and networks."""

import pickle
from collections.abc import Callable

import numpy as np
import pytest
from common import START, T, decay, decays, scipy_fits
from conftest import THOROUGH
from scipy import optimize

import lsqx
from benchmarks import networks


@pytest.fixture
def module(jax):
    eqx, jnp = pytest.importorskip("equinox"), jax.numpy

    class Decay(eqx.Module):
        heights: jax.Array
        inner: dict
        function: Callable = jnp.exp
        label: str = "decay"
        order: int = 1
        places: jax.Array = eqx.field(default_factory=lambda: jnp.array([0, 1]))

        def __call__(self, t):
            return self.heights[self.places[0]] * self.function(-self.inner["rate"] * t) + self.heights[self.order]

    return Decay(jnp.array([2, 0.5]), {"rate": 1.0})


def misfit(module, y):
    return module(T) - y


def flat(module):
    return np.stack([module.heights[..., 0], module.inner["rate"], module.heights[..., 1]], axis=-1)


def test_a_module_keeps_its_settings(jax, module, rng):
    y = decays(rng, 3)
    params, cov = scipy_fits(decay, T, y, START)
    one = lsqx.least_squares(misfit, module, (y[0],))
    many = jax.jit(jax.vmap(lambda y: lsqx.least_squares(misfit, module, (y,))))(y)
    assert one.names == ("heights[0]", "heights[1]", "inner.rate") and one.route == many.route == "fused"
    for fit in (one, many[0]):
        assert (fit.params.function, fit.params.label, fit.params.order) == (module.function, "decay", 1)
        np.testing.assert_allclose(fit.params(T), decay(T, *params[0]), atol=1e-6)
    np.testing.assert_allclose(flat(many.stderr), np.sqrt(cov.diagonal(0, 1, 2)), rtol=1e-4)


def test_bounds_by_name_and_fixed_as_a_tree(jax, module, rng):
    eqx, y = pytest.importorskip("equinox"), decay(T, 3, 2, 0.5) + rng.normal(0, 0.05, 24)
    flags = eqx.tree_at(lambda own: own.heights, jax.tree.map(lambda _: False, module), np.array([False, True]))
    expected = optimize.curve_fit(lambda t, a: decay(t, a, 1.5, 0.5), T, y)[0][0], 1.5, 0.5
    for bounds, fixed in [({"inner.rate": (0, 1.5)}, flags), ({"inner": (None, 1.5)}, {"heights": [False, True]})]:
        fit = lsqx.least_squares(misfit, module, (y,), bounds=bounds, fixed=fixed)
        np.testing.assert_allclose(flat(fit.params), expected, rtol=1e-6)
    for option in ({"bounds": {"rat": (0, 1)}}, {"fixed": {"inner": {"rat": True}}}):
        with pytest.raises(ValueError, match=r"'rat'.*heights, inner.rate"):
            lsqx.least_squares(misfit, module, (y,), **option)


def test_an_integer_among_numbers_alone_is_a_start_unless_its_value_is_needed(jax):
    class Line(pytest.importorskip("equinox").Module):
        slope: float
        count: int

    with pytest.warns(UserWarning, match=r"integer fields \(count\)"):
        fit = lsqx.least_squares(lambda p: p.slope * T + p.count - (2 * T + 0.5), Line(1.0, 3))
    np.testing.assert_allclose([fit.params.slope, fit.params.count], [2, 0.5])
    fit = lsqx.least_squares(lambda p: sum(p.slope * T for _ in range(p.count)) - 6 * T, Line(1.0, 3))
    np.testing.assert_allclose([fit.params.slope, fit.params.count], [2, 3])


def test_random_keys_in_the_arguments_and_in_a_closure(jax, route):
    keys = jax.random.split(jax.random.key(1), 2)

    def residual(p, key):
        return p - jax.random.normal(key, (9,))

    means = [jax.random.normal(key, (9,)).mean() for key in keys]
    fit = jax.vmap(lambda key: lsqx.least_squares(residual, jax.numpy.zeros(1), (key,)))(keys)
    assert fit.route == route
    np.testing.assert_allclose(fit.params[:, 0], means)
    key = keys[1]
    np.testing.assert_allclose(lsqx.least_squares(lambda p: residual(p, key), [0.0]).params, means[1])
    for y in (np.zeros(9), jax.numpy.zeros(9)):
        np.testing.assert_allclose(lsqx.fit(lambda x, a: residual(a, key), np.ones(9), y, [0.0])["a"], means[1])


def test_a_second_result_on_numpy(rng):
    def residual(p, y):
        assert np.isfinite(p[0])
        return decay(T, *p) - y, {"lifetime": 1 / p[1], "unit": "s"}

    fit = pickle.loads(pickle.dumps(lsqx.least_squares(residual, START, (y := decays(rng),), has_aux=True)))
    assert fit.aux == {"lifetime": pytest.approx(1 / optimize.curve_fit(decay, T, y)[0][1], rel=1e-5), "unit": "s"}
    assert lsqx.least_squares(residual, START, (y * np.inf,), has_aux=True).aux["lifetime"] == 1
    assert lsqx.fit(decay, T, y, START).aux is None
    with pytest.raises(TypeError, match="must return a pair"):
        lsqx.least_squares(lambda p: p - 1, [0.0, 0.0], has_aux=True)


def test_a_second_result_on_jax_has_derivatives(jax, rng):
    def solve(y):
        return lsqx.least_squares(lambda p: (p["b"] * T - y, {"twice": 2 * p["b"]}), {"b": 1.0}, has_aux=True)

    y = decays(rng, 3)
    fit = jax.jit(jax.vmap(solve))(y)
    np.testing.assert_allclose(fit[1:].aux["twice"], 2 * y[1:] @ T / (T @ T))
    np.testing.assert_allclose(jax.grad(lambda y: solve(y).aux["twice"])(y[0]), 2 * T / (T @ T))


@pytest.mark.slow
def test_a_small_network_crosses_its_plateau(jax):
    """With Moré's scale alone, these starts are still near a cost of 19."""
    for seed in (9, 10, 15, 18, 22)[: 5 if THOROUGH else 2]:
        assert lsqx.least_squares(networks.residual, networks.start(seed), max_iter=100).chi2 < 1e-4
