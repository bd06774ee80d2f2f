import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from common import START, T, decay, decays
from numpy.testing import assert_allclose
from stored import make_samples

import lsqx

KINDS = {name: kind for name, kind in make_samples.plain_kinds().items() if isinstance(kind[0], lsqx.Fit)}
SAVED = {
    release: pickle.loads(Path(make_samples.__file__).with_name(f"{release}-datasets.pickle").read_bytes())
    for release in ("d306021", "1945482")
}


def model_of(fit):
    return fit._reader.held.model if hasattr(fit._reader, "held") else getattr(fit._reader, "basis", None)


def assert_same(found, fit, x):
    for name in [*make_samples.FIELDS, "corr", "aic"]:
        ours, theirs = (np.asarray(getattr(f, name)) for f in (found, fit))
        if name == "null_space":
            ours, theirs = (a @ a.swapaxes(-1, -2) for a in (ours, theirs))
        if name != "iterations":
            assert_allclose(ours.ravel(), theirs.ravel(), 1e-3, 1e-6, err_msg=name)
    for method in ("predict", "predict_stderr") if x is not None else ():
        assert_allclose(getattr(found, method)(x), getattr(fit, method)(x), 1e-3, 1e-6, err_msg=method)


@pytest.mark.parametrize("name", KINDS)
def test_every_kind_comes_back_from_a_file(name, tmp_path):
    fit, x = KINDS[name]
    fit.to_xarray().to_netcdf(tmp_path / "fit.nc")
    found = lsqx.Fit.from_xarray(xr.load_dataset(tmp_path / "fit.nc"), model_of(fit))
    assert_same(found, fit, x)
    assert np.all(found.message == fit.message)


@pytest.mark.parametrize(("release", "name"), [(release, name) for release in SAVED for name in SAVED[release]])
def test_what_each_release_saved(release, name):
    dataset, (fit, x) = xr.Dataset.from_dict(SAVED[release][name]), KINDS[name]
    found = lsqx.Fit.from_xarray(dataset, model_of(fit))
    again = found.to_xarray()
    for key in dataset:
        assert_allclose(again[key], dataset[key], 1e-6, 1e-20, err_msg=key)
    if x is not None and name != "untidy batch":
        assert_allclose(found.predict(tuple(x) if name == "stack of x" else x), fit.predict(x), 1e-3, 1e-5)


def test_labels_layout_loss_and_intervals_come_back(rng):
    counts = rng.poisson(30 * decays(rng, 3).T)
    cube = xr.DataArray(counts, dims=("t", "pixel"), coords={"t": T, "pixel": list("abc")})
    for y, options in ((cube, {"dim": "t"}), (counts, {"axis": 0})):
        fit = lsqx.fit(decay, T, y, [60, 1, 9], loss="poisson", intervals=0.9, **options)
        found = lsqx.Fit.from_xarray(fit.to_xarray(), decay)
        assert type(found) is type(fit)
        assert_same(found, fit, T)
        assert_allclose(found.intervals, fit.intervals)
        assert_allclose(found.residuals(T, y), fit.residuals(T, y))


def test_problems_that_xarray_masked_have_no_data(rng):
    dataset = lsqx.fit(decay, T, decays(rng, 3), START).to_xarray()
    found = lsqx.Fit.from_xarray(dataset.where(dataset.dim_0 > 0), decay)
    assert found.status.tolist() == [lsqx.Status.NO_DATA, 0, 0]
    assert_allclose(found.stderr[1:], dataset["stderr"][1:])


def test_mistakes(rng):
    dataset = lsqx.fit(decay, T, decays(rng), START).to_xarray()
    with pytest.raises(ValueError, match="amplitude"):
        lsqx.Fit.from_xarray(dataset, lambda x, a, b, c: a)
    with pytest.raises(ValueError, match="Polynomial"):
        lsqx.Fit.from_xarray(lsqx.fit(lsqx.bases.Polynomial(2), T, T).to_xarray(), lsqx.bases.Chebyshev(2))
    with pytest.raises(ValueError, match="no 'cov'"):
        lsqx.Fit.from_xarray(dataset.drop_vars("cov"), decay)


@pytest.mark.parametrize("name", ["untidy batch", "complex", "intervals", "polynomial", "band spline", "shared design"])
@pytest.mark.parametrize("dims", [["param"], ["cov_j", "limit"], ["param", "cov_i", "cov_j"]])
def test_a_dataset_that_xarray_has_reordered(name, dims):
    fit, x = KINDS[name]
    dataset = fit.to_xarray()
    found = lsqx.Fit.from_xarray(dataset.sortby([d for d in dims if d in dataset.dims], ascending=False), model_of(fit))
    assert found.names == fit.names
    assert_same(found, fit, x)
    assert name != "intervals" or np.array_equal(found.intervals, fit.intervals)


def test_a_reordered_dataset_of_an_earlier_release_and_a_part_of_one():
    dataset, (fit, x) = xr.Dataset.from_dict(SAVED["1945482"]["one curve"]), KINDS["one curve"]
    assert_same(lsqx.Fit.from_xarray(dataset.sortby("param"), model_of(fit)), fit, x)
    with pytest.raises(ValueError, match="param lacks 'rate'"):
        lsqx.Fit.from_xarray(dataset.drop_sel(param="rate"))


def test_names_that_collide(rng):
    table = lsqx.fit(lambda x, b, b_stderr: b + b_stderr * x, T, 1 + 2 * T, [0, 0], sigma=1.0).to_pandas()
    assert_allclose(table[["b", "b_stderr"]], [[1, 2]])
    assert {"fit_b_stderr", "b_stderr_stderr"} < set(table)
    for dim in ("param", "status"):
        y = xr.DataArray(decays(rng, 3), dims=(dim, "t"), coords={dim: [7, 8, 9]})
        fit = lsqx.fit(decay, T, y, START, dim="t")
        assert fit["rate"][dim].values.tolist() == fit.to_pandas().index.tolist() == [7, 8, 9]
        with pytest.raises(ValueError, match=f"called '{dim}'.*Rename"):
            fit.to_xarray()
