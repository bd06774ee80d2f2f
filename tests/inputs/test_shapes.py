"""Parameters that are arrays give what the same model does with a parameter for each entry."""

import pickle

import numpy as np
import pytest
from common import one_of_each, scipy_fits
from numpy.testing import assert_allclose, assert_array_equal

import lsqx

X, SHAPES = np.linspace(0, 3, 40), {"a": 3, "m": 3}
NAMES = ("a[0]", "a[1]", "a[2]", "m[0]", "m[1]", "m[2]", "w")
START = {"a": 1.0, "m": [0.5, 1.5, 2.5], "w": 0.2}
FLAT = [1, 1, 1, 0.5, 1.5, 2.5, 0.2]


def bands(x, a, m, w):
    return a @ np.exp(-(((x - m[:, None]) / w) ** 2))


def spelt_out(x, a0, a1, a2, m0, m1, m2, w):
    return sum(a * np.exp(-(((x - m) / w) ** 2)) for a, m in ((a0, m0), (a1, m1), (a2, m2)))


@pytest.fixture
def y(rng):
    truth = FLAT * rng.uniform(0.95, 1.05, (4, 7))
    return spelt_out(X, *truth.T[..., None]) + rng.normal(0, 0.01, (4, 40))


@one_of_each
def test_against_scipy(on, y):
    fit = on.run(lsqx.fit, bands, X, y, START, shapes=SHAPES)
    params, cov = scipy_fits(spelt_out, X, y, FLAT)
    assert fit.names == NAMES
    on.close(fit.params, params)
    on.close(fit["m"], params[:, 3:6])
    on.close(fit["m[1]"], params[:, 4])
    on.close(fit.errors["a"], np.sqrt(np.diagonal(cov, axis1=1, axis2=2))[:, :3], rtol=1e-4, single=2e-2)
    total, error = fit.derive(lambda a: a.sum())
    on.close(total, params[:, :3].sum(axis=1))
    on.close(error, np.sqrt(cov[:, :3, :3].sum(axis=(1, 2))), rtol=1e-4, single=2e-2)
    on.close(fit.predict(on.array(X[:9])), spelt_out(X[:9], *params.T[..., None]), atol=1e-7)


OPTIONS = [
    ({"p0": [1, np.array([0.5, 1.5, 2.5]), 0.2]}, {}),
    ({"p0": FLAT}, {}),
    ({"p0": np.tile(FLAT, (4, 1))}, {}),
    ({"p0": START | {"a": np.ones((4, 1)), "m[2]": 2.4}}, {"p0": [*FLAT[:5], 2.4, 0.2]}),
    ({"fixed": "m"}, {"fixed": [3, 4, 5]}),
    ({"fixed": ["a[1]", -1]}, {"fixed": [1, 6]}),
    ({"fixed": [True, False, False]}, {"fixed": [0, 1, 2]}),
    ({"shared": ["m", "w"]}, {"shared": [3, 4, 5, 6]}),
    (
        {"bounds": {"a": (None, [0.9, 2, 0.95]), "a[1]": (1.1, 2)}},
        {"bounds": {"a0": (None, 0.9), "a1": (1.1, 2), "a2": (None, 0.95)}},
    ),
    ({"bounds": ([1, None, 0], 9)}, {"bounds": ([1, 1, 1, None, None, None, 0], 9)}),
    ({"intervals": 0.9, "loss": "huber"}, {"intervals": 0.9, "loss": "huber"}),
]


@pytest.mark.parametrize(("given", "meant"), OPTIONS)
def test_each_argument_that_takes_parameters(given, meant, y):
    fit = lsqx.fit(bands, X, y, **{"p0": START} | given, shapes=SHAPES)
    expected = lsqx.fit(spelt_out, X, y, **{"p0": FLAT} | meant)
    assert_allclose(fit.params, expected.params, 1e-7)
    assert_allclose(fit.cov, expected.cov, 1e-5, 1e-14)


def test_a_complex_matrix_a_guess_and_a_jacobian(rng):
    def model(x, *, scale, matrix):
        return scale * (matrix @ np.stack([x, x * x])).ravel()

    matrix = rng.normal(size=(3, 2)) + 1j * rng.normal(size=(3, 2))
    model.guess = lambda x, y: {"scale": 1.0, "matrix": 1j}
    y, shapes = model(X, scale=2, matrix=matrix), {"matrix": (3, 2)}
    fit = lsqx.fit(model, X, y, {"scale": 2}, shapes=shapes, fixed="scale")
    assert fit.names[:3] == ("scale", "matrix[0, 0]", "matrix[0, 1]")
    assert_allclose(fit["matrix"], matrix)
    line = lsqx.fit(lambda x, c: c[0] + c[1] * x, X, 2 + 3 * X, [0], shapes={"c": 2}, jac=lambda x, c: (x**0, x))
    assert_allclose(line["c"], [2, 3])


def test_derive_gives_one_number(y):
    with pytest.raises(ValueError, match=r"must return one number, not the shape \(3,\)"):
        lsqx.fit(bands, X, y, START, shapes=SHAPES).derive(lambda a: a / a[0])


def test_a_model_that_is_only_called(y):
    def opaque(x, a, m, w):
        return bands(x, a, np.sort(m), w)

    with pytest.warns(UserWarning, match="np.sort"):
        assert_allclose(
            lsqx.fit(opaque, X, y, START, shapes=SHAPES).params, lsqx.fit(spelt_out, X, y, FLAT).params, 1e-6
        )


def test_lazy_labelled_and_saved(y):
    xarray, dask = pytest.importorskip("xarray"), pytest.importorskip("dask.array")
    expected = lsqx.fit(bands, X, y, START, shapes=SHAPES)
    cube = xarray.DataArray(dask.from_array(y, (2, 40)), {"x": X}, ("pixel", "x"))
    fit = lsqx.fit(bands, "x", cube, START, shapes=SHAPES, dim="x")
    assert fit["a"].dims == ("pixel", "a_dim_0")
    assert_allclose(fit["a"], expected["a"])
    for p0 in (fit.params, {name: fit[name].T for name in START}):
        assert_allclose(lsqx.fit(bands, "x", cube, p0, shapes=SHAPES, dim="x", max_iter=0).params, expected.params)
    for restored in (pickle.loads(pickle.dumps(expected)), lsqx.Fit.from_xarray(expected.to_xarray(), bands)):
        assert_array_equal(restored["m"], expected["m"])
        assert_allclose(restored.predict(X), expected.predict(X))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shapes": {"b": 3}}, "shapes names 'b', but the parameters are a, m, w"),
        ({"shapes": {"a": 0}}, "positive integer"),
        ({"shapes": [3]}, "must be a dict"),
        ({"p0": START | {"m": [1, 2]}}, r"p0\['m'\] has shape \(2,\), but it must broadcast against \(\.\.\., 3\)"),
        ({"p0": np.ones(3)}, "does not suit shapes"),
        ({"p0": {"a": 1, "w": 1}}, r"lacks a start for 'm\[0\]'"),
        ({"fixed": "a[3]"}, r"fixed lists 'a\[3\]'"),
    ],
)
def test_mistakes(options, message, y):
    with pytest.raises((ValueError, TypeError), match=message):
        lsqx.fit(bands, X, y, **{"p0": START, "shapes": SHAPES} | options)
