"""One long curve in blocks, against the same in memory."""

import pickle

import numpy as np
import pytest
from common import decay
from numpy.testing import assert_allclose

import lsqx
from lsqx import Status

da = pytest.importorskip("dask.array")
X = np.linspace(0, 5, 9001)
START = {"amplitude": 20.0, "rate": 1.0, "offset": 3.0}


@pytest.fixture(autouse=True)
def short_blocks(monkeypatch):
    monkeypatch.setattr("lsqx._inputs.containers.deferred.SLAB_ENTRIES", 8000)
    monkeypatch.setattr("lsqx._inputs.intake.slabs.SLAB_ENTRIES", 3000)
    monkeypatch.setattr("lsqx._adapters.walks.stream._SAMPLE", 300)


@pytest.fixture
def never_whole(monkeypatch):
    monkeypatch.setattr("lsqx._adapters.walks.stream.fit_in_memory", None)


@pytest.fixture(params=["dask", "file"])
def in_blocks(request, tmp_path):
    def made(array):
        if request.param == "dask":
            return da.from_array(array, (1,) * (array.ndim - 1) + (3000,))
        return pytest.importorskip("zarr").create_array({}, data=array)

    return made


def assert_same(found, expected):
    for field in ("status", "rank", "dof", "n_obs", "at_bound", "names"):
        np.testing.assert_array_equal(getattr(found, field), getattr(expected, field), err_msg=field)
    for field in ("params", "stderr", "chi2", "sigma_unit"):
        assert_allclose(getattr(found, field), getattr(expected, field), rtol=2e-5, err_msg=field)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": 1 + X, "where": np.arange(9001) % 7 > 0},
        {"bounds": {"rate": (0, 1.1)}, "fixed": ["offset"]},
        {"loss": "soft_l1", "loss_scale": 2.0},
        {"loss": "poisson"},
        {"loss": lsqx.losses.Poisson(1.0), "tied": {"area": lambda amplitude, rate: amplitude / rate}},
    ],
    ids=lambda options: " ".join(options),
)
def test_a_stream_gives_the_fit_in_memory(options, in_blocks, never_whole, rng):
    y = rng.poisson(decay(X, 30, 1.2, 5)).astype(float)
    y[100:200] = np.nan
    fit = lsqx.fit(decay, X, in_blocks(y), START, **options).compute()
    assert_same(fit, expected := lsqx.fit(decay, X, y, START, tol=0, **options))
    assert_allclose(fit.predict_stderr(X[:3]), expected.predict_stderr(X[:3]), rtol=1e-4)


def test_each_long_curve_has_its_own_guess_and_status(in_blocks, never_whole, rng):
    y = decay(X, np.array([[3.0], [3e6], [3], [3]]), 1.2, 0.5) + rng.normal(0, 0.05, (4, len(X)))
    y[2, 4321], y[3] = np.inf, np.nan
    fit = lsqx.fit(lsqx.models.exponential, in_blocks(X), in_blocks(y)).compute()
    assert fit.status.tolist() == [0, 0, Status.INVALID_INPUT, Status.NO_DATA]
    assert_same(fit[:2], lsqx.fit(lsqx.models.exponential, X, y[:2], tol=0))


def test_a_peak_that_the_sample_lacks_is_still_fitted(never_whole, rng):
    def peak(x, height, centre, level):
        return height * np.exp(-(((x - centre) / 1e-3) ** 2)) + level

    y, start = peak(X, 5, 2.0003, 1) + rng.normal(0, 0.1, len(X)), [3, 2, 0]
    assert_same(lsqx.fit(peak, X, da.from_array(y, 3000), start).compute(), lsqx.fit(peak, X, y, start, tol=0))


@pytest.mark.parametrize(
    "model",
    [
        lambda x, a, k: a * np.exp(-k * (x - x[0])),
        lambda x, a, k: a * np.exp(-k * x) / np.exp(-k * x).mean(),
        lambda x, a, k: a * np.exp(-k * x) + 0 * X,
    ],
    ids=["an origin", "a mean", "an array of its own"],
)
def test_a_model_that_mixes_its_observations_gets_them_all(model, in_blocks, rng):
    y = model(X + 1, 3, 1.2) + rng.normal(0, 0.05, len(X))
    assert_same(lsqx.fit(model, X + 1, in_blocks(y), [2, 1]).compute(), lsqx.fit(model, X + 1, y, [2, 1]))


def test_a_lazy_stream_can_be_sent_to_other_processes(never_whole):
    lazy = lsqx.fit(decay, X, da.from_array(decay(X, 3, 1.2, 0.5), 3000), START)
    fit = pickle.loads(pickle.dumps(lazy)).compute()
    assert fit.success
    assert_allclose(fit.params, [3, 1.2, 0.5])


@pytest.mark.parametrize("stretch", [100, 0.1])
def test_a_slope_against_unix_time_is_found(stretch, in_blocks, never_whole, rng):
    y = 1 + 2 * X + rng.normal(0, 0.1, X.shape)
    fit = lsqx.fit(lambda x, a, b: a + b * x, 1.7e9 + stretch * X, in_blocks(y), [0, 0])
    line, cov = np.polyfit(stretch * X, y, 1, cov=True)
    assert np.asarray(fit.status) == Status.SUCCESS
    assert_allclose([np.asarray(fit.params)[1], np.asarray(fit.stderr)[1]], [line[0], cov[0, 0] ** 0.5], rtol=1e-4)


def test_a_curvature_that_is_too_weak_is_not_called_free(in_blocks, never_whole, rng):
    u = np.linspace(0, 1, len(X))
    y = 1 + 0.5 * u + 0.3 * u * u + rng.normal(0, 0.01, X.shape)
    fit = lsqx.fit(lambda t, a, b, c: a + b * t + c * t * t, 1.7e9 + 700 * u, in_blocks(y), [1, 0, 0])
    assert np.asarray(fit.status) == Status.ILL_CONDITIONED


def test_float32_judges_the_digits_of_all_of_x(in_blocks, never_whole, rng):
    """Its first piece alone would lose them."""
    t = np.r_[4 + 1e-6 * np.arange(2048), np.linspace(0, 4, len(X) - 2048)]
    y = 3 * np.exp(-1.2 * t) + rng.normal(0, 0.01, t.shape)
    fit = lsqx.fit(lambda t, a, k: a * np.exp(-k * t), t, in_blocks(y), [2, 1], dtype="float32")
    assert np.allclose(np.asarray(fit.params), [3, 1.2], rtol=2e-3)


def test_the_others_errors_allow_for_a_parameter_on_a_cusp(in_blocks, never_whole):
    design = np.c_[np.exp(-X), np.sqrt(X), np.ones_like(X)]
    y, bounds = in_blocks(design @ [50, -1, 7]), {"k": (0, None)}
    fit = lsqx.fit(lambda x, a, k, c: a * np.exp(-x) + np.sqrt(k * x) + c, X, y, [50, 1, 5], sigma=1.0, bounds=bounds)
    assert fit.status == Status.RANK_DEFICIENT
    assert_allclose(fit.stderr, np.sqrt(np.diag(np.linalg.inv(design.T @ design))) * [1, np.inf, 1], rtol=1e-5)
