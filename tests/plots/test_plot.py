import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from common import START, T, decay, decays

import lsqx


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.backends("numpy", "strict", "cupy")
def test_curve_shows_the_chosen_problem(on, rng):
    y = decays(rng, 2, 3)
    fit = on.run(lsqx.fit, decay, T, y, START)
    top, bottom = lsqx.plot.curve(fit, on.array(T), on.array(y), (1, 2)).axes
    params = on.host(fit.params)[1, 2]
    np.testing.assert_array_equal(top.lines[0].get_ydata(), y[1, 2])
    np.testing.assert_allclose(top.lines[1].get_ydata(), decay(top.lines[1].get_xdata(), *params))
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), y[1, 2] - decay(T, *params))
    assert len(top.collections) == 1
    with pytest.raises(ValueError, match="index must pick"):
        lsqx.plot.curve(fit, T, y)


def test_curve_of_other_kinds_of_fit(rng):
    y, design = decays(rng, 2), np.vander(T, 3)
    cube = xr.DataArray(y.T, dims=("t", "pixel"), coords={"t": T}).chunk(pixel=1)
    for fit, x, data in (
        (lsqx.lstsq(design, y + 0j), design, y),
        (lsqx.fit(lsqx.bases.Polynomial(2), T, y), T, y),
        (lsqx.fit(lambda x, a, b, c: a + b * x[0] + c * x[1], (T, T * T), y, [0, 0, 0]), (T, T * T), y),
        (lsqx.fit(lsqx.bases.Polynomial(2), cube.t, cube, dim="t"), cube.t, cube),
    ):
        residuals = lsqx.plot.curve(fit, x, data, 1).axes[1].lines[0].get_ydata()
        np.testing.assert_allclose(residuals, y[1] - np.polyval(np.polyfit(T, y[1], 2), T), atol=1e-7)


def test_maps_mark_failed_pixels(rng):
    y = decays(rng, 4, 5)
    y[1, 2] = 0
    images = {
        axes.get_title(): axes.images[0] for axes in lsqx.plot.maps(lsqx.fit(decay, T, y, START)).axes if axes.images
    }
    assert list(images) == ["amplitude", "rate", "offset", "status"]
    np.testing.assert_array_equal(np.argwhere(images["rate"].get_array().mask), [[1, 2]])


def test_error_bars_and_left_out_points_on_the_callers_axes(rng):
    y, ax = decays(rng, 2), plt.subplots()[1]
    y[1, 3] = np.nan
    options = {"sigma": 0.1 + T, "where": np.arange(len(T)) != 7}
    assert lsqx.plot.curve(lsqx.fit(decay, T, y, START, **options), T, y, 1, ax=ax, **options) is ax.figure
    lines = {line.get_label(): line for line in ax.lines}
    assert lines["left out"].get_xydata().tolist() == [[T[7], y[1, 7]]]
    assert lines["missing or off scale"].get_xdata().tolist() == [T[3]]
    assert np.flatnonzero(np.isnan(lines["data"].get_ydata())).tolist() == [3, 7]
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 1], y[1, 0] + [-0.1, 0.1])


def test_a_model_that_mixes_its_points_is_drawn_at_those():
    y = np.cumsum(2 * T)
    fit = lsqx.fit(lambda x, a: np.cumsum(a * x), T, y, [1])
    np.testing.assert_allclose(lsqx.plot.curve(fit, T, y).axes[0].lines[1].get_ydata(), y)


@pytest.mark.parametrize("batch", [(5,), (2, 3)])
def test_maps_of_one_or_two_axes_with_any_name(batch, rng):
    fit = lsqx.fit(lambda x, **p: p["a$_$b"] * x, T, decays(rng, *batch), {"a$_$b": 1})
    figure, ax = plt.subplots(2)
    lsqx.plot.maps(fit, ax=ax)
    figure.canvas.draw()
    np.testing.assert_array_equal(
        ax[0].images[0].get_array() if batch[1:] else ax[0].lines[0].get_ydata(), fit["a$_$b"]
    )
