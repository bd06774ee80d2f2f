"""Predictors that do not lie along the observations, integers that index, and models that return an image."""

import pickle

import numpy as np
import pytest
from common import one_of_each, scipy_fits
from numpy.testing import assert_allclose
from scipy import ndimage, special

import lsqx

EDGES, T = np.arange(-4.0, 5), np.linspace(0, 3, 7)
DESIGN = np.random.default_rng(0).uniform(0.5, 2, (10, 3))
TRUTH = np.array([[900, 0.3, 1.2], [400, -0.5, 0.8], [650, 0.1, 1.5]])
ROWS, COLUMNS = np.arange(5.0), np.arange(6.0)


def binned(edges, n, m, s):
    return n * np.diff(special.ndtr((edges - m) / s))


def joined(t, n, m, s):
    return np.concatenate([n * np.exp(-s * t), n * np.cos(t + m)])


def by_columns(x, n, m, s):
    return n * x[:, 0] ** m * np.exp(-s * x[:, 1] * x[:, 2])


def separable(x, n, m, s):
    return n * np.outer(np.exp(-s * (x[0] - 2 - m) ** 2), np.exp(-s * (x[1] - 2.5) ** 2))


def blurred(x, n, m, s):
    return ndimage.uniform_filter(n * np.exp(-s * ((x[0] - 2 - m) ** 2 + (x[1] - 2.5) ** 2)), (3, 2))


def curves(model, x):
    return np.array([model(x, *point) for point in TRUTH])


@one_of_each
@pytest.mark.parametrize(("model", "x"), [(binned, EDGES), (joined, T), (by_columns, DESIGN)])
def test_an_array_of_another_shape_is_passed_whole(model, x, on, rng):
    y = curves(model, x) + rng.normal(0, 1, curves(model, x).shape)
    fit = on.run(lsqx.fit, model, x, y, [600.0, 0.2, 1.0])
    params, cov = scipy_fits(model, x, y, [600, 0.2, 1])
    on.close(fit.params, params)
    on.close(fit.cov, cov, rtol=1e-4, single=2e-2)
    on.close(fit.predict(on.array(x[1:])), [model(x[1:], *point) for point in params], rtol=1e-5, atol=1e-4)


def test_beside_a_constant_for_each_problem_and_after_the_fit():
    def model(x, n, m, s):
        return binned(x[0], n, m, s) + x[1]

    floor = np.array([[1.0], [5], [20]])
    y = curves(binned, EDGES) + floor
    y[1, 2] = np.nan
    fit = lsqx.fit(model, (EDGES, floor), y, [600, 0.2, 1], sigma=1.0)
    assert_allclose(fit.params, TRUTH, 1e-7)
    assert fit.n_obs.tolist() == [8, 7, 8]
    assert_allclose(fit.residuals((EDGES, floor), y), 0 * y, atol=1e-6)
    assert_allclose(fit[2].predict(([-9, 9], 0.0)), [650], 1e-7)
    assert_allclose(fit[0].predict_stderr(([-90, 90], 0.0)), fit.stderr[0, :1])
    assert_allclose(lsqx.curve_fit(binned, EDGES, curves(binned, EDGES), [600, 0.2, 1])[0], TRUTH, 1e-7)


@pytest.mark.parametrize("model", [binned, lambda x, n, m, s: n * x.no_such_thing, lambda x, n, m, s: n * m * s])
def test_a_result_of_another_length_is_the_error_of_a_wrong_x(model):
    with pytest.raises(ValueError, match=r"x has shape \(9,\), but y has shape \(3, 7\)") as raised:
        lsqx.fit(model, EDGES, np.ones((3, 7)), [1, 1, 1])
    assert "Given that array whole, the model" in raised.value.__notes__[0]


def test_the_trial_stays_within_the_bounds():
    seen = []

    def model(edges, n, m, s):
        seen.append(float(s))
        return binned(edges, n, m, s)

    lsqx.fit(model, EDGES, curves(binned, EDGES)[0], [600, 0, -1], bounds={"s": (0.5, 3)}).predict(EDGES)
    assert min(seen) >= 0.5


GRIDS = {
    "two axes": (separable, (ROWS, COLUMNS)),
    "a meshgrid": (blurred, tuple(np.meshgrid(ROWS, COLUMNS, indexing="ij"))),
    "mgrid": (blurred, np.mgrid[:5, :6]),
    "flat": (lambda x, *p: separable((x[::6] // 6, x[:6]), *p), np.arange(30.0)),
}


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("compile", [False, True])
def test_a_model_that_returns_an_image(name, compile):
    model, x = GRIDS[name]
    y = np.moveaxis(curves(model, x), 0, 1)
    fit = lsqx.fit(model, x, y, [600, 0.2, 1], axis=(0, 2), compile=compile, sigma=np.ones((5, 6)))
    assert_allclose(fit.params, TRUTH, 1e-7)
    assert_allclose(fit.predict(x), y, atol=1e-6)
    assert fit.predict_stderr(x).shape == y.shape


def test_lazy_labelled_and_saved():
    xarray, dask = pytest.importorskip("xarray"), pytest.importorskip("dask.array")
    x, y = (ROWS, COLUMNS), curves(separable, (ROWS, COLUMNS))
    finer = (np.linspace(0, 4, 9), COLUMNS)
    lazy = lsqx.fit(separable, x, dask.from_array(y, (2, 5, 6)), [600, 0.2, 1], axis=(1, 2))
    assert_allclose(lazy.predict(finer).compute(), curves(separable, finer), atol=1e-6)
    for fit in (pickle.loads(pickle.dumps(lazy.compute())), lsqx.Fit.from_xarray(lazy.to_xarray(), separable)):
        assert_allclose(fit.predict(finer), curves(separable, finer), atol=1e-6)
    cube = xarray.DataArray(y, dims=("frame", "row", "column"))
    fit = lsqx.fit(separable, x, cube, [600, 0.2, 1], dim=("row", "column"))
    xarray.testing.assert_allclose(fit.predict(x), cube, atol=1e-6)
    xarray.testing.assert_allclose(fit.residuals(x, cube), 0 * cube, atol=1e-6)


@pytest.mark.slow
def test_derivatives_by_a_whole_array(jax):
    def centre(edges):
        return lsqx.fit(binned, edges, curves(binned, EDGES)[0], [600.0, 0.2, 1.0])["m"]

    assert_allclose(jax.grad(centre)(jax.numpy.asarray(EDGES)).sum(), 1, 1e-6)  # it moves with the edges


def test_a_plot():
    pytest.importorskip("matplotlib")
    y = curves(binned, EDGES)
    figure = lsqx.plot.curve(lsqx.fit(binned, EDGES, y, [600, 0.2, 1]), EDGES, y, 1)
    assert_allclose(figure.axes[0].lines[1].get_ydata(), y[1], atol=1e-6)


def gains(x, g):
    return g[x[0]] * g[x[1]]


PAIRS = np.array([[0, 0, 1], [1, 2, 2]])


@one_of_each
@pytest.mark.parametrize("x", [PAIRS, (PAIRS[0], np.array([[1, 2, 2], [1, 2, 2]]))], ids=["shared", "its own"])
def test_integers_index(x, on):
    fit = on.run(
        lsqx.fit,
        gains,
        x,
        np.array([[2.0, 3, 6], [8, 12, 24]])[: 2 if isinstance(x, tuple) else 1].squeeze(),
        {"g": 1.5},
        shapes={"g": 3},
    )
    expected = np.array([[1, 2, 3], [2, 4, 6]]) if isinstance(x, tuple) else np.array([1, 2, 3])
    on.close(fit["g"], expected)
    on.close(fit.predict((on.array([2, 1]), on.array([2, 1]))), expected[..., :0:-1] ** 2)


def test_integers_are_reals_for_a_model_that_takes_those():
    def model(x, a):
        y = np.zeros_like(x)
        y += a * x**-1
        return y

    assert_allclose(lsqx.fit(model, np.arange(1, 6), 0.5 / np.arange(1, 6), [1]).params, 0.5)
    with pytest.raises(IndexError, match="out of bounds"):
        lsqx.fit(gains, PAIRS + 1, [2, 3, 6], {"g": 1}, shapes={"g": 3})
    in_columns = lsqx.fit(lambda x, *g: np.array(g)[x].prod(axis=1), PAIRS.T, [2, 3, 6], [1, 1, 1])
    assert_allclose(in_columns.params, [1, 2, 3])


def test_only_the_integers_that_index_keep_their_type():
    def model(x, a, g):
        out = np.zeros_like(x["nu"])
        out[x["on"]] = a * (x["nu"] ** 3 * 1e-27 + x["nu"] ** -1)[x["on"]]
        return out + g[x["band"]]

    table = {"nu": np.arange(1, 9) * 10**9, "band": np.arange(8) % 2, "on": np.arange(8) > 0}
    y = model(table | {"nu": 1.0 * table["nu"]}, 0.5, np.array([2, 3]))
    assert_allclose(lsqx.fit(model, table, y, [1, 1], shapes={"g": 2}).params, [0.5, 2, 3])
    fit = lsqx.fit(lambda x, a: a * np.r_[x[0][: x[1]], x[0][x[1] :] ** -1], (np.arange(1, 5), 2), [3, 6, 1, 0.75], [1])
    assert_allclose(fit.params, 3)


@pytest.mark.slow
def test_on_jax_an_index_is_held_to_numpys_rules(jax):
    y = jax.numpy.array([2.0, 3, 6])
    with pytest.raises(IndexError, match="out of bounds"):
        lsqx.fit(gains, PAIRS + 1, y, {"g": 1}, shapes={"g": 3})
    fit = lsqx.fit(lambda x, g: jax.numpy.take(g, x[0]) * g[x[1]], PAIRS, y, {"g": 1}, shapes={"g": 3})
    assert_allclose(fit.params, [1, 2, 3])


@pytest.mark.parametrize("batch", [(), (1,), (3,), (2, 3), (5,)])
def test_a_matrix_that_broadcasts_by_chance(batch):
    def model(x, n, m, s):
        return n * np.exp(-x[0] * (np.array([m, s, 1]) @ x[1]))

    x = (np.linspace(0, 1, 10), DESIGN.T)
    fit = lsqx.fit(model, x, np.broadcast_to(model(x, *TRUTH[0]), (*batch, 10)), [600, 0.2, 1])
    assert_allclose(fit.params, np.broadcast_to(TRUTH[0], (*batch, 3)), 1e-7, strict=True)


def test_a_design_matrix_beside_an_axis_and_a_kernel_beside_a_meshgrid():
    y = curves(by_columns, DESIGN)
    for count in (2, 3):
        fit = lsqx.fit(
            lambda x, p: p[0] * np.exp(-x[:, :2] @ p[1:]), DESIGN, y[:count].T, [[600, 1, 1]], shapes={"p": 3}, axis=0
        )
        expected = lsqx.fit(
            lambda x, a, b, c: a * np.exp(-b * x[0] - c * x[1]), tuple(DESIGN.T), y[:count], [600, 1, 1]
        )
        assert_allclose(fit.params, expected.params, 1e-6)

    def model(x, n, m, s):
        return ndimage.convolve(n * np.exp(-s * ((x[0] - 2 - m) ** 2 + (x[1] - 2.5) ** 2)), x[2])

    x = (*np.mgrid[:5, :6], DESIGN[:3])
    assert_allclose(lsqx.fit(model, x, curves(model, x), [600, 0.2, 1], axis=(1, 2)).params, TRUTH, 1e-7)


def test_two_readings_that_differ_are_told():
    def model(x, n, m, s):
        return ndimage.gaussian_filter(n * np.exp(-s * ((x[0] - 2 - m) ** 2 + (x[1] - 2.5) ** 2)), 1.0)

    with pytest.warns(UserWarning, match="flattened.*one vector for each axis"):
        lsqx.fit(model, np.mgrid[:5, :6], curves(model, np.mgrid[:5, :6]), [600, 0.2, 1], axis=(1, 2))
    with pytest.warns(UserWarning, match=r"x\[1\] has shape \(3, 10\).*one row for each problem"):
        lsqx.fit(lambda x, a: a * x[0] * x[1][2], (DESIGN[:, 0], DESIGN.T), np.ones(10), [1])
