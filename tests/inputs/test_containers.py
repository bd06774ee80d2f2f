"""Masks, units, digits, labels and tables, with the libraries that people keep them in."""

import pickle

import astropy.units as u
import h5py
import lmfit
import netCDF4
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
import zarr
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.table import MaskedColumn, QTable
from astropy.utils.masked import Masked
from common import double, gauss, line, plain_decay
from numpy.testing import assert_allclose

import lsqx
from lsqx import Status

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ureg = pint.UnitRegistry()
X = np.arange(5.0)
DESIGN = np.stack([X**0, X], axis=1)
FILLED, GAP = np.array([1, 3, -999, 7, 9.0]), X == 2
NOISY, KNOWN_ERRORS = np.array([1.1, 2.9, 5.2, 6.8, 9.1]), [0.077460, 0.031623]
SOLVERS = {
    "fit": lambda y, **o: lsqx.fit(line, X, y, [0, 0], **o),
    "basis": lambda y, **o: lsqx.fit(lsqx.bases.Polynomial(1), X, y, **o),
    "lstsq": lambda y, **o: lsqx.lstsq(DESIGN, y, **o),
    "stream": lambda y, **o: lsqx.NormalEquations(2).add(DESIGN, y, **o).solve(),
}
MASKED = {
    "Masked": lambda: Masked(FILLED, GAP),
    "Masked Quantity": lambda: Masked(FILLED * u.Jy, GAP),
    "CCDData": lambda: CCDData(FILLED, unit="adu", mask=GAP),
    "MaskedColumn": lambda: MaskedColumn(FILLED, mask=GAP, unit="Jy"),
    "pint": lambda: ureg.Quantity(np.ma.array(FILLED, mask=GAP), "m"),
    "nested": lambda: [[np.ma.array(FILLED, mask=GAP)]] * 2,
    "nested Masked": lambda: [(Masked(FILLED, GAP),)],
    "constant": lambda: [[1, 3, np.ma.masked, 7, 9]],
    "Series of arrays": lambda: pd.Series([np.ma.array(FILLED, mask=GAP)] * 2),
    "integers": lambda: Masked(FILLED.astype(np.int16), GAP),
}


@pytest.fixture
def variable(tmp_path):
    with netCDF4.Dataset(tmp_path / "y.nc", "w") as file:
        file.createDimension("x", 5)
        stored = file.createVariable("y", "i2", ("x",), fill_value=-999)
        stored.scale_factor = 0.5
        stored[:] = np.ma.array(FILLED, mask=GAP)
        yield stored


def check_mask_is_kept(y):
    for solve in SOLVERS.values():
        fit = solve(y)
        assert_allclose(fit.params, np.broadcast_to([1, 2], fit.params.shape))
        assert np.all(fit.n_obs == 4)
    assert_allclose(lsqx.curve_fit(line, X, y, sigma=np.ones(5), absolute_sigma=True)[0].ravel()[:2], [1, 2])
    guess = lsqx.models.exponential.guess
    assert_allclose(guess(X, y).ravel()[:2], guess(X, np.where(GAP, np.nan, FILLED)), rtol=1e-6)


@pytest.mark.parametrize("name", MASKED)
def test_a_mask_in_any_container(name):
    check_mask_is_kept(MASKED[name]())


def test_a_fill_value_in_netcdf(variable):
    check_mask_is_kept(variable)
    points = lsqx.plot.curve(SOLVERS["fit"](variable), X, variable).axes[0].lines[0].get_ydata()
    assert_allclose(points, np.where(GAP, np.nan, FILLED))


def test_masks_on_the_other_arguments():
    y, x = 1 + 2 * X + 50 * GAP, Masked(X, GAP)
    fits = [
        lsqx.fit(line, x, y, [0, 0]),
        lsqx.fit(lambda x: np.stack([x**0, x], axis=-1), x, y),
        lsqx.fit(line, X, y, [0, 0], sigma=Masked(X**0, GAP)),
        lsqx.fit(line, X, y, [0, 0], where=Masked(X >= 0, GAP)),
        lsqx.lstsq(Masked(DESIGN, np.outer(GAP, [False, True])), y),
    ]
    for params in (*(fit.params for fit in fits), lsqx.curve_fit(line, x, y, sigma=X**0, absolute_sigma=True)[0]):
        assert_allclose(params, [1, 2])
    for fit in fits[:2]:
        assert_allclose(fit.predict(x), np.where(GAP, np.nan, y))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("y", "sigma"),
    [
        (NOISY * u.Jy, 100 * u.mJy),
        (NOISY * u.Jy, 0.1),
        (NOISY * u.Jy, [0.1 * u.Jy, *[100 * u.mJy] * 4]),
        (NOISY * u.ABmag, 100 * u.mmag),
        (NOISY * ureg.m, 100 * ureg.mm),
        (NOISY * ureg.m, 10 * u.cm),
        (ureg.Quantity(NOISY, "degC"), ureg.Quantity(0.18, "delta_degF")),
        (ureg.Quantity(NOISY, "degC"), 100 * ureg.mK),
        (CCDData(NOISY, unit="Jy"), StdDevUncertainty(np.full(5, 100), unit="mJy")),
        (CCDData(NOISY, unit="Jy"), VarianceUncertainty(np.full(5, 1e4), unit="mJy2")),
        (NOISY, InverseVariance(np.full(5, 100))),
        (xr.DataArray(NOISY * ureg.m, dims="x"), xr.DataArray(np.full(5, 100) * ureg.mm, dims="x")),
    ],
)
def test_sigma_is_converted_to_the_unit_of_the_data(solver, y, sigma):
    fit = SOLVERS[solver](y, sigma=sigma)
    assert_allclose(fit.params, [1.04, 1.99])
    assert_allclose(fit.stderr, KNOWN_ERRORS, rtol=1e-4)


def test_units_of_covariances_and_in_curve_fit():
    y, covariance = NOISY * u.Jy, 1e4 * np.eye(5) * u.mJy**2
    assert_allclose(SOLVERS["fit"](y, noise_cov=covariance).stderr, KNOWN_ERRORS, rtol=1e-4)
    for sigma in (np.full(5, 100) * u.mJy, covariance):
        found = lsqx.curve_fit(line, X * u.s, y, sigma=sigma, absolute_sigma=True)[1]
        assert_allclose(np.sqrt(np.diag(found)), KNOWN_ERRORS, rtol=1e-4)


ANGLES, WAVES = np.linspace(0, 300, 20), np.linspace(650, 662, 30)
PEAK = gauss(WAVES, 2, 656, 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: SOLVERS["fit"](NOISY * u.Jy, sigma=1 * u.s),
        lambda: SOLVERS["lstsq"](NOISY, sigma=100 * u.mJy),
        lambda: lsqx.fit(lambda t, a, c: a * np.sin(t) + c, ANGLES * u.deg, ANGLES, [1, 0]),
        lambda: lsqx.fit(lambda t, a, c: a * np.sin(t + c), ANGLES * u.deg, ANGLES, [1, 0.1]),
        lambda: lsqx.curve_fit(lambda t, a, c: a * np.sin(t) + c, ANGLES * ureg.deg, ANGLES),
        lambda: lsqx.fit(gauss, WAVES * u.nm, PEAK, [1, 6560 * u.AA, 10 * u.AA]),
        lambda: lsqx.fit(gauss, WAVES * u.nm, PEAK, [1, 656, 1], bounds={"m": (6500 * u.AA, None)}),
        lambda: lsqx.fit(gauss, WAVES, PEAK * u.Jy, {"A": 1000 * u.mJy, "m": 656, "s": 1}),
        lambda: lsqx.fit(plain_decay, X * u.s, NOISY, [1, 1 / u.ms]),
        lambda: lsqx.fit(lambda x, a: a * x * u.mJy, X, NOISY * u.Jy, [1]),
        lambda: lsqx.fit(lsqx.bases.Hat([6500, 6620] * u.AA), WAVES * u.nm, PEAK),
        lambda: SOLVERS["fit"](NOISY).predict(X * u.nm),
        lambda: lsqx.NormalEquations(2).add(DESIGN, NOISY * u.Jy).add(DESIGN, NOISY * u.mJy),
    ],
)
def test_a_unit_that_cannot_be_honoured_is_named(call):
    with pytest.raises(ValueError, match="unit"):
        call()


@pytest.mark.parametrize(
    ("x", "start"),
    [(WAVES * u.nm, [1, 655, 2]), (WAVES * u.arcsec, [1, 655, 2]), (WAVES * u.nm, [1 * u.Jy, 655 * u.nm, 2 * u.nm])],
)
def test_consistent_units_are_fitted_and_predictions_convert(x, start):
    fit = pickle.loads(pickle.dumps(lsqx.fit(gauss, x, PEAK * u.Jy, start)))
    assert_allclose(fit.params, [2, 656, 1])
    assert_allclose(fit.predict(x.si), PEAK, atol=1e-9)
    assert_allclose(lsqx.plot.curve(fit, x.si, (PEAK * u.Jy).to("mJy")).axes[0].lines[0].get_ydata(), PEAK)


def test_a_model_that_converts_its_degrees_is_fitted():
    y = 2 * np.sin(np.radians(ANGLES) + 0.3)
    assert_allclose(lsqx.fit(lambda t, a, c: a * np.sin(np.radians(t) + c), ANGLES * u.deg, y, [1, 0]).params, [2, 0.3])


def test_a_checkpoint_remembers_its_units(tmp_path):
    lsqx.NormalEquations(2).add(DESIGN, NOISY * u.Jy).save(tmp_path / "sums")
    with pytest.raises(ValueError, match="unit mJy"):
        lsqx.NormalEquations.load(tmp_path / "sums").add(DESIGN, NOISY * u.mJy)


def test_what_cannot_be_used_unasked_is_mentioned():
    with pytest.warns(UserWarning, match="sigma=y.uncertainty"):
        SOLVERS["fit"](CCDData(NOISY, unit="Jy", uncertainty=StdDevUncertainty(X + 1)))
    y, sigma = (xr.DataArray(NOISY, dims="x", attrs={"units": unit}) for unit in ("Jy", "mJy"))
    with pytest.warns(UserWarning, match="unit 'mJy'"):
        SOLVERS["fit"](y, sigma=sigma)
    with pytest.warns(UserWarning, match="reindex"):
        lsqx.fit(line, pd.Series(X), pd.Series(NOISY)[::-1], [0, 0])


TIMES = 1_700_000_000 + np.arange(0, 101, 5)
PULSE = gauss(TIMES - TIMES[0], 3, 47, 12).astype(np.float32)


@double
@pytest.mark.long_on("cupy-fused")
def test_timestamps_beside_float32(on):
    for model, start in ((gauss, [2, TIMES[0] + 50.0, 10]), (lsqx.models.gaussian, None)):
        centres = on.host(on.run(lsqx.fit, model, TIMES, PULSE, start).params)
        assert abs(centres[1] - TIMES[0] - 47) < 1e-4
    assert on.host(on.run(lsqx.fit, line, X.astype(np.int16), NOISY.astype("f"), [0, 0]).params).dtype == np.float32


@pytest.mark.parametrize("model", [lsqx.models.gaussian, lsqx.bases.Polynomial(2)])
def test_timestamps_that_float32_cannot_hold_are_refused(model):
    with pytest.raises(ValueError, match="Subtract an origin"):
        lsqx.fit(model, TIMES, PULSE, dtype="float32")


def test_lstsq_aligns_by_name():
    design = xr.DataArray(DESIGN, {"t": X}, ("t", "term"))
    rhs = xr.DataArray(np.outer(1 + 2 * X, [1, 2, 3, 4, 5]), {"t": X}, ("t", "pixel"))
    sigma = xr.DataArray(X + 1, dims="pixel")
    for solve in (lsqx.lstsq, lambda *rows, **o: lsqx.NormalEquations(2).add(*rows, **o).solve()):
        fit = solve(design.T, rhs, sigma=sigma)
        assert_allclose(fit.params, np.outer(X + 1, [1, 2]))
        assert_allclose(fit.stderr, 10 * np.outer(X + 1, KNOWN_ERRORS), rtol=1e-4)
        with pytest.raises(ValueError, match="coordinate 't'"):
            solve(design, rhs[::-1])
    assert_allclose(lsqx.lstsq(design.T, rhs.chunk(pixel=2)).predict(design.T).compute(), rhs.T)
    assert_allclose(lsqx.lstsq(xr.DataArray(DESIGN), xr.DataArray(rhs.values.T)).params, np.outer(X + 1, [1, 2]))


FRAME = pd.DataFrame({"name": list("abcde"), "u": X, "v": X**2, "unused": [np.nan, 1, 1, 1, 1]})


def plane(d, a, b):
    return a * d["u"] + b * d.v


@pytest.mark.parametrize(
    "table",
    [FRAME, {"u": X, "v": X**2}, FRAME.to_records(), QTable({"u": X * u.s, "v": X**2}), FRAME.to_xarray()],
    ids=lambda table: type(table).__name__,
)
def test_a_table_of_predictors(table):
    y = np.outer([1, 2], 2 * X + 3 * X**2)
    fit = pickle.loads(pickle.dumps(lsqx.fit(plane, table, y, [1, 1])))
    assert_allclose(fit.params, [[2, 3], [4, 6]])
    assert list(fit.n_obs) == [5, 5]
    assert_allclose(fit.predict(table), y, atol=1e-9)
    assert_allclose(lsqx.curve_fit(plane, table, y)[0], fit.params)
    assert len(lsqx.plot.curve(fit, table, y, 1).axes) == 2


def test_a_table_on_every_backend(on):
    fit = on.run(lsqx.fit, plane, FRAME, 2 * X + 3 * X**2, [1, 1])
    on.close(fit.params, [2, 3])
    on.close(fit.predict(FRAME[:2]), [0, 5])


def test_curves_of_unequal_length():
    xs, ys = [X, X[:3], X[:4] + 1], [1 + 2 * X, 2 + X[:3], X[:4]]
    expected = [[1, 2], [2, 1], [-1, 1]]
    for form in (list, pd.Series, lambda curves: [curve.tolist() for curve in curves]):
        fit = lsqx.fit(line, form(xs), form(ys), [0, 0], sigma=form([x**0 for x in xs]))
        assert_allclose(fit.params, expected)
        assert list(fit.n_obs) == [5, 3, 4]
        assert_allclose(lsqx.curve_fit(line, form(xs), form(ys))[0], expected)
    assert_allclose(fit.predict(xs)[1], [2, 3, 4, np.nan, np.nan])
    assert_allclose(lsqx.lstsq([np.stack([x**0, x], axis=1) for x in xs], ys).params, expected)
    assert_allclose(lsqx.fit(line, X, [[ys[0], ys[1]]], [0, 0]).params, [expected[:2]])
    with pytest.raises(ValueError, match="length of curve 1"):
        lsqx.fit(line, xs, [ys[0], ys[2], ys[1]], [0, 0])


def test_curve_fit_to_one_number():
    assert_allclose(lsqx.curve_fit(lambda x, a, b: line(x, a, b) - NOISY, X, 0)[0], [1.04, 1.99])


def test_lmfits_parameters():
    start = lmfit.create_params(b={"value": 1, "max": 1.5}, a={"value": 1, "vary": False})
    assert_allclose(lsqx.fit(line, X, 3 + 2 * X, start).params, [1, 1.5])


def test_starts_from_defaults_and_guesses_and_a_mask_for_fixed(on):
    y = gauss(WAVES, 2, 656, 1) + np.array([[0.5], [1]])
    fit = on.run(lsqx.fit, lambda x, a=1, m=655.5, s=2, c=0, *, note="": gauss(x, a, m, s) + c, WAVES, y)
    on.close(fit.params, [[2, 656, 1, 0.5], [2, 656, 1, 1]])
    fit = on.run(lsqx.fit, lsqx.models.gaussian, WAVES, y, {"sigma": 1.0}, fixed=[False, False, True, False])
    on.close(fit.params, [[2, 656, 1, 0.5], [2, 656, 1, 1]])
    on.equal(fit.stderr[:, 2], 0)


def test_a_default_that_a_dict_leaves_out_stays_a_constant():
    assert lsqx.fit(lambda x, a, b=2: a + b * x, X, NOISY, {"a": 0}).names == ("a",)


@pytest.fixture(params=["h5py", "netCDF4", "zarr"])
def stored(request, tmp_path, monkeypatch):
    """Puts an array in a file. Slabs are tiny."""
    monkeypatch.setattr("lsqx._inputs.intake.slabs.SLAB_ENTRIES", 200)
    names = (f"v{i}" for i in range(9))
    if request.param == "zarr":
        yield lambda a: zarr.create_array(tmp_path / next(names), data=a, chunks=tuple(min(n, 3) for n in a.shape))
    elif request.param == "h5py":
        with h5py.File(tmp_path / "f.h5", "w") as file:
            yield lambda a: file.create_dataset(next(names), data=a)
    else:
        with netCDF4.Dataset(tmp_path / "f.nc", "w") as file:

            def put(a):
                name = next(names)
                made = file.createVariable(
                    name, a.dtype, [file.createDimension(f"{name}_{i}", n) for i, n in enumerate(a.shape)]
                )
                made[...] = a
                return made

            yield put


def assert_same(found, expected):
    for field in ("params", "stderr", "cov", "status", "null_space", "chi2"):
        assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-7, atol=1e-12)


def test_files_give_what_arrays_do(stored, rng):
    y, sigma, start = rng.normal(X, 1, (7, 13, 5)), rng.uniform(1, 2, (7, 1, 5)), rng.normal(size=(7, 13))
    y[3, 4, 1:] = y[6, 12, 2] = np.nan
    seen = []
    found = lsqx.fit(line, stored(X), stored(y), [start, 1], sigma=stored(sigma), progress=lambda *a: seen.append(a))
    assert_same(found, lsqx.fit(line, X, y, [start, 1], sigma=sigma))
    assert seen == sorted(seen)
    assert seen[-1] == (91, 91)
    assert found.status[3, 4] == Status.RANK_DEFICIENT
    assert_same(lsqx.fit(line, X, stored(np.moveaxis(y, -1, 0)), [0, 1], axis=0), lsqx.fit(line, X, y, [0, 1]))
    assert_same(lsqx.lstsq(stored(DESIGN), stored(y)), lsqx.lstsq(DESIGN, y))
    assert_allclose(lsqx.curve_fit(line, X, stored(y[:3]))[0], lsqx.curve_fit(line, X, y[:3])[0])


def test_a_tall_system_in_a_file(stored, rng):
    design, rhs = rng.normal(size=(150, 3)), rng.normal(size=150)
    in_file, expected = (stored(design), stored(rhs)), lsqx.lstsq(design, rhs, sigma=2.0)
    assert_same(lsqx.lstsq(*in_file, sigma=2.0), expected)
    assert_same(lsqx.NormalEquations(3).add(*in_file, sigma=2.0).solve(), expected)
