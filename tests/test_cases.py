"""Small inputs that break other fitters. Cases that share a model and a shape share a batch."""

import numpy as np
import pytest
from common import decay, double, gauss, line, one_of_each, opaque, plain_decay, raised_gauss

import lsqx
from lsqx import Status

NAN = np.nan


@double
def test_model_that_rounds_to_float32(on):
    x = np.arange(10.0)
    fit = on.run(lsqx.fit, lambda x, a, k: plain_decay(x, a, k).astype(np.float32), x, 5 * np.exp(-0.3 * x), [1, 1])
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params, [5, 0.3], rtol=1e-5)


def test_opaque_model_that_rounds_to_float32():
    x = np.arange(10.0)
    fit = lsqx.fit(lambda x, a, k: np.array(opaque(plain_decay)(x, a, k), np.float32), x, 5 * np.exp(-0.3 * x), [1, 1])
    assert fit.success
    np.testing.assert_allclose(fit.params, [5, 0.3], rtol=1e-5)


@pytest.mark.always_jitted
@pytest.mark.stands_for_jax
@pytest.mark.long_on("jax")
def test_lines_with_tiny_starts_gaps_and_empty_pixels(on):
    y = np.array(
        [
            [3, 5, 7, 9, 11],
            [1.1, 2.9, NAN, 6.8, 9.1],
            [1, 3, 5, 7, 9],
            [2, NAN, 4, 5, NAN],
            [1.1, 2.9, 5.2, 6.8, 9.1],
            [NAN, NAN, 7, NAN, NAN],
            [NAN] * 5,
            [1, 2, np.inf, 4, 5],
        ]
    )
    start = np.array([[1e-10, 1e-10]] + [[1.0, 1.0]] * 7)
    fit = on.run(lsqx.fit, line, np.arange(5.0), y, start)
    on.equal(fit.status, [0] * 5 + [Status.RANK_DEFICIENT, Status.NO_DATA, Status.INVALID_INPUT])
    on.close(fit.params[:5, :], [[3, 2], [0.995, 1.99], [1, 2], [2, 1], [1.04, 1.99]])
    on.close(fit.stderr[1, :], [0.14701, 0.057663], rtol=1e-4)
    on.close(fit.stderr[4, :], [0.146287, 0.059722], rtol=1e-4)
    on.equal(fit.dof[:7], [3, 2, 3, 1, 3, 0, 0])
    on.equal(fit.stderr[5, :], [np.inf, np.inf])
    on.equal(fit.params[6:, :], np.full((2, 2), NAN))


@one_of_each
def test_tiny_answer_near_a_bound(on):
    x = np.arange(5.0)
    fit = on.run(lsqx.fit, lambda x, b: b * x, x, 2e-12 * x, [5e-12], bounds=(0, np.inf))
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params, [2e-12], atol=0)


def test_start_on_a_bound_and_an_infinite_start(on):
    x, start = np.arange(10.0), np.tile([1.0, 1.0, 0.0], (1000, 1))
    start[7, 1] = np.inf
    fit = on.run(lsqx.fit, decay, x, np.tile(decay(x, 4, 0.5, 1), (1000, 1)), start, bounds=(0, np.inf))
    on.equal(fit.status, np.where(np.arange(1000) == 7, Status.INVALID_INPUT, Status.SUCCESS))
    on.equal(fit.iterations[7], 0)
    on.close(fit.params[8:, :], np.tile([4, 0.5, 1], (992, 1)))


@one_of_each
def test_bounds_for_each_problem(on):
    x, upper = np.arange(4.0), np.array([[np.inf, 1], [np.inf, 1.5], [np.inf, 5]])
    fit = on.run(lsqx.fit, line, x, np.tile(1 + 2 * x, (3, 1)), [0, 0], bounds=(-np.inf, upper))
    on.close(fit.params, [[2.5, 1], [1.75, 1.5], [1, 2]])
    on.close(fit.chi2, [5, 1.25, 0])
    on.equal(fit.at_bound, [[False, True], [False, True], [False, False]])
    on.equal(fit.success, True)


@pytest.mark.long_on("jax-32", "cupy-fused", "cupy", "strict")
def test_flat_cost_is_no_minimum_and_small_data_are_fitted(on):
    x, truth = np.arange(21.0), np.array([[1e-3, 10, 2]] + [[10, 10, 2]] * 4)
    start = np.array([[5e-4, 9, 3], [5, 60, 1], [5, 40, 1], [5, 28, 1], [5, 24, 1]])
    fit = on.run(lsqx.fit, gauss, x, gauss(x, *truth.T[..., None]), start)
    success, params = on.host(fit.success), on.host(fit.params)
    assert success[0]
    np.testing.assert_allclose(np.abs(params[success]), truth[success], rtol=1e-4)


@one_of_each
@pytest.mark.long_on("jax-32", "cupy-fused")
def test_singular_at_the_start(on):
    def rotated(xy, height, x0, y0, sx, sy, angle):
        u = (xy[0] - x0) * np.cos(angle) + (xy[1] - y0) * np.sin(angle)
        v = -(xy[0] - x0) * np.sin(angle) + (xy[1] - y0) * np.cos(angle)
        return height * np.exp(-(u**2) / (2 * sx**2) - v**2 / (2 * sy**2))

    xy = tuple(a.ravel() for a in np.meshgrid(np.arange(15.0), np.arange(15.0)))
    fit = on.run(lsqx.fit, rotated, xy, rotated(xy, 10, 7, 7, 3, 1.5, 0.4), [8, 7, 7, 2, 2, 0])
    on.equal(fit.status, Status.SUCCESS)
    assert on.host(fit.chi2) < (1e-8 if on.single else 1e-24)


@one_of_each
@pytest.mark.always_jitted
def test_poisson_with_zeros(on):
    counts = np.array([0, 0, 1, 4, 9, 5, 1, 0, 0])
    fit = on.run(
        lsqx.fit,
        raised_gauss,
        np.arange(9.0),
        counts,
        [8, 4, 1, 0.5],
        bounds={"offset": (0, None)},
        loss="poisson",
    )
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params, [8.6670, 4.0500, 0.9206, 0], atol=1e-4)
    on.equal(fit.at_bound, [False, False, False, True])


@pytest.mark.backends("numpy", "jax", "jax-jit", "jax-32", "cupy")  # array-api-strict would take a minute
@pytest.mark.long_on("cupy")
def test_one_hopeless_row(on):
    x = np.arange(10.0)
    y = np.stack([2 * np.exp(-x / 2), x == 9, 3 * np.exp(-x / 5)])
    fit = on.run(lsqx.fit, plain_decay, x, y, [1, 1])
    on.close(fit.params[::2, :], [[2, 0.5], [3, 0.2]])
    on.equal(fit.success[::2], True)
    assert not on.host(fit.success)[1] or on.host(fit.chi2)[1] < 1e-6


@one_of_each
def test_a_parameter_fits_to_zero(on):
    fit = on.run(lsqx.fit, line, np.arange(-3.0, 4), np.array([5.2, 4.9, 5.1, 4.6, 5.1, 4.9, 5.2]), [1, 1])
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params, [5, 0], atol=1e-8)
    on.close(fit.stderr, [0.089443, 0.044721], rtol=1e-4)


@one_of_each
def test_known_sigma(on):
    fit = on.run(lsqx.fit, line, np.arange(5.0), np.array([1.1, 2.9, 5.2, 6.8, 9.1]), [1, 1], sigma=0.1)
    on.close(fit.params, [1.04, 1.99])
    on.close(fit.stderr, [0.077460, 0.031623], rtol=1e-4)


@one_of_each
def test_unused_parameter(on):
    fit = on.run(lsqx.fit, lambda x, a, b: a * x, np.arange(1.0, 5), np.array([2.1, 3.9, 6.2, 7.8]), [1, 1])
    on.equal(fit.status, Status.RANK_DEFICIENT)
    on.close(fit.params, [1.99, 1])
    on.close(fit.stderr, [0.032830, np.inf], rtol=1e-4)
    on.equal(fit.rank, 1)
    on.equal(fit.dof, 3)
    np.testing.assert_allclose(np.abs(on.host(fit.null_space)), [[0, 0], [1, 0]], atol=1e-6)


def test_column_scales(on):
    design = np.stack([np.ones(5), 1e7 * np.arange(5)], axis=-1).astype(np.float32)
    fit = on.run(lsqx.lstsq, design, np.array([3, 5, 7, 9, 11], np.float32))
    np.testing.assert_allclose(on.host(fit.params), np.float32([3, 2e-7]), rtol=1e-5, strict=True)
    on.equal(fit.rank, 2)


def test_zero_column_in_a_batch(on):
    x = np.arange(4.0)
    designs = np.stack([np.stack([x**0, x, last], axis=-1) for last in (x**2, 0 * x)])
    fit = on.run(lsqx.lstsq, designs, 1 + 2 * x)
    on.close(fit.params, [[1, 2, 0], [1, 2, 0]])
    on.equal(fit.rank, [3, 2])
    on.equal(fit.status, [Status.SUCCESS, Status.RANK_DEFICIENT])


def test_gradient_at_equal_singular_values(jax):
    design, rhs = jax.numpy.eye(3, 2), jax.numpy.arange(1.0, 4)
    by_design, by_rhs = jax.grad(lambda A, b: lsqx.lstsq(A, b).params.sum(), (0, 1))(design, rhs)
    np.testing.assert_allclose(by_rhs, [1, 1, 0], atol=1e-12)
    np.testing.assert_allclose(by_design, [[-1, -2], [-1, -2], [3, 3]], atol=1e-12)


@pytest.mark.parametrize("written", ["with JAX", pytest.param("with NumPy", marks=pytest.mark.slow)])
def test_new_data_starts_and_bounds_compile_nothing(xla, written, jax, rng, caplog):
    exp = jax.numpy.exp if written == "with JAX" else np.exp
    x, counts = np.arange(10.0), []
    for i in range(6):
        y = jax.numpy.asarray(decay(x, 4, 0.5, 1) + rng.normal(0, 0.01, (1000, 10)))
        with jax.log_compiles():
            fit = lsqx.fit(lambda t, a, k, c: a * exp(-k * t) + c, x, y, [1 + i / 10, 1, 0], bounds=(0, 100 + i))
        assert fit.success.all()
        counts.append(caplog.text.count("Compiling"))
    assert counts[-1] == counts[0] > 0


@pytest.mark.backends("numpy", "strict", "jax", "jax-jit", "cupy")
@pytest.mark.parametrize("method", ["cholesky", "qr"])
def test_offset_data_in_a_stream(on, method, rng):
    i = np.arange(1000.0)
    design, y = np.stack([i**0, 1e6 + i], axis=-1), 1e8 + 2 * i + np.tile([0.1, -0.1, -0.1, 0.1], 250)
    empty = lsqx.NormalEquations(2, method=method)
    parts = [
        lsqx.NormalEquations.add(empty, on.array(a), on.array(b)) for a, b in zip(np.split(design, 10), np.split(y, 10))
    ]
    fit = on.run(lambda _: sum(parts[k] for k in rng.permutation(10)).solve(), i)
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params, [9.8e7, 2], rtol=1e-9)
    on.close(fit.chi2, 10, rtol=1e-6)
