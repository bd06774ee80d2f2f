"""Models that mix their observations are batched as they are written, and mean what they do in NumPy."""

import threading
import warnings

import numpy as np
import pytest
import scipy.signal
from common import double, eager, gauss, plain_decay
from mixing_models import ALONG_ONE_AXIS, SPECIAL, WITH_TWO_AXES, X
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, ndimage, optimize, special

import lsqx
from lsqx import Status

MODELS = ALONG_ONE_AXIS | WITH_TWO_AXES | SPECIAL
TRUTH = np.array([[0.7, 0.41], [0.9, 0.33], [0.5, 0.62]])
# One of each operation that a record or a kernel has.
SAMPLE = ["convolve", "fitted kernel", "response", "extrema", "trapezoids", "CubicSpline", "shifted grid", "voigt"]
slow_model = pytest.mark.filterwarnings("ignore:the model does not broadcast")


def check(on, model, x=X):
    y = np.stack([model(X, *truth) for truth in TRUTH])
    slopes = np.stack([model(X, *TRUTH[0] + h) - model(X, *TRUTH[0] - h) for h in 1e-6 * np.eye(2)]) / 2e-6
    with warnings.catch_warnings(action="error", category=UserWarning):
        fit = on.run(lsqx.fit, model, x, y, TRUTH * 1.01, sigma=1.0)
    on.equal(fit.success, True)
    on.close(fit.params, TRUTH)
    on.close(fit.cov[0, ...], np.linalg.inv(slopes @ slopes.T), rtol=1e-6)
    on.close(fit.predict(X), y)
    return fit


@pytest.mark.never_fused
@pytest.mark.backends("numpy")
@pytest.mark.parametrize("name", MODELS)
def test_each_is_recorded(on, name):
    assert check(on, MODELS[name])._route == ("arrays", None)


@double
@pytest.mark.parametrize("name", SAMPLE)
def test_on_every_backend_and_route(on, name):
    check(on, MODELS[name])


@pytest.mark.backends("jax")
@pytest.mark.parametrize("name", ["with_out", "under_two_names", "through_a_view", "masked", "filter", "j1", "slices"])
def test_jax_drops_no_write_and_takes_scipys_functions(on, name):
    check(on, MODELS[name])


@pytest.mark.never_fused
@eager
@pytest.mark.parametrize("name", ["convolve", "masked", "trapezoids", "piecewise", "interp1d", "outer", "polyval"])
def test_with_an_x_for_each_problem(on, name):
    check(on, MODELS[name], np.tile(X, (3, 1)))


def test_the_faddeeva_function_for_a_backend_that_lacks_it(monkeypatch, rng):
    monkeypatch.setattr("lsqx._backend.NUMPY.has_ufunc", lambda ufunc: ufunc is not special.wofz, raising=False)
    z = 10 ** rng.uniform(-3, 3, 300) * np.exp(1j * rng.uniform(0, np.pi, 300))
    z = np.r_[z, -z[abs(z) < 3]]
    fit = lsqx.fit(lambda z, a: special.wofz(a * z), np.stack([z, z]), special.wofz(z), [1.0], max_iter=0)
    assert fit._route == ("arrays", None)
    assert_allclose(fit.predict(np.stack([z, z]))[0], special.wofz(z), rtol=1e-14)


def test_a_long_curve_is_convolved_without_a_matrix():
    x, pulse = np.linspace(0, 5, 5000), np.hanning(31)

    def model(x, a, k):
        return scipy.signal.fftconvolve(plain_decay(x, a, k), pulse, "same")

    assert_allclose(lsqx.fit(model, x, [model(x, *truth) for truth in TRUTH], [1, 0.5]).params, TRUTH)


def test_a_table_with_edges(on):
    grid, x = np.linspace(6550, 6576, 105), np.linspace(6558, 6568, 41)
    shape = interpolate.interp1d(grid, gauss(grid, 1, 6563, 1.5))
    fit = on.run(lsqx.fit, lambda x, a, c: a * shape(x - c + 6563), x, np.tile(2 * shape(x - 0.4), (2, 1)), [1, 6563])
    on.close(fit.params, [[2, 6563.4]] * 2, single=1e-4)
    with pytest.raises(ValueError, match="interpolation range"):
        lsqx.fit(lambda x, a, c: a * shape(x - c + 6563), x, x, [1, 6600])


@slow_model
def test_a_model_is_called_near_its_start_and_within_its_bounds():
    seen, x = [], np.arange(21.0)

    def blurred(x, a, s):
        seen.append(float(s))
        return ndimage.gaussian_filter1d(a * (x > 10), s)

    y = [blurred(x, 2.0, 1.4), blurred(x, 3.0, 1.6)]
    assert_allclose(lsqx.fit(blurred, x, y, [1, 1.5], bounds=(0, [9, 1.6])).params, [[2, 1.4], [3, 1.6]])
    assert 1 < min(seen) <= max(seen) <= 1.6


@slow_model
def test_an_ode_solver_is_named_and_called_no_more_than_by_scipy(rng):
    calls = []

    def logistic(t, start, rate):
        calls.append(1)
        return integrate.odeint(lambda y, _: rate * y * (1 - y), start, t, rtol=1e-10, atol=1e-12)[:, 0]

    y = logistic(X, 0.1, 2) + rng.normal(0, 0.01, (40, len(X)))
    calls.clear()
    expected = [optimize.curve_fit(logistic, X, curve, [0.15, 1.5])[0] for curve in y]
    theirs = len(calls)
    fit = lsqx.fit(logistic, X, y, [0.15, 1.5], workers=1)
    assert len(calls) - theirs < 1.05 * theirs
    assert_allclose(fit.params, expected, rtol=1e-5)
    assert "odeint" in repr(fit)


@pytest.mark.parametrize(
    "model",
    [lambda x, a, b: a * (x ^ 2) + b, lambda x, a, b: ~(a * x) + b, lambda x, a, b: (x > a) - (x > b)],
    ids=["xor", "invert", "subtract"],
)
def test_what_numpy_refuses_is_refused(on, model):
    with pytest.raises(TypeError):
        on.run(lsqx.fit, model, X, np.tile(X, (2, 1)), [1, 1])


GAPPY = np.array([0, 1, np.nan, 3, 4])


@pytest.mark.always_jitted
@pytest.mark.parametrize("x", [GAPPY, np.tile(GAPPY, (2, 1))], ids=["shared", "own"])
def test_a_gap_in_x_reaches_a_model_that_copes(on, x):
    fit = on.run(
        lsqx.fit, lambda x, a, b: a + b * (x - np.nanmean(x)), x, np.tile(1.0 + 2 * np.arange(5), (2, 1)), [0, 0]
    )
    on.equal(fit.status, Status.SUCCESS)
    on.close(fit.params, [[5, 2]] * 2)


@slow_model
def test_a_gap_in_x_is_left_out_for_a_model_that_does_not():
    def centred(x, a, b):
        return a + b * (x - x.mean())

    y = 1.0 + 2 * np.arange(5)
    for options in ({}, {"compile": True}, {"backend": "jax"}):
        fit = lsqx.fit(centred, GAPPY, [y, y], [0, 0], **options)
        assert_allclose(fit.params, [[5, 2]] * 2)
    assert_allclose(fit.predict(GAPPY)[0], 1 + 2 * GAPPY)
    assert_allclose(lsqx.fit(centred, [np.arange(5), np.arange(3)], [y, y[:3]], [0, 0]).params, [[5, 2], [3, 2]])


def test_the_libraries_are_left_as_they_were_and_other_threads_are_undisturbed():
    before, found = (np.zeros, np.asarray, scipy.signal.fftconvolve.__code__), []

    def elsewhere():
        found.append((type(np.zeros(2)), type(scipy.signal.fftconvolve(X, X))))

    def model(x, a, b):
        thread = threading.Thread(target=elsewhere)
        thread.start()
        thread.join()
        return MODELS["fftconvolve"](x, a, b)

    assert lsqx.fit(model, X, np.tile(X, (2, 1)), [1, 1]).route == "arrays"
    assert set(found) == {(np.ndarray, np.ndarray)}
    assert (np.zeros, np.asarray, scipy.signal.fftconvolve.__code__) == before


LINES = np.array([-1.0, 0.3, 1.2])
SECOND_AXIS = {
    "last": (lambda t, k: (k * t[:, None] * np.array([1.0, 2, 4])).sum(1), [2.0]),
    "as long as the first": (lambda t, k: (k * t[:, None] * np.arange(8.0)).sum(1), [2.0]),
    "multiplet": (lambda x, c, d: (1 / (1 + (x - c - LINES[:, None]) ** 2)).sum(0) + d * x, [4.2, 0.1]),
}


@pytest.mark.parametrize("name", SECOND_AXIS)
def test_a_second_axis_never_shares_the_index_of_the_first(name):
    (model, truth), t = SECOND_AXIS[name], np.arange(1.0, 9)
    y, start = np.tile(model(t, *truth), (40_000, 1)), np.multiply(truth, 0.9)
    with warnings.catch_warnings(action="error"):
        fit = lsqx.fit(model, t, y, start)
    assert fit.route == "fused"
    assert fit.success.all()
    assert_allclose(fit.params, np.broadcast_to(truth, fit.params.shape))
