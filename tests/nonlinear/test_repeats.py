"""Plain calls that repeat: when they compile, and that they never meet a stale record."""

import functools
import gc
import os
import sys
import types
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from common import START, T, decay, decays, plain_decay, scipy_fits
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate, special

import lsqx
from lsqx._driver import OFTEN
from lsqx._driver.fused import choice
from lsqx._driver.fused.job import Job
from lsqx._model.repeating import again
from lsqx._model.repeating.imprint import imprint_of
from lsqx._nonlinear import fit as fitting
from lsqx._nonlinear.repeating import habit

GAIN = 1.0
CURVE = 6 * np.exp(-T)


def counting(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **options: calls.append(1) or function(*args, **options))
    return calls


def anew(function, *args, **options):
    """In a thread, which knows of no earlier call."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *args, **options).result()


def test_a_loop_compiles_at_a_count_and_then_prepares_nothing(rng, monkeypatch):
    y, whole = decays(rng, OFTEN + 20), counting(monkeypatch, fitting, "fit_anew")
    recorded = counting(monkeypatch, again, "record")
    fits = [lsqx.fit(decay, T, curve, START) for curve in y]
    assert [fit.route for fit in fits] == ["arrays"] * OFTEN + ["fused"] * 20
    assert len(whole) == 3 and len(recorded) == 2
    params, cov = scipy_fits(decay, T, y, START)
    assert_allclose([fit.params for fit in fits], params, 1e-5, 1e-6)
    assert_allclose([fit.cov for fit in fits], cov, 1e-3)
    assert anew(lsqx.fit, decay, T, y[0], START).route == "arrays"
    assert lsqx.fit(decay, T[1:], y[0, 1:], START).route == "arrays"


def test_what_else_compiles_at_the_count(monkeypatch, rng):
    for module in (choice, habit):
        monkeypatch.setattr(module, "OFTEN", 3)
    design, lines = rng.normal(size=(len(T), 2)), np.linspace(1, 2, 5)

    def summed(t, a, k):
        return a * np.exp(-k * lines[:, None] * t).sum(axis=0)

    assert [lsqx.lstsq(design, CURVE).route for _ in range(5)] == ["arrays"] * 3 + ["fused"] * 2
    fits = [lsqx.fit(summed, T, summed(T, 2, 1), [1, 0.8]) for _ in range(9)]
    assert fits[-1].route == "fused" and fits[-1].params == pytest.approx([2, 1])
    assert {lsqx.fit(plain_decay, T, CURVE, [1, 2], compile=False).route for _ in range(6)} == {"arrays"}


@pytest.mark.parametrize("is_summed", [False, True])
def test_numbers_that_change_in_each_call_share_one_kernel(is_summed, monkeypatch, rng):
    for module in (choice, habit):
        monkeypatch.setattr(module, "OFTEN", 3)
    wanted, lines = set(), np.linspace(1, 2, 3)[:, None]
    monkeypatch.setattr(Job, "signature", lambda job, own=Job.signature: wanted.add(own(job)) or own(job))
    for turn, (gain, power, edge) in enumerate([*rng.uniform(1.1, 1.9, (14, 3)), (1.0, 2.0, 0.0), (-1.0, 1.0, np.inf)]):

        def model(t, a, k, gain=gain, power=power, edge=edge, /):
            rates = k * lines if is_summed else k
            curve = a * gain * np.exp(-rates * t) + ((k + t) ** power / 100 if a > edge - 1 else 0)
            return curve.sum(axis=0) if is_summed else curve

        y = model(T, 2, 1) + rng.normal(0, 0.01, len(T))
        fit, (params, cov) = lsqx.fit(model, T, y, [1.8, 0.9]), scipy_fits(model, T, [y], [1.8, 0.9])
        assert_allclose(fit.params, params[0], 1e-6)
        assert_allclose(fit.cov, cov[0], 1e-3)
        assert turn not in (12, 13) or fit.route == "fused"
        if turn == 10:
            wanted.clear()
        assert turn != 13 or len(wanted) <= 2


def test_the_derivatives_own_numbers_are_not_taken_for_one_that_changes(rng):
    """The slope of an arctangent brings the number 1."""
    for gain in (3.0, 2.0, 1.0, 1.0, 1.00001):

        def model(t, a, k, gain=gain, /):
            return a * np.arctan(k * t * gain)

        y = model(T, 2, 1) + rng.normal(0, 0.01, len(T))
        assert_allclose(lsqx.fit(model, T, y, [1.8, 0.9]).cov, anew(lsqx.fit, model, T, y, [1.8, 0.9]).cov, 1e-10)


def test_hard_problems_in_one_call_do_not_choose_the_route_of_the_next(rng):
    noise, clean = rng.normal(0.5, 0.05, (4000, len(T))), decays(rng, 4000)
    routes = [lsqx.fit(decay, T, y, START).route for y in (clean, noise, clean)]
    assert routes == ["arrays", "fused", "arrays"]


@pytest.mark.parametrize("compile", [False, True])
def test_a_repeat_gives_the_bits_of_a_first_call(compile, rng, monkeypatch):
    whole = counting(monkeypatch, fitting, "fit_anew")
    for turn in range(8):
        t, y = T * (1 + turn // 4), decays(rng) if turn % 3 else rng.normal(size=len(T))
        y[turn] = np.nan
        options = {"sigma": rng.uniform(1, 2, len(T)), "bounds": (-9, [9, 9, turn / 9]), "compile": compile}
        whole.clear()
        found = lsqx.fit(decay, t, y, start := [2, 1 + turn / 10, 0], **options)
        assert len(whole) == (turn < 2)
        expected = anew(lsqx.fit, decay, t, y, start, **options)
        for name in ("params", "cov", "status", "at_bound", "null_space", "iterations"):
            assert_array_equal(getattr(found, name), getattr(expected, name))
        assert_array_equal(found.predict(t), expected.predict(t))


def by_global(monkeypatch, tmp_path):
    return (lambda: GAIN), lambda gain: monkeypatch.setattr(sys.modules[__name__], "GAIN", gain)


def by_closure(monkeypatch, tmp_path):
    gain = 1.0

    def change(value):
        nonlocal gain
        gain = value

    return (lambda: next(gain for _ in range(1))), change


def by_array(monkeypatch, tmp_path):
    table = np.ones(len(T))
    return (lambda: table), table.fill


def by_base_of_a_view(monkeypatch, tmp_path):
    table = np.ones(2)
    view = table[:1]
    return (lambda: view.base[1]), functools.partial(table.__setitem__, 1)


def by_nest(monkeypatch, tmp_path):
    nest = types.SimpleNamespace(parts={"gain": [1.0]})
    return (lambda: nest.parts["gain"][0]), functools.partial(nest.parts["gain"].__setitem__, 0)


def by_module(monkeypatch, tmp_path):
    config = types.ModuleType("config")
    config.gain = 1.0
    return (lambda: config.gain), functools.partial(setattr, config, "gain")


def by_class(monkeypatch, tmp_path):
    kind = type("Config", (), {"gain": 1.0})
    config = kind()
    return (lambda: config.gain), functools.partial(setattr, kind, "gain")


def by_default(monkeypatch, tmp_path):
    def read(gain=1.0):
        return gain

    return read, lambda gain: setattr(read, "__defaults__", (gain,))


def by_spline(monkeypatch, tmp_path):
    spline = interpolate.make_interp_spline([0, 5], [1.0, 1.0], 1)
    return (lambda: spline(T)), spline.c.fill


def by_file(monkeypatch, tmp_path):
    np.save(path := str(tmp_path / "gain.npy"), 1.0)
    return (lambda: np.load(path)), functools.partial(np.save, path)


def by_environment(monkeypatch, tmp_path):
    monkeypatch.setenv("GAIN", "1")
    return (lambda: float(os.getenv("GAIN"))), lambda gain: monkeypatch.setenv("GAIN", repr(gain))


WAYS = [by_global, by_closure, by_array, by_base_of_a_view, by_nest, by_module, by_class, by_default, by_spline]


@pytest.mark.parametrize("way", [*WAYS, by_file, by_environment])
def test_no_change_meets_a_stale_record(way, monkeypatch, tmp_path):
    """The least of them is too small for the check at the answers to see."""
    read, change = way(monkeypatch, tmp_path)

    def model(t, a, k):
        return read() * plain_decay(t, a, k)

    for gain in (1.0, 1.0, 1.0, 1.0, 1 + 2e-12, 3.0, 3.0, 1.0):
        change(gain)
        assert_allclose(lsqx.curve_fit(model, T, CURVE, [5, 1.1], ftol=0)[0], [6 / gain, 1], 1e-13)


def test_only_a_simple_model_has_an_imprint():
    generator, ufunc = np.random.default_rng(0), np.frompyfunc(lambda x: GAIN * x, 1, 1)
    simple = [decay, lsqx.models.gaussian, lambda x: special.voigt_profile(x, np.pi, sum(np.linalg.eigvals(x)))]
    assert None not in map(imprint_of, simple)
    others = [
        lambda x: generator.normal(),
        lambda x: np.random.normal(),
        lambda x: ufunc(x),
        lambda x: getattr(np, x),
        lambda x: globals()[x],
        lambda x: decay.__globals__[x],
        lambda x: [np][0].loadtxt(x),
    ]
    assert set(map(imprint_of, others)) == {None}


def test_constants_that_the_derivatives_share_are_not_swapped(rng):
    """The slope of a sum brings an array of ones, which the first gains equal."""
    gains = np.ones(len(T))

    def model(t, a, k):
        return np.cumsum(a + gains * np.exp(-k * t))

    for turn in range(5):
        gains[:] = 1 + (turn > 2) * T
        y = model(T, 0.5, 1) + rng.normal(0, 0.05, len(T))
        assert_allclose(lsqx.fit(model, T, y, [1, 2]).cov, list(scipy_fits(model, T, [y], [1, 2]))[1][0], 1e-3)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_every_repeat_is_checked_at_its_answer(batch):
    def capped(t, a, k):
        y = plain_decay(t, a, k)
        return np.minimum(y, 7) if y.__class__ is np.ndarray else y

    for _ in range(4):
        lsqx.fit(capped, T, np.broadcast_to(CURVE, (*batch, len(T))), [1, 0.5])
    with pytest.warns(UserWarning, match="plainer route"):
        fit = lsqx.fit(capped, T, np.broadcast_to(capped(T, 9, 1), (*batch, len(T))), [1, 0.5])
    assert_allclose(fit.params, np.broadcast_to([9, 1], (*batch, 2)))


def test_a_repeat_raises_as_a_first_call_does():
    def guarded(t, a, k):
        assert k > 0, "a negative rate"
        return plain_decay(t, a, k)

    for _ in range(3):
        lsqx.curve_fit(guarded, T, CURVE, [1, 2], bounds=(-5, 9))
    with pytest.raises(AssertionError, match="a negative rate"):
        lsqx.curve_fit(guarded, T, CURVE, [1, -2], bounds=(-5, 9))
    with pytest.raises(ValueError, match="crossed"):
        lsqx.curve_fit(guarded, T, CURVE, [1, 2], bounds=(5, -9))
    with pytest.raises(ValueError, match="infs or NaNs"):
        lsqx.curve_fit(guarded, T, CURVE * np.nan, [1, 2], bounds=(-5, 9))


def test_gaps_in_x_are_met_as_in_a_first_call():
    def centred(t, a, k):
        return plain_decay(t - t.mean(), a, k)

    for turn in range(4):
        t = np.where(np.arange(len(T)) < 5 * (turn == 3), np.nan, T)
        assert_allclose(lsqx.fit(centred, t, plain_decay(t - np.nanmean(t), 2, 1), [1, 0.8]).params, [2, 1])


def test_neither_the_model_nor_the_data_are_kept_alive():
    def model(t, a, k):
        return plain_decay(t, a, k)

    y = CURVE.copy()
    for _ in range(3):
        lsqx.fit(model, T, y, [1, 2])
    held = weakref.ref(model), weakref.ref(y)
    del model, y
    gc.collect()
    assert [own() for own in held] == [None, None]
