"""Dask and xarray."""

import os
import pickle
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from common import START, T, decay, decays
from distributed import Client, LocalCluster

import lsqx
from lsqx._adapters import blocks

FIELDS = ("params", "stderr", "cov", "chi2", "dof", "status", "success", "at_bound", "null_space", "message")


def assert_same(lazy, expected):
    for name, found in zip(FIELDS, dask.compute(*(getattr(lazy, name) for name in FIELDS))):
        assert getattr(lazy, name).shape == np.shape(found) == np.shape(getattr(expected, name))
        if name == "message":
            assert np.all(found == expected.message)
        else:
            np.testing.assert_allclose(found, getattr(expected, name), rtol=1e-7, atol=1e-10, err_msg=name)


def test_lazy_arguments_of_every_kind(rng, monkeypatch):
    y, rate, sigma, upper = (
        decays(rng, 6, 5),
        rng.uniform(1, 2, (6, 5)),
        rng.uniform(1, 2, (6, 1, 24)),
        rng.uniform(1, 4, 5),
    )
    y[0, 0], y[1, 1] = np.nan, 0

    def call(wrap):
        bounds = {"amplitude": (None, wrap(upper, 2))}
        return lsqx.fit(decay, T, wrap(y, (2, 3, 10)), [2, wrap(rate, 4), 0.5], sigma=wrap(sigma, 5), bounds=bounds)

    lazy, expected, solves = call(da.from_array), call(lambda array, chunks: array), []
    solve = blocks._Task.__call__
    monkeypatch.setattr(blocks._Task, "__call__", lambda *args: solves.append(1) or solve(*args))
    assert isinstance(lazy["rate"], da.Array)
    assert "Lazy" in repr(lazy)
    assert not solves
    assert_same(lazy, expected)
    assert len(solves) == 6
    np.testing.assert_allclose(lazy.predict(T[:5]), expected.predict(T[:5]), atol=1e-9)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(lazy)).compute().stderr, expected.stderr, rtol=1e-7)
    assert len(lazy.to_pandas()) == 30


def test_lazy_ready_models_bases_and_single_curves(rng):
    y = decays(rng, 6)
    for model in (lsqx.models.exponential_offset, lsqx.bases.Polynomial(3)):
        assert_same(lsqx.fit(model, T, da.from_array(y, (4, 24))), lsqx.fit(model, T, y))
        assert_same(lsqx.fit(model, T, da.from_array(y[0], 10)), lsqx.fit(model, T, y[0]))


def test_lazy_blocks_through_jax(rng):
    y = decays(rng, 6)
    assert_same(lsqx.fit(decay, T, da.from_array(y, (3, 24)), START, backend="jax"), lsqx.fit(decay, T, y, START))


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("rows", [7, 200])
def test_lazy_linear_problems(batch, rows, rng):
    design, rhs, weights = rng.normal(size=(200, 4)), rng.normal(size=(*batch, 200)), rng.uniform(size=200)
    options = {"weights": weights, "constraints": (np.ones((1, 4)), [1.0])}
    lazy = lsqx.lstsq(da.from_array(design, (rows, 3)), da.from_array(rhs, (2,) * len(batch) + (rows,)), **options)
    assert_same(lazy, lsqx.lstsq(design, rhs, **options))
    np.testing.assert_allclose(lazy.predict(design), np.matvec(design, lazy.params.compute()))


def test_mistakes_raise_before_anything_is_computed():
    with pytest.raises(ValueError, match="p0 has 2 parameters"):
        lsqx.fit(decay, T, da.ones((4, 24)), [1, 1])


def test_cluster_that_loses_a_worker(rng, tmp_path):
    y, marker = decays(rng, 400), tmp_path / "killed"

    def fatal_once(block, block_id=None):
        if block_id == (5, 0) and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    model, design = lsqx.models.exponential_offset, rng.normal(size=(400, 3))
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, local_directory=str(tmp_path)) as cluster, Client(cluster):
        cube = da.from_array(y, (50, 24)).map_blocks(fatal_once, meta=y[:0])
        assert_same(lsqx.fit(model, T, cube, START), lsqx.fit(model, T, y, START))
        assert_same(lsqx.lstsq(da.from_array(design, (30, 3)), y[:, 0]), lsqx.lstsq(design, y[:, 0]))
    assert marker.exists()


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
