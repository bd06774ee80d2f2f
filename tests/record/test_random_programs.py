"""Each random program is refused, or gives plain NumPy's values far from the start. LSQX_TEST_SEEDS runs more."""

import contextlib
import os
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_programs import ROWS, START, X, random_program

import lsqx

SEEDS = int(os.environ.get("LSQX_TEST_SEEDS", 0))
COUNT = 13
NEAR = [0, 3, 4, 6, 8, 9, 12]  # the problems on which a record is first tried, however many it takes


def plain_values(model, points):
    values = np.full((len(points), ROWS), np.nan)
    for row, point in zip(values, points):
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError, TypeError):
            row[:] = model(X.copy(), *point)
    return values


def assert_plain_or_refused(seed, **options):
    """Gives the route, or None if there can be no kernel."""
    (model, source), rng = random_program(seed), np.random.default_rng(seed)
    points = rng.uniform(-3, 3, (COUNT, 3))
    points[NEAR] = START
    points[~np.isfinite(plain_values(model, points)).all(axis=1)] = START
    values, misfit = plain_values(model, points), rng.uniform(0.5, 1, (COUNT, ROWS))
    x = X if seed % 3 else np.tile(X, (COUNT, 1))
    if seed % 5 == 0:  # the same, with its parameters in one array and, if it is shared, x as a column of a matrix
        written, is_whole = model, x is X
        x, options = np.stack([-X, X], axis=1) if is_whole else x, options | {"shapes": {"p": 3}}

        def model(x, p):
            return written(x[:, 1] if is_whole else x, *p)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            # With no steps, a fit holds the model's values at its start.
            fit = lsqx.fit(model, x, values + misfit, points, max_iter=0, **options)
        except ValueError as error:
            assert "no fused kernel" in str(error), f"{error}\n{source}"
            return None
        predicted = fit.predict(x)
    alarms = [str(warning.message) for warning in caught if "plainer route" in str(warning.message)]
    # The check must not be what saves a record: it sees only some of a large batch.
    assert all("many problems at once" in alarm for alarm in alarms), f"{alarms}\n{source}"
    size = np.abs(values).max()
    assert_allclose(fit.chi2, np.sum(misfit**2, axis=1), atol=1e-9 * size, rtol=0, err_msg=source)
    assert_allclose(predicted, values, atol=1e-10 * size, rtol=0, err_msg=source)
    return fit.route


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(first, marks=pytest.mark.slow) for first in range(50, SEEDS or 200, 50))]
)
def test_on_arrays(first):
    routes = [assert_plain_or_refused(seed, compile=False) for seed in range(first, first + 50)]
    assert routes.count("arrays") > 10


@pytest.mark.parametrize("first", range(0, SEEDS or 20, 20))
def test_fused(first):
    assert "fused" in [assert_plain_or_refused(seed, compile=True) for seed in range(first, first + 20)]


@pytest.mark.parametrize("first", range(0, SEEDS or 10, 10))
def test_on_cupy(first, cupy):
    for seed in range(first, first + 10):
        assert_plain_or_refused(seed, backend="cupy", compile=bool(seed % 2))


def assert_jaxs_or_refused(seed, jax, **options):
    """Its values and its slopes. Gives the route, or None if it is not translated."""
    (model, source), rng = random_program(seed, with_jax=True), np.random.default_rng(seed)
    points = np.concatenate([[START], rng.uniform(-3, 3, (COUNT - 1, 3))])
    both = jax.jit(jax.vmap(lambda p: (model(X, *p), jax.jacfwd(lambda p: model(X, *p))(p))))
    values, slopes = map(np.asarray, both(points))
    kept = np.isfinite(values).all(axis=1)
    points, values, slopes = points[kept], values[kept], slopes[kept]
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            fit = lsqx.fit(model, X, values + 1, points, sigma=1.0, max_iter=0, **options)
        except ValueError as error:
            assert "no fused kernel" in str(error) and "JAX's" in str(error), f"{error}\n{source}"
            return None
    messages = [str(warning.message) for warning in caught]
    assert all("JAX's" in message for message in messages), f"{messages}\n{source}"
    if messages:
        return None
    assert_allclose(fit.chi2, ROWS, atol=1e-9 * np.abs(values).max(), rtol=0, err_msg=source)
    is_smooth = np.isfinite(slopes).all(axis=(1, 2))
    variances = np.einsum("bii->bi", np.linalg.inv(slopes[is_smooth].swapaxes(1, 2) @ slopes[is_smooth]))
    assert_allclose(fit.stderr[is_smooth] ** 2, variances, 1e-6, err_msg=source)
    return fit.route


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, SEEDS or 6, 6))
def test_written_with_jax(first, jax):
    routes = [assert_jaxs_or_refused(seed, jax, compile=bool(seed % 2)) for seed in range(first, first + 6)]
    assert {"fused", "arrays"} & set(routes)
