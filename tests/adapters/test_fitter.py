"""`Fitter` gives what `fit` would, with the model as it was."""

import dataclasses
import functools
import pickle
import sys
import types
import typing
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from common import START, T, decay, decays, plain_decay, scipy_fits
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, interpolate, ndimage

import lsqx
from lsqx._model import choice

FIELDS = ("params", "stderr", "cov", "chi2", "status", "n_obs", "rank", "null_space", "at_bound", "iterations")
GAIN, TABLES = 2.0, {"flat": [np.full(len(T), 2.0)]}
CURVE = 6 * np.exp(-T)


def assert_same(found, expected):
    assert found.route == expected.route and found.names == expected.names
    for name in FIELDS:
        assert_array_equal(getattr(found, name), getattr(expected, name), name, strict=True)


@pytest.fixture
def records(monkeypatch):
    made, record = [], choice.record
    monkeypatch.setattr(choice, "record", lambda *args: made.append(args) or record(*args))
    return made


@pytest.mark.backends("numpy", "strict", "jax", "cupy")
@pytest.mark.never_fused
def test_it_agrees_with_scipy(on, rng):
    fitter = lsqx.Fitter(decay, on.array(T), START)
    for count in (3, 3) if on.is_jax else (20, 19, 20):
        y = decays(rng, count)
        fit, (params, cov) = fitter(on.array(y)), scipy_fits(decay, T, y, START)
        on.close(fit.params, params, 1e-5, 1e-6)
        on.close(fit.cov, cov, 1e-3)
        assert fit.route == {"strict": "arrays", "jax": "xla"}.get(on.name, "fused")


def test_any_batch_gets_the_bits_of_fit_and_is_recorded_once(rng, records):
    fitter, kept = lsqx.Fitter(decay, T, START), []
    for batch in [(), (), (1,), (1,), (3,), (3,), (24,), (40,), (700,), (17,), (3000,), (20, 30), (33, 18), (0,)]:
        y = decays(rng, *batch)
        if y.size > 1000:  # for every stage
            rows = y.reshape(-1, len(T))
            rows[1, 3], rows[2], rows[3], rows[4], rows[5] = np.nan, np.nan, np.inf, 0.5, rng.normal(size=len(T))
        kept.append((y, fitter(y)))
    assert len(records) == 7, "(), (1,), (3,), (24,) as T is long, any other length, any two others, and none"
    for y, fit in kept:
        assert_same(fit, lsqx.fit(decay, T, y, START, compile=True))


def test_what_a_call_brings(rng):
    fitter = lsqx.Fitter(decay, T, START, sigma=0.1, bounds=([0, 0, 0.3], 9))
    for count in (20, 21, 30):
        y, start = decays(rng, count), rng.uniform(0.8, 1.2, (count, 3))
        given = {"p0": start, "sigma": rng.uniform(0.05, 0.1, y.shape), "where": rng.random(y.shape) > 0.1}
        for own in (given, {}, {"sigma": count / 100, "p0": [3, count / 20, 1]}):
            options = {"p0": START, "sigma": 0.1, "bounds": ([0, 0, 0.3], 9)} | own
            fit = fitter(y, **own)
            assert_same(fit, lsqx.fit(decay, T, y, compile=True, **options))
            assert fit.at_bound.any()


@pytest.mark.parametrize(
    "convert",
    [
        lambda y: (100 * y + 50).astype(np.uint16),
        lambda y: y.astype(">f8"),
        lambda y: np.asfortranarray(y)[::-1],
        lambda y: np.ma.masked_greater(y, 4.5),
        lambda y: y[0].tolist(),
    ],
)
def test_any_array(convert, rng):
    fitter = lsqx.Fitter(decay, T, START)
    for count in (18, 18, 19):
        y = convert(decays(rng, count))
        assert_same(fitter(y), lsqx.fit(decay, T, y, START, compile=True))


def test_axes_labels_guesses_and_bases(rng):
    xr = pytest.importorskip("xarray")
    by_axis, by_name = lsqx.Fitter(decay, T, START, axis=0), lsqx.Fitter(decay, T, START, dim="t")
    guessing, basis = lsqx.Fitter(lsqx.models.exponential_offset, T), lsqx.Fitter(lsqx.bases.Polynomial(1), T)
    for count in (18, 18, 19):
        y = decays(rng, count) * 10.0 ** (count - 18)
        expected = lsqx.fit(decay, T, y, START, compile=True)
        assert_same(by_axis(y.T), expected)
        assert_allclose(by_axis(y.T).residuals(T, y.T), expected.residuals(T, y).T)
        assert_array_equal(by_name(xr.DataArray(y, dims=("i", "t"))).params, expected.params)
        assert_same(guessing(y), lsqx.fit(lsqx.models.exponential_offset, T, y, compile=True))
        assert_allclose(basis(y).params, np.polynomial.polynomial.polyfit(T, y.T, 1).T)


def test_a_model_that_has_no_kernel():
    def blurred(t, a, width):
        return a * ndimage.gaussian_filter1d(np.exp(-t), width)

    fitter = lsqx.Fitter(blurred, T, [2, 1], bounds=(0.1, 10))
    for height in (3, 4):
        assert_allclose(fitter(blurred(T, height, 1.3)).params, [height, 1.3])
    assert lsqx.Fitter(decay, T, START, compile=False)(CURVE).route == "arrays"


def error_of(function, *args, **options):
    with pytest.raises((TypeError, ValueError)) as caught:
        function(*args, **options)
    return caught.type, str(caught.value)


@pytest.mark.parametrize(
    "given",
    [
        {"y": np.ones(5)},
        {"y": 1.0},
        {"y": ["a"] * len(T)},
        {"y": np.full(len(T), "a")},
        {"p0": [1, 2]},
        {"p0": {"amplitude": 1}},
        {"sigma": np.ones(3)},
        {"sigma": 1j},
        {"sigma": 1.0, "weights": 1.0},
        {"where": np.ones(len(T))},
        {"y": np.ones((20, len(T))), "p0": np.ones((21, 3))},
    ],
)
def test_bad_data_get_the_errors_of_fit(given):
    fitter = lsqx.Fitter(decay, T, START, compile=False)
    fitter(CURVE)
    fitter(np.tile(CURVE, (22, 1)), np.tile(START, (22, 1)))
    assert error_of(fitter, **{"y": CURVE} | given) == error_of(lsqx.fit, decay, T, **{"y": CURVE, "p0": START} | given)


@pytest.mark.parametrize(
    "given",
    [{"model": 3}, {"p0": [1]}, {"loss": "l2"}, {"bounds": (1, 0)}, {"fixed": "z"}, {"jac": 1}, {"workers": 0}],
)
def test_a_bad_call_is_refused_at_once(given):
    call = {"model": decay, "x": T, "p0": START} | given
    assert error_of(lsqx.Fitter, **call) == error_of(lsqx.fit, y=CURVE, **call)
    assert "'y'" in error_of(lsqx.Fitter, decay, T, y=CURVE)[1]


def test_a_model_that_raises_at_a_later_start():
    def guarded(t, a, k):
        if k < 0:
            raise ValueError("a negative rate")
        return plain_decay(t, a, k)

    fitter = lsqx.Fitter(guarded, T, compile=False)
    assert_allclose(fitter(CURVE, [1.0, 2.0]).params, [6, 1])
    assert error_of(fitter, CURVE, [1.0, -2.0])[1] == "a negative rate"


def test_a_failed_check_is_made_good_and_then_every_call_is_checked():
    def capped(t, a, k):
        y = plain_decay(t, a, k)
        return np.minimum(y, 7) if y.__class__ is np.ndarray else y

    fitter = lsqx.Fitter(capped, T, [1, 0.5])
    assert_allclose(fitter(CURVE).params, [6, 1])
    for _ in range(4):
        with pytest.warns(UserWarning, match="plainer route"):
            assert_allclose(fitter(capped(T, 9, 1)).params, [9, 1])
        assert_allclose(fitter(CURVE).params, [6, 1])


def test_threads(rng):
    fitter, frames = lsqx.Fitter(decay, T, START), [decays(rng, count) for count in rng.integers(17, 60, 200)]
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(fitter, frames))
    expected = lsqx.fit(decay, T, np.concatenate(frames), START, compile=True)
    assert_array_equal(np.concatenate([fit.cov for fit in fits]), expected.cov)


def test_it_keeps_no_data_alive(rng):
    fitter, y = lsqx.Fitter(decay, T, START), decays(rng, 20)
    fitter(y)
    held = weakref.ref(y)
    del y
    assert held() is None


def by_globals(t, a, k):
    return GAIN * TABLES["flat"][0] / 2 * plain_decay(t, a, k)


def change_globals(patch):
    patch.setattr(sys.modules[__name__], "GAIN", 5.0)
    patch.setattr(sys.modules[__name__], "plain_decay", None)


def with_closure():
    gain, table, settings = 2.0, np.ones((2, len(T))), {"scale": [1.0]}

    def change(patch):
        nonlocal gain
        gain, table[1], settings["scale"][0] = 3.0, 4.0, 5.0

    row = table[1]
    return (lambda t, a, k: gain * row * settings["scale"][0] * plain_decay(t, a, k)), change


def with_objects():
    class Base:
        gain = 2.0

        def curve(self, t, a, k):
            return self.gain * plain_decay(t, a, k)

    class Pair(typing.NamedTuple):
        table: np.ndarray

    @dataclasses.dataclass(slots=True)
    class Settings:
        scale: float

    class Model(Base):
        def __init__(self):
            self.settings, self.pair, self.other = Settings(1.0), Pair(np.ones(1)), types.SimpleNamespace(scale=1.0)

        @property
        def scale(self):
            return self.settings.scale * self.pair.table[0] * self.other.scale

        def __call__(self, t, a, k):
            return self.scale * super().curve(t, a, k)

    def change(patch):
        Base.gain, model.settings.scale, model.pair.table[0], model.other.scale = 3.0, 4.0, 5.0, 6.0

    return (model := Model()), change


def with_module_and_wrappers():
    config, defaults = types.ModuleType("config"), [1.0]
    config.gain = 2.0
    gain = np.vectorize(functools.cache(lambda t: config.gain))

    def model(t, a, k, *, scale):
        return scale[0] * gain(t) * plain_decay(t, a, k)

    def change(patch):
        config.gain, defaults[0] = 3.0, 4.0

    return functools.partial(model, scale=defaults), change


def with_a_librarys_wrappers_and_tables():
    gain, spline, series = 2.0, interpolate.CubicSpline([0, 2, 5], [1.0, 1, 1]), np.poly1d([1.0])

    @functools.singledispatch
    def scale(t):
        return gain * spline(t) * series(t)

    @np.errstate(over="ignore")
    def model(t, a, k):
        return scale(t) * plain_decay(t, a, k)

    def change(patch):
        nonlocal gain
        gain, spline.c[-1], series.c[0] = 3.0, 4.0, 5.0

    return model, change


def with_a_buffer_and_its_view():
    buffer, gain = np.zeros(2 * len(T)), [2.0]
    half = buffer[len(T) :]

    def model(t, a, k):
        buffer[len(T) :] = gain[0] * plain_decay(t, a, k)
        return half.copy()

    return model, lambda patch: gain.insert(0, 5.0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: (by_globals, change_globals),
        with_closure,
        with_objects,
        with_module_and_wrappers,
        with_a_librarys_wrappers_and_tables,
        with_a_buffer_and_its_view,
    ],
)
def test_the_model_stays_as_it_was(make, monkeypatch):
    (model, change), t, start = make(), T.copy(), [1.0, 0.5]
    fitter = lsqx.Fitter(model, t, start, compile=False)
    change(monkeypatch)
    t[:], start[:] = 0, []
    for _ in range(4):
        fit = fitter(CURVE)
        assert_allclose(fit.params, [3, 1])
    assert_allclose(fit.predict(T), CURVE)


def test_a_model_whose_state_a_library_holds_is_not_split_from_it():
    state = {"k": 1.0}
    solver = integrate.ode(lambda t, y: -state["k"] * y).set_integrator("dopri5", rtol=1e-12, atol=1e-14)

    def model(t, a, k):
        state["k"] = k
        solver.set_initial_value([a], -1.0)
        return np.array([solver.integrate(time)[0] for time in t])

    assert_allclose(lsqx.Fitter(model, T[:4], [1, 0.5])(np.exp(-2 * (T[:4] + 1))).params, [1, 2], 1e-6)


@pytest.mark.parametrize("earlier_calls", [0, 4])
@pytest.mark.parametrize("is_started", [False, True])
def test_a_change_of_which_it_has_no_copy_is_told(earlier_calls, is_started, tmp_path):
    np.save(path := tmp_path / "gain.npy", 2.0)
    fitter = lsqx.Fitter(lambda t, a, k: np.load(path) * plain_decay(t, a, k), T, [1, 0.5] if is_started else None)
    for _ in range(earlier_calls or not is_started):
        assert_allclose(fitter(CURVE, [1, 0.5]).params, [3, 1])
    np.save(path, 3.0)
    with pytest.warns(UserWarning, match="has changed since") as caught:
        fits = [fitter(CURVE, [1, 0.5]) for _ in range(6)]
    assert len(caught) == 1
    assert_allclose(fits[-1].params, [2, 1])


@pytest.mark.slow
def test_under_jit(jax):
    fitter = lsqx.Fitter(lambda t, a, k: a * jax.numpy.exp(-k * t), T, [1, 0.5])
    assert_allclose(jax.jit(lambda y: fitter(y).params)(CURVE), [6, 1])


def test_a_warning_that_rests_on_values_is_not_lost():
    fitter = lsqx.Fitter(decay, T, START, compile=False)
    fitter(CURVE, where=np.ones(len(T), int))
    with pytest.warns(UserWarning, match="where holds integers"):
        fitter(CURVE, where=np.arange(len(T)))


def through_a_series():
    table = np.ones(len(T))
    series = pd.Series(table, copy=False)
    return table.__setitem__, series.to_numpy


def through_a_ufunc():
    state = {}
    read = np.frompyfunc(lambda i: state["curve"][i], 1, 1)
    return lambda _, curve: state.update(curve=curve), lambda: read(np.arange(len(T))).astype(float)


@pytest.mark.filterwarnings("ignore:.*plainer route")  # as `fit` warns
@pytest.mark.parametrize("p0", [None, [5, 1.1]])
@pytest.mark.parametrize("make", [through_a_series, through_a_ufunc])
def test_what_a_model_writes_is_what_it_reads(make, p0):
    write, read = make()

    def model(t, a, k):
        write(..., np.exp(-k * t))
        return a * read() + k / 10

    model(T, 5, 1.1)
    assert_allclose(lsqx.Fitter(model, T, p0)(CURVE + 0.1, [5, 1.1]).params, [6, 1])


def test_an_object_of_a_librarys_does_not_keep_the_rest_from_being_copied():
    gain, flat = 2.0, pd.Series(np.ones(len(T)))
    fitter = lsqx.Fitter(lambda t, a, k: gain * flat.to_numpy() * plain_decay(t, a, k), T, compile=False)
    gain, flat[:] = 3.0, 4.0
    assert_allclose(fitter(CURVE, [1, 0.5]).params, [3, 1])


def test_a_pickle_holds_the_model_as_it_was(monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "TABLES", dict(TABLES))
    fitter = lsqx.Fitter(by_globals, T, [1, 0.5], bounds={"a": (0, 9)}, compile=False)
    fit = fitter(CURVE)
    monkeypatch.setattr(sys.modules[__name__], "GAIN", 5.0)
    TABLES.clear()
    fitter, fit = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps((fitter, fit)))))
    assert_same(fitter(CURVE), fit)
    assert_allclose(fit.predict(T), CURVE)
    assert_allclose(fit.params, [3, 1])


def test_on_cupy_a_later_call_asks_little(cupy, emulator, rng):
    fitter, y = lsqx.Fitter(decay, T, START), decays(rng, 40, noise=0.01)
    for _ in range(2):
        expected = fitter(cupy.asarray(y))
    on_device = cupy.asarray(y)
    emulator.launches.clear()
    fit = fitter(on_device)
    assert len(emulator.launches) <= 6
    assert_array_equal(fit.params.get(), expected.params.get())
