import tracemalloc

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
from common import START, T, decay, decays
from numpy.testing import assert_allclose

import lsqx

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GRID = np.meshgrid(np.arange(9.0), np.arange(7.0))
SPOTS = np.array([[10, 4.2, 3.1, 1.5, 1], [5, 3.5, 2.6, 1.2, 2], [7, 5, 3, 1, 0.5]])
IMAGES = lsqx.models.gaussian2d(GRID, *SPOTS.T[..., None, None])


@pytest.fixture(params=["whole", "in slabs"])
def slabs(request, monkeypatch):
    if request.param == "in slabs":
        monkeypatch.setattr("lsqx._inputs.intake.axis.SLAB_ENTRIES", 100)
        monkeypatch.setattr("lsqx._inputs.intake.slabs.SLAB_ENTRIES", 130)


@pytest.mark.always_jitted
@pytest.mark.backends("numpy", "strict", "jax", "jax-jit", "cupy")
def test_observations_on_the_first_axis(on, rng, slabs):
    y, sigma = decays(rng, 2, 4), rng.uniform(1, 2, (2, 4, len(T)))
    expected = lsqx.fit(decay, T, y, START, sigma=sigma)
    y, sigma = (np.ascontiguousarray(np.moveaxis(a, -1, 0)) for a in (y, sigma))
    fit = on.run(lsqx.fit, decay, T, y, START, sigma=sigma, axis=0)
    on.close(fit.params, expected.params)
    on.close(fit.stderr, expected.stderr)
    on.close(fit.predict(T[:3]), np.moveaxis(expected.predict(T[:3]), -1, 0))
    on.close(fit.predict_stderr(T[:, None, None]), np.moveaxis(expected.predict_stderr(T), -1, 0))


@pytest.mark.backends("numpy", "strict", "jax", "cupy")
def test_images_whose_axes_lie_apart(on, slabs):
    cube = np.ascontiguousarray(IMAGES.swapaxes(0, 1))
    fit = on.run(lsqx.fit, lsqx.models.gaussian2d, GRID, cube, axis=(0, 2))
    on.close(fit.params, SPOTS)
    on.close(fit.predict(GRID), cube)


@pytest.mark.parametrize(
    "x",
    [GRID, np.array(GRID), tuple(g.ravel() for g in GRID), (GRID[0][:1], GRID[1][:, :1]), tuple(g[None] for g in GRID)],
    ids=["meshgrid", "stack", "flat", "sparse", "as y"],
)
def test_the_forms_of_an_images_coordinates(x):
    spoilt = np.ma.array(IMAGES + 99 * (GRID[0] == 0) + 99 * (GRID[1] == 0), mask=np.tile(GRID[1] == 0, (3, 1, 1)))
    fit = lsqx.fit(lsqx.models.gaussian2d, x, spoilt, where=np.arange(9)[None, :] > 0, axis=(-2, -1))
    assert_allclose(fit.params, SPOTS)
    assert_allclose(fit.predict(x), IMAGES)
    one = lsqx.fit(lsqx.models.gaussian2d, GRID, IMAGES[0], axis=(-2, -1))
    assert_allclose(one.params, SPOTS[0])
    assert len(lsqx.plot.curve(fit, x, IMAGES, 1).axes[0].lines[0].get_ydata()) == 63


def test_dask_and_xarray():
    cube = IMAGES.transpose(1, 2, 0)
    lazy = lsqx.fit(lsqx.models.gaussian2d, GRID, da.from_array(cube, (4, 5, 2)), axis=(0, 1))
    assert_allclose(lazy.params.compute(), SPOTS)
    for fit in (lazy, lazy.compute()):
        assert_allclose(np.asarray(fit.predict(GRID)), cube)
    labelled = xr.DataArray(cube, dims=("y", "x", "frame"))
    fit = lsqx.fit(lsqx.models.gaussian2d, GRID, labelled, sigma=np.ones((1, 1, 3)), axis=(0, 1))
    assert_allclose(fit.params, SPOTS)
    assert fit.predict(tuple(xr.DataArray(g, dims=("y", "x")) for g in GRID)).dims == labelled.dims


@pytest.mark.parametrize("source", ["array", "strided", "file"])
@pytest.mark.slow
def test_a_cube_is_not_copied(source, tmp_path, monkeypatch):
    for module in ("axis", "slabs"):
        monkeypatch.setattr(f"lsqx._inputs.intake.{module}.SLAB_ENTRIES", 1 << 16)
    monkeypatch.setattr("lsqx._backend.NUMPY.tile_bytes", 1 << 20)
    cube, x, axis = np.ones((1000, 60, 50)), np.arange(1000.0), 0
    if source == "strided":
        cube, axis = cube.reshape(20, 3000, 50), (0, 2)
    with h5py.File(tmp_path / "cube.h5", "w") as file:
        y = file.create_dataset("cube", data=cube) if source == "file" else cube
        tracemalloc.start()
        fit = lsqx.fit(lambda x, a: a + 0 * x, x, y, [2], axis=axis, compile=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert fit.success.all()
    assert peak < cube.nbytes / 4


@pytest.mark.parametrize(
    ("x", "y", "words"),
    [(T, np.ones((24, 3)), "axis=0"), (T, np.ones((3, 24, 2)), "axis=1"), (np.ones(63), IMAGES, r"axis=\(-2, -1\)")],
)
def test_a_shape_error_suggests_the_axis(x, y, words):
    with pytest.raises(ValueError, match=words):
        lsqx.fit(decay, x, y, START)


@pytest.mark.parametrize("axis", [2, (0, 0), (), 0.5, True])
def test_an_axis_that_is_none(axis):
    with pytest.raises((ValueError, TypeError), match="axis"):
        lsqx.fit(decay, T, np.ones((24, 3)), START, axis=axis)
