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
