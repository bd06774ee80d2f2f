"""`fit`: arguments, results and drivers."""

import functools
import pickle
import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from common import START, T, decay, decays, double, eager, line, scipy_fits

import lsqx
from lsqx import Status


@pytest.mark.always_jitted
@pytest.mark.stands_for_jax
def test_batch_agrees_with_scipy(on, rng):
    y = decays(rng, 2, 20)
    fit = on.run(lsqx.fit, decay, T, y, START)
    params, cov = scipy_fits(decay, T, y[1], START)
    assert fit.names == ("amplitude", "rate", "offset")
    on.equal(fit.success, np.ones((2, 20), bool))
    on.close(fit.params[1, ...], params, atol=1e-5)
    on.close(fit.cov[1, ...], cov, rtol=2e-3, atol=1e-7)
    on.close(fit["rate"][1, :], params[:, 1], rtol=1e-5)
    curves = decay(T, *params.T[..., None])
    on.close(fit.chi2[1, :], np.sum((curves - y[1]) ** 2, axis=1), rtol=1e-8)
    on.close(fit.predict(on.array(T))[1, ...], curves, atol=1e-5)
    slopes = np.stack([np.exp(-params[0, 1] * T), -T * (curves[0] - params[0, 2]), T**0], axis=-1)
    on.close(fit.predict_stderr(on.array(T))[1, 0, :], np.sqrt(np.diag(slopes @ cov[0] @ slopes.T)), rtol=1e-3)


@double
def test_gauss_newton_with_a_given_jacobian(on, rng):
    def jac(t, amplitude, rate, offset):
        return np.exp(-rate * t), -amplitude * t * np.exp(-rate * t), 1

    y = decays(rng, 5)
    fit = on.run(lsqx.fit, decay, T, y, START, jac=jac, method="gauss-newton")
    on.equal(fit.success, True)
    on.close(fit.params, next(scipy_fits(decay, T, y, START)), atol=1e-5)


def test_a_wrong_jacobian_is_no_success(rng):
    fit = lsqx.fit(
        decay, T, decays(rng, 5), START, jac=lambda t, a, k, c: (-np.exp(-k * t), a * t * np.exp(-k * t), -1)
    )
    assert not fit.success.any()


@double
def test_every_way_to_leave_an_observation_out(on, rng):
    y, x, sigma, where = (
        np.tile(decays(rng), (6, 1)),
        np.tile(T, (6, 1)),
        np.full((6, 24), 0.1),
        np.ones((6, 24), bool),
    )
    expected = lsqx.fit(decay, T[1:], y[0, 1:], START, sigma=0.1)
    y[:, 0] = [np.nan, 9, 9, 9, np.inf, 9]
    x[1, 0], sigma[2, 0], sigma[3, 0], where[4, 0], sigma[5, 3] = np.nan, np.inf, np.nan, False, 0
    fit = on.run(lsqx.fit, decay, x, y, START, sigma=sigma, where=where)
    on.equal(fit.status, [0] * 5 + [Status.INVALID_INPUT])
    on.equal(fit.n_obs[:5], 23)
    on.close(fit.params[:5, :], [expected.params] * 5)
    on.close(fit.stderr[:5, :], [expected.stderr] * 5)


def test_weights_are_relative(rng):
    y, sigma = decays(rng, 2), rng.uniform(1, 3, 24)
    fit = lsqx.fit(decay, T, y, START, weights=np.stack([7 / sigma**2, -sigma]))
    np.testing.assert_allclose(fit.cov[0], list(scipy_fits(decay, T, y[:1], START, sigma=sigma))[1][0], rtol=1e-3)
    assert fit.status[1] == Status.INVALID_INPUT


@double
@pytest.mark.long_on("cupy-fused")
def test_model_that_is_not_finite_where_it_does_not_count(on):
    x = np.arange(6.0)
    y = np.stack([np.append(np.nan, 2 * np.log(x[1:] / 3)), x])
    fit = on.run(lsqx.fit, lambda x, a, b: a * np.log(x / b), x, y, [1, 1])
    on.equal(fit.status, [Status.SUCCESS, Status.INVALID_INPUT])
    on.close(fit.params[0, :], [2, 3])


@pytest.mark.parametrize(
    "p0",
    [
        {"offset": 0.5, "rate": np.ones(3), "amplitude": 2},
        [2, np.ones((2, 1)), [0.5] * 3],
        np.tile(START, (2, 3, 1)),
        pd.Series({"rate": 1, "offset": 0.5, "amplitude": 2}),
        (2, 1, 0.5),
    ],
)
def test_forms_of_p0(p0, rng):
    y = decays(rng, 2, 3)
    np.testing.assert_array_equal(lsqx.fit(decay, T, y, p0).params, lsqx.fit(decay, T, y, START).params)


def plane(x, a, b):
    return a * x[0] + b * x[1]


@double
def test_forms_of_x(on, rng):
    x, factor = rng.normal(size=(2, 7)), np.array([[1.0], [2], [3]])
    on.close(on.run(lsqx.fit, plane, x, plane(x, 2, factor), [1, 1]).params, [[2, 1], [2, 2], [2, 3]])
    fit = on.run(lsqx.fit, plane, (x[0], factor), plane((x[0], factor), 2, 5), [1, 1])
    on.close(fit.params, [[2, 5]] * 3)
    on.close(fit.predict((1.0, 2.0)), [12] * 3)
    with pytest.raises(ValueError, match="as a tuple"):
        on.run(lsqx.fit, plane, x, plane(x, 2, factor[:2]), [1, 1])


def test_rows_of_x_that_share_one_y():
    fit = lsqx.fit(line, [[0, 1, 2], [0, 2, 4]], [1, 3, 5], [0, 0])
    np.testing.assert_allclose(fit.params, [[1, 2], [1, 1]])


@double
def test_empty_batch(on):
    fit = on.run(lsqx.fit, decay, T, np.ones((0, 3, 24)), START)
    assert (fit.params.shape, fit.cov.shape, fit.success.shape) == ((0, 3, 3), (0, 3, 3, 3), (0, 3))
    assert "0 problems" in repr(fit)
    on.equal(on.run(lsqx.fit, decay, T[:0], np.ones((2, 0)), START).status, [Status.NO_DATA] * 2)


@double
def test_limits_on_iterations(on, rng):
    fit = on.run(lsqx.fit, decay, T, decays(rng, 5), START, max_iter=1)
    on.equal(fit.status, Status.MAX_ITER)
    on.equal(fit.iterations, 1)
    on.equal(on.run(lsqx.fit, decay, T, decays(rng, 5), START, tol=0).success, True)


def test_precision_of_work_and_results(rng):
    y = decays(rng, 50)
    exact = lsqx.fit(decay, T, y, START)
    narrow = lsqx.fit(decay, T.astype(np.float32), y.astype(np.float32), START)
    fast = lsqx.fit(decay, T, y, START, dtype=np.float32)
    assert (narrow.params.dtype, narrow.cov.dtype, fast.params.dtype) == (np.float32, np.float32, np.float64)
    assert fast.success.all()
    np.testing.assert_allclose(narrow.params, exact.params, atol=2e-6)
    np.testing.assert_allclose(fast.chi2, exact.chi2, rtol=1e-3)


def test_host_data_through_jax_without_x64(rng):
    jax = pytest.importorskip("jax")
    y = decays(rng, 700)
    fit = lsqx.fit(decay, T, y, START, backend="jax")
    assert isinstance(fit.params, np.ndarray)
    assert not jax.config.jax_enable_x64
    np.testing.assert_allclose(fit.params, lsqx.fit(decay, T, y, START).params, rtol=1e-8, atol=1e-10)
    assert isinstance(fit.predict(T), np.ndarray)


def test_two_device_backends_raise(jax):
    import array_api_strict

    with pytest.raises(TypeError, match="mix"):
        lsqx.fit(decay, jax.numpy.asarray(T), array_api_strict.asarray(T), START)


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, x, a, b):
        return self.method(x, a, b)

    def method(self, x, a, b):
        return a + self.factor * b * x


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (Scaled(2), ("a", "b")),
        (Scaled(2).method, ("a", "b")),
        (functools.partial(lambda x, a, factor, b: a + factor * b * x, factor=2), ("a", "b")),
        (lambda x, a, b, factor=2: a + factor * b * x, ("a", "b")),
        (lambda x, *p: p[0] + 2 * p[1] * x, ("p0", "p1")),
    ],
)
def test_kinds_of_callable(model, names):
    fit = lsqx.fit(model, range(5), [[1, 7, 13, 19, 25]] * 2, [0, 0])
    assert fit.names == names
    np.testing.assert_allclose(fit.params, [[1, 3]] * 2)


def test_arrays_as_people_have_them(tmp_path):
    def cubic(x, a, b):
        return a + b * x**3

    x, y = np.arange(0, 300, 50), np.array([[3, 9, 60, 200, 500, 940], [1, 5, 30, 99, 250, 470]])
    expected = lsqx.fit(cubic, x * 1.0, y * 1.0, [0, 0]).params
    np.save(tmp_path / "y.npy", y)
    frozen = y * 1.0
    frozen.flags.writeable = False
    given = [
        (range(0, 300, 50), y.tolist()),
        (x.astype(np.int16), y.astype(np.uint16)),
        (x.astype(np.float16), y.astype(np.float16)),
        (x.astype(">f8"), y.astype(">i4")),
        (tuple(x.tolist()), frozen),
        (np.repeat(x, 2)[::2], np.asfortranarray(y)),
        (x, np.load(tmp_path / "y.npy", mmap_mode="r")),
        (np.append(x, 1), np.ma.masked_equal(np.append(y, [[-1], [-1]], axis=1), -1)),
        (pd.Series([*x, 1], dtype="Int64"), pd.DataFrame([[*row, None] for row in y], dtype="Float64")),
    ]
    for pair in given:
        params = lsqx.fit(cubic, *pair, [0, 0]).params
        np.testing.assert_allclose(params, expected.astype(params.dtype), rtol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": list("abcde")}, "y holds text"),
        ({"x": np.arange(5).astype("M8[D]")}, "x holds dates"),
        ({"y": [[1, 2], 3]}, "y is ragged"),
        ({"x": np.ones(4)}, r"x has shape \(4,\), but y has shape \(3, 5\)"),
        ({"p0": [1, 2, 3]}, "p0 has 3 parameters"),
        ({"p0": {"a": 1, "c": 2}}, "p0 names 'c'"),
        ({"p0": np.ones((4, 2))}, "do not broadcast"),
        ({"p0": None}, "p0 is needed"),
        ({"sigma": 1, "weights": 1}, "not both"),
        ({"sigma": np.ones(3)}, r"sigma\[\.\.\., None\]"),
        ({"bounds": ([0, 2], [1, 1])}, "crossed: 'b'"),
        ({"bounds": {"z": (0, 1)}}, "bounds names 'z'"),
        ({"fixed": ["z"]}, "fixed lists 'z'"),
        ({"loss": "l1"}, "loss must be"),
        ({"tol": -1}, "tol must be"),
        ({"max_iter": 2.5}, "max_iter must be"),
        ({"backend": "torch"}, "backend must be"),
        ({"model": lambda x, a, b: (a + b * x)[:3]}, r"returned shape \(3,\)"),
        ({"jac": lambda x, a, b: np.ones((2, 5))}, "jac returned shape"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lsqx.fit(**{"model": line, "x": np.arange(5), "y": np.ones((3, 5)), "p0": [1, 1]} | change)


@eager
def test_result_is_immutable_and_readable(on, rng):
    fit = on.run(lsqx.fit, decay, T, np.stack([decays(rng), T * np.nan]), START)
    with pytest.raises(AttributeError):
        fit.params = None
    assert "NO_DATA" in repr(fit)
    assert "missing" in fit.message[1]
    assert "rate" in repr(on.run(lsqx.fit, decay, T, decays(rng), START))
    assert fit.to_pandas()["rate"].isna().tolist() == [False, True]


def test_result_is_picklable(rng):
    fit = lsqx.fit(decay, T, decays(rng, 3), START)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(T), fit.predict(T))


def test_tiles_threads_and_progress(rng):
    y, calls = decays(rng, 70_000), []
    y[::10_000] = 0
    fit = lsqx.fit(decay, T, y, START, workers=2, progress=lambda *counts: calls.append(counts))
    alone = lsqx.fit(decay, T, y[1:2000], START, workers=1)
    np.testing.assert_allclose(fit.params[1:2000], alone.params, rtol=1e-9, atol=1e-11)
    np.testing.assert_array_equal(fit.status[::10_000], Status.RANK_DEFICIENT)
    assert calls == sorted(calls)
    assert calls[0][0] < calls[-1][0] == calls[-1][1] == 70_000


def test_progress_bar_is_asked_for(rng, capsys):
    lsqx.fit(decay, T, decays(rng, 3), START)
    assert capsys.readouterr() == ("", "")
    lsqx.fit(decay, T, decays(rng, 3), START, progress=True)
    assert "fit/s" in capsys.readouterr().err


def test_memory_map_is_never_converted_whole(tmp_path):
    y = np.lib.format.open_memmap(tmp_path / "cube.npy", "w+", np.uint8, (40_000, 1000))
    y[:] = np.arange(1000) // 4
    tracemalloc.start()
    fit = lsqx.fit(line, np.arange(1000), y, [0, 0.25], workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.success.all()
    assert peak < 8 * y.size / 4


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_interrupt_stops_a_long_fit():
    script = """if True:
        import signal, numpy as np, lsqx
        signal.signal(signal.SIGINT, signal.default_int_handler)
        x = np.linspace(0, 5, 5000)
        y = np.broadcast_to(np.exp(-x) + np.sin(99 * x), (10**7, 5000))
        lsqx.fit(lambda x, a, k: a * np.exp(-k * x), x, y, [2, 2], progress=lambda *_: print(flush=True))
    """
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        try:
            child.stdout.readline()
            child.send_signal(signal.SIGINT)
            # Left alone it would run for hours.
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()
