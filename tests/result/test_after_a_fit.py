"""Parts, errors by name, criteria, residuals and derived quantities."""

import pickle
from html.parser import HTMLParser

import astropy.units as u
import dask.array as da
import lmfit
import numpy as np
import pytest
import xarray as xr
from common import START, T, by_value, decay, decays
from numpy.testing import assert_allclose, assert_array_equal

import lsqx
from lsqx.bases import BSpline, Hat, Polynomial

MASK = np.arange(12).reshape(3, 4) % 5 == 1
INDEXES = [
    1,
    (-1, 2),
    np.s_[::-1, 1:3],
    np.s_[..., 0],
    MASK,
    [2, 0, 2],
    ([0, 1], [3, 1]),
    np.s_[None, :, [1]],
    np.s_[:0],
]
FIELDS = ("params", "stderr", "cov", "corr", "status", "aic", "null_space")


def untidy(rng):
    y = decays(rng, 3, 4)
    y[0, 1], y[1, 2], y[2, 0, 5] = np.nan, 0, np.nan
    return y


def labelled(y):
    return xr.DataArray(y, dims=("row", "column", "t"), coords={"t": T, "row": [5, 6, 7]})


def lmfit_of(y, **options):
    return lmfit.Model(decay).fit(y, **dict(zip(("t", "amplitude", "rate", "offset"), (T, *START))), **options)


@pytest.mark.always_jitted
@pytest.mark.long_on("jax-32-jit")
def test_the_numbers_are_lmfits(on, rng):
    y = decays(rng, 2)
    fit = on.run(lsqx.fit, decay, T, y, START)[1]
    theirs = lmfit_of(y[1])
    theirs.params.add("area", expr="amplitude / rate")
    theirs = lmfit.Model(decay).fit(y[1], theirs.params, t=T)
    for name, expected in (("reduced_chi2", theirs.redchi), ("aic", theirs.aic), ("bic", theirs.bic)):
        on.close(getattr(fit, name), expected)
    on.close(fit.errors["rate"], theirs.params["rate"].stderr, 1e-4)
    on.close(fit.corr[1, 2], theirs.params["rate"].correl["offset"], 1e-4)
    on.close(fit.residuals(on.array(T), on.array(y[1])), y[1] - theirs.best_fit, atol=1e-5)
    value, error = fit.derive(lambda rate, amplitude: amplitude / rate)
    on.close(value, theirs.params["area"].value, 1e-5)
    on.close(error, theirs.params["area"].stderr, 1e-4)


def test_criteria_count_free_directions_and_take_poissons_deviance(rng):
    counts = rng.poisson(decay(T, 30, 1, 3))
    fit = lsqx.fit(decay, T, counts, [20, 1, 3], loss="poisson", fixed=["offset"])
    assert_allclose([fit.aic, fit.bic], [fit.chi2 + 4, fit.chi2 + 2 * np.log(len(T))])
    assert_array_equal(fit.corr[2], [0, 0, 1])
    assert dict(fit.errors) == dict(zip(fit.names, fit.stderr))


@pytest.mark.backends("numpy", "strict", "jax", "cupy")
@pytest.mark.long_on("cupy-fused", "jax")
def test_parts_follow_numpys_indexing(on, rng):
    y = untidy(rng)
    for fit in (on.run(lsqx.fit, decay, T, y, START), on.run(lsqx.lstsq, np.vander(T, 3), y)):
        for index in INDEXES:
            part, flat = fit[on.array(index) if index is MASK else index], np.arange(12).reshape(3, 4)[index]
            for name in FIELDS:
                whole = on.host(getattr(fit, name))
                assert_allclose(on.host(getattr(part, name)), whole.reshape(12, *whole.shape[2:])[flat], 1e-12)
    with pytest.raises(IndexError):
        fit[0, 0, 0]


@pytest.mark.parametrize("kind", ["lazy", "labelled", "both"])
@pytest.mark.parametrize("model", [decay, Polynomial(2)], ids=["model", "basis"])
@pytest.mark.slow
def test_lazy_and_labelled_fits(kind, model, rng):
    y, p0 = untidy(rng), START if model is decay else None
    y[1, 2] = np.nan
    plain = lsqx.fit(model, T, y, p0, intervals=0.9)
    data = y if kind == "labelled" else da.from_array(y, (2, 3, -1))
    data = data if kind == "lazy" else labelled(data).transpose("t", ...)
    fit = lsqx.fit(model, T, data, p0, intervals=0.9, **({} if kind == "lazy" else {"dim": "t"}))
    for index in INDEXES:
        assert_allclose(fit[index].stderr, plain[index].stderr, 1e-6)
        assert_allclose(pickle.loads(pickle.dumps(fit[index])).compute().predict(T), plain[index].predict(T), 1e-6)
    for name in ("corr", "intervals", "bic", "reduced_chi2"):
        assert_allclose(getattr(fit, name), getattr(plain, name), 1e-5)
    first = fit.names[0]
    found = fit.derive(lambda **p: p[first] ** 2)
    assert_allclose(found, [plain[first] ** 2, 2 * np.abs(plain[first]) * plain.errors[first]], 1e-6)
    residuals = fit.residuals(T, data, where=T > 0)
    assert isinstance(residuals if kind == "lazy" else residuals.data, da.Array) == (kind != "labelled")
    if kind != "lazy":
        assert residuals.dims == data.dims
        assert found[1].dims == fit.errors[first].dims == ("row", "column")
        assert fit[1:, 0][first].row.values.tolist() == [6, 7]
        assert fit[(fit.status != 0).T].status.row.values.tolist() == [5, 6]
        residuals = residuals.transpose(..., "t")
    assert_allclose(residuals, np.where(T > 0, y - plain.predict(T), np.nan), atol=1e-7)


def test_a_traced_index(jax, rng):
    fit = lsqx.lstsq(np.vander(T, 3), jax.numpy.asarray(decays(rng, 3)))
    assert_allclose(jax.jit(lambda fit, i: fit[i].stderr)(fit, 2), fit.stderr[2])


def test_residuals_are_laid_out_as_y_with_gaps_as_nan(rng):
    y = np.ma.masked_array(decays(rng, 3, 4).transpose(2, 0, 1), False)
    y[4, 1, 2] = np.ma.masked
    fit = lsqx.fit(decay, T, y, START, axis=0)
    expected = y.filled(np.nan) - decay(T[:, None, None], *fit.params.transpose(2, 0, 1))
    assert_allclose(fit.residuals(T, y), expected, atol=1e-12)
    assert_allclose(fit[1:].residuals(T, y[:, 1:]), expected[:, 1:], atol=1e-12)
    assert_allclose(fit[1, 2].residuals(T, y[:, 1, 2]), expected[:, 1, 2], atol=1e-12)
    assert np.isnan(fit.residuals(T, y, where=T > 0)[0]).all()
    flux = y.data[:, 0, 0] * u.Jy
    assert_allclose(lsqx.fit(decay, T, flux, START).residuals(T, flux.to(u.mJy)), expected[:, 0, 0], atol=1e-7)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_part_takes_the_same_part_of_y(axis, rng):
    y = np.moveaxis(decays(rng, len(T), len(T)), -1, axis)  # square, so that a wrong order would pass unnoticed
    fit = lsqx.fit(decay, T, y, START, axis=axis)
    whole, every = fit.residuals(T, y), slice(None)
    for index in [(3, every), (every, 3), (3, 4), (slice(2), 1)]:
        of_y = (*index[:axis], every, *index[axis:])
        assert_allclose(fit[index].residuals(T, y[of_y]), whole[of_y], atol=1e-12)
    if axis == 0:
        chosen = fit["rate"] > np.median(fit["rate"])
        assert_allclose(fit[chosen].residuals(T, y[:, chosen]), whole[:, chosen], atol=1e-12)


def test_residuals_refuse_what_does_not_match(rng):
    y = labelled(decays(rng, 3, 4))
    fit = lsqx.fit(decay, "t", y, START, dim="t")
    with pytest.raises(ValueError, match="x does not align"):
        fit.residuals(y.t[::-1], y)
    with pytest.raises(ValueError, match="where does not align"):
        fit.residuals("t", y, where=(y.row > 5)[::-1])
    with pytest.raises(ValueError, match=r"y has shape \(2, 4"):
        lsqx.fit(decay, T, y.values, START).residuals(T, y.values[:2])
    design = np.vander(T, 2) * 1j
    with pytest.raises(ValueError, match="conjugate"):
        lsqx.lstsq(design, T, conjugate=design / 3).residuals(design, T)


def test_a_polynomial_far_from_the_origin_keeps_its_errors(rng):
    years, y = 2000 + 4 * T, decays(rng, 2)
    fit = lsqx.fit(Polynomial(3), years, y, sigma=1)
    leverages = np.sqrt(np.sum(np.linalg.qr(np.vander(T, 4))[0] ** 2, axis=1))
    at = years[5]
    assert_allclose(fit.derive(lambda c0, c1, c2, c3: c0 + at * (c1 + at * (c2 + at * c3)))[1], leverages[5], 1e-6)
    for model in (Polynomial(3), None):
        assert_allclose(lsqx.Fit.from_xarray(fit.to_xarray(), model).predict_stderr(years), [leverages] * 2)


@pytest.mark.parametrize("basis", [Polynomial(3), BSpline(np.arange(6)), Hat(np.linspace(0, 5, 35))], ids=repr)
def test_derive_and_corr_of_a_basis(basis, rng):
    x = np.linspace(0, 5, 90)
    y, design = rng.normal(size=90), basis(x)
    fit, (params, (chi2,), *_) = lsqx.fit(basis, x, y), np.linalg.lstsq(design, y)
    cov = np.linalg.inv(design.T @ design) * chi2 / (90 - len(params))
    expected = params[2] - 2 * params[0], np.sqrt(cov[2, 2] - 4 * cov[0, 2] + 4 * cov[0, 0])
    assert_allclose(fit.derive(lambda c2, c0, factor=2: c2 - factor * c0), expected)
    assert_allclose(fit.corr, cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov))), atol=1e-10)


def test_derive_knows_what_is_determined_and_refuses_mistakes(rng):
    y = 2 * T + rng.normal(0, 0.1, len(T))
    fit = lsqx.fit(lambda x, a, b: (a + b) * x, T, y, [1, 2], sigma=0.1)
    assert_allclose(fit.derive(lambda a, b: a + b), [T @ y / (T @ T), 0.1 / np.sqrt(T @ T)], 1e-6)
    assert fit.derive(lambda a: 2 * a)[1] == np.inf
    assert np.isnan(fit.corr).all()
    with pytest.raises(ValueError, match="takes 'c', but the parameters are a, b"):
        fit.derive(lambda c: c)
    with pytest.raises(TypeError, match="one number"):
        fit.derive(lambda a, b: (a, b))
    with pytest.raises(TypeError, match="unit s"):
        fit.derive(lambda a: a * u.s)


def test_derive_with_complex_parameters(rng):
    fit = lsqx.fit(decay, T, decays(rng) * (1 + 2j), [2 + 1j, 1.0, 1j])
    assert_allclose(fit.derive(lambda offset: 2 * offset), [2 * fit["offset"], 2 * fit.errors["offset"]])
    assert_allclose(fit.derive(lambda rate: np.log(rate))[1], fit.errors["rate"] / fit["rate"])


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_notebook_gets_a_table_with_names_as_they_are(batch, rng):
    name, texts = "<b>&a$_$b", []
    fit = lsqx.fit(lambda x, **p: p[name] * x, T, decays(rng, *batch), {name: 1}, intervals=0.9)
    parser = HTMLParser()
    parser.handle_data = texts.append
    parser.feed(fit._repr_html_())
    assert name in texts
    assert "<table>" in fit._repr_html_()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("upper", [0.1, np.array([0.1, 0.05])])
def test_a_fit_on_its_bound_is_read_within_the_bound(upper, dtype):
    def model(x, a, f):
        if f > 0.1:
            raise ValueError("f is a fraction")
        return a + by_value(f) * x

    x = np.arange(5, dtype=dtype)
    with pytest.warns(UserWarning, match="once for each"):
        fit = lsqx.fit(model, x, np.tile(1 + x, (2, 1)), [1, 0.01], bounds={"f": (0, upper)}, sigma=1.0)
    for part in (fit, fit[::-1][::-1]):
        np.testing.assert_allclose(part.predict(x), fit["a"][:, None] + np.multiply.outer(upper * np.ones(2), x), 1e-6)
        np.testing.assert_allclose(part.predict_stderr(x), [np.sqrt(0.2 + (x - 2) ** 2 / 10)] * 2, 1e-5)
        with pytest.warns(UserWarning, match="once for each"):
            np.testing.assert_allclose(part.derive(lambda f: model(1, 0, f))[1], 0.1**0.5, 1e-5)


def test_a_function_that_cannot_be_batched_is_derived_with_one_warning():
    x = np.arange(5.0)
    fit = lsqx.fit(lambda x, a, b: a + b * x, x, [1 + 2 * x, 3 - x], [1, 1], sigma=1.0)
    with pytest.warns(UserWarning, match="once for each") as caught:
        largest, _ = fit.derive(lambda a, b: np.linalg.eigvalsh([[a, b], [b, a]])[-1])
    assert len(caught) == 1
    np.testing.assert_allclose(largest, [3, 4])
