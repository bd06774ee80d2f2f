"""Labelled arguments and results."""

import sys

import numpy as np
import pytest
import xarray as xr
from common import START, T, decay, decays

import lsqx


@pytest.fixture
def cube(rng):
    coords = {"row": [10, 20], "col": list("abc"), "time": T, "depth": (("row", "col"), np.ones((2, 3)))}
    return xr.DataArray(decays(rng, 2, 3), dims=("row", "col", "time"), coords=coords).transpose("row", "time", "col")


@pytest.mark.parametrize("lazy", [False, True])
def test_arguments_align_by_name(cube, lazy):
    sigma, rate = (
        0.1 + 0 * cube.col.size + cube.row / 100 + cube.time / 50,
        xr.DataArray([1, 2, 1.5], dims="col"),
    )
    y = cube.chunk(row=1, time=10) if lazy else cube
    fit = lsqx.fit(decay, y.time, y, {"amplitude": 2, "rate": rate, "offset": 0}, sigma=sigma.T, dim="time")
    plain = cube.transpose(..., "time").values
    expected = lsqx.fit(decay, T, plain, [2, rate.values, 0], sigma=sigma.values[:, None, :])
    assert (fit.params.dims, fit["rate"].dims) == (("row", "col", "param"), ("row", "col"))
    assert (fit.chi2.chunks is not None) == lazy
    xr.testing.assert_equal(fit.chi2.depth, cube.depth)
    np.testing.assert_allclose(fit.stderr.sel(param="rate"), expected.stderr[..., 1])
    np.testing.assert_allclose(
        (fit.predict(cube.time) - cube).transpose("row", "col", "time"), expected.predict(T) - plain
    )
    np.testing.assert_allclose(fit.to_pandas().loc[(20, "b"), "rate"], expected["rate"][1, 1])
    assert lsqx.fit(decay, "time", y, fit.params, dim="time").success.all()


def test_several_observation_dimensions():
    u, v, height = (xr.DataArray(np.arange(n) + 1.0, dims=name) for name, n in (("u", 7), ("v", 9), ("spot", 3)))
    images = lsqx.models.gaussian2d((u, v), height, 4, 5, 1.5, 1).assign_coords(u=u, v=v)
    fit = lsqx.fit(lsqx.models.gaussian2d, (u, v), images, dim=("u", "v"))
    np.testing.assert_allclose(fit["amplitude"], height)
    np.testing.assert_allclose(fit.predict((u, v)) - images, 0, atol=1e-9)


@pytest.mark.filterwarnings("ignore")
def test_dataset_saves(cube, tmp_path):
    dataset = lsqx.fit(decay, cube.time, cube, START, dim="time").to_xarray()
    dataset.to_netcdf(tmp_path / "fit.nc")
    dataset.to_zarr(tmp_path / "fit.zarr")
    for copy in (xr.load_dataset(tmp_path / "fit.nc"), xr.open_zarr(tmp_path / "fit.zarr")):
        np.testing.assert_array_equal(copy.params.sel(param="rate"), dataset.params[..., 1])


@pytest.mark.parametrize("dim", [None, "frequency"])
def test_missing_dim_lists_those_there_are(cube, dim):
    with pytest.raises(ValueError, match=r"\('row', 'time', 'col'\)"):
        lsqx.fit(decay, T, cube, START, dim=dim)


def test_missing_package_names_its_extra(rng, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"lsqx\[xarray\]"):
        lsqx.fit(decay, T, decays(rng), START).to_xarray()


def test_predicting_at_an_x_with_other_labels_pairs_by_position_and_warns():
    x = xr.DataArray(np.outer([1, 2, 3], T), dims=("well", "time"), coords={"well": [1, 2, 3]})
    fit = lsqx.fit(lambda x, a, b: a * x + b, x, 2 * x + 1, [1, 1], dim="time")
    with pytest.warns(UserWarning, match="paired by position"):
        predicted = fit.predict(x.assign_coords(well=[7, 8, 9]))
    xr.testing.assert_allclose(predicted, 2 * x + 1)
