"""`compile=`, `fit.route`, the cache of kernels, and running a fused kernel."""

import pickle
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from common import START, T, decay, decays, plain_decay
from scipy import ndimage

import lsqx
from lsqx._fused import cache
from lsqx._fused.llvm import kernel as compiled

LARGE = 20_000  # decays, which repay a kernel
RATE = 1.0


@pytest.fixture
def builds(monkeypatch, fresh_kernels):
    """The kernels that a test builds, starting from an empty cache."""
    built, build = [], compiled.CpuKernel.build
    monkeypatch.setattr(compiled.CpuKernel, "build", lambda *args: built.append(args[1]) or build(*args))
    return built


def blurred(t, a, k):
    return a * ndimage.gaussian_filter1d(np.exp(-t), k)


def test_a_call_compiles_when_it_pays_or_is_told_to(rng, builds):
    y = decays(rng, LARGE)
    assert lsqx.fit(decay, T, y[:100], START).route == "arrays"
    assert lsqx.fit(decay, T, y, START, compile=False).route == "arrays"
    assert lsqx.lstsq(rng.normal(size=(100, 24, 3)), y[:100]).route == "arrays"
    assert not builds
    assert lsqx.fit(decay, T, y, START).route == "fused"
    assert lsqx.fit(decay, T, y[0], START, compile=True).route == "fused"
    assert lsqx.fit(decay, T, y[:100], START).route == "arrays", "what was built before plays no part"


def test_a_small_batch_of_noise_compiles_its_long_stage(rng):
    assert lsqx.fit(decay, T, rng.normal(0.5, 0.05, (4000, len(T))), START).route == "fused"


def test_dozens_of_unknowns_compile_and_hundreds_do_not(rng, builds):
    design, rhs = rng.normal(size=(2, 410, 400)), rng.normal(size=(2, 410))
    with pytest.raises(ValueError, match="400 unknowns"):
        lsqx.lstsq(design, rhs, method="qr", compile=True)
    assert not builds
    fit = lsqx.lstsq(design[..., :56], rhs, compile=True)
    assert fit.route == "fused"
    np.testing.assert_allclose(fit.params[1], np.linalg.lstsq(design[1, :, :56], rhs[1])[0])


@pytest.mark.filterwarnings("ignore:the model does not broadcast")
def test_a_demand_that_cannot_be_met_gives_the_reason(rng):
    y = decays(rng, 3)
    with pytest.raises(ValueError, match=r"compile=True.*gaussian_filter1d"):
        lsqx.fit(blurred, T, y, [2, 1], compile=True)
    with pytest.raises(ValueError, match=r"compile=True.*(svd|SVD)"):
        lsqx.lstsq(rng.normal(size=(3, 24, 2)), y, method="svd", compile=True)
    with pytest.raises(TypeError, match="compile must be True, False or None, not 'yes'"):
        lsqx.fit(decay, T, y, START, compile="yes")


def test_the_report_names_the_route_and_what_forced_a_loop(rng):
    y = decays(rng, 3)
    assert str(lsqx.fit(decay, T, y, START)).endswith("route: arrays")
    with pytest.warns(UserWarning, match="gaussian_filter1d"):
        looped = lsqx.fit(blurred, T, y, [2, 1], bounds=(0.1, 10))
    assert looped.route == "loop"
    assert "route: loop" in str(looped)
    assert "gaussian_filter1d" in str(looped)


def test_without_llvmlite_a_large_batch_says_what_to_install():
    script = f"""if True:
        import sys
        sys.modules["llvmlite"] = None
        import numpy as np, lsqx
        t = np.linspace(0, 5, 64)
        call = lambda count, **options: lsqx.fit(
            lambda t, a, k: a * np.exp(-k * t), t, np.tile(3 * np.exp(-t), (count, 1)), [2, 2], **options
        )
        large = call({LARGE})
        assert large.route == "arrays" and np.allclose(large.params, [3, 1])
        assert "lsqx[fast]" in str(large) and "lsqx[fast]" not in str(call(5)) + str(call({LARGE}, compile=False))
        call(5, compile=True)"""
    ended = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=Path(lsqx.__path__[0]).parent
    )
    assert ended.stderr.splitlines()[-1].startswith("ImportError"), ended.stderr
    assert "lsqx[fast]" in ended.stderr.splitlines()[-1]


def test_labelled_lazy_and_empty_fits_know_their_route(rng):
    y = decays(rng, LARGE)
    expected = lsqx.fit(decay, T, y, START)
    labelled = lsqx.fit(decay, T, xr.DataArray(y, dims=("pixel", "t")), START, dim="t")
    lazy = lsqx.fit(decay, T, da.from_array(y, (2000, -1)), START)  # each block alone would be too small
    for fit in (labelled, lazy, lazy.compute(), pickle.loads(pickle.dumps(expected))):
        assert fit.route == "fused"
        np.testing.assert_allclose(fit.params, expected.params, rtol=1e-9, atol=1e-12)
    assert lsqx.fit(decay, T, da.from_array(y[:10], (5, -1)), START).route == "arrays"
    assert lsqx.fit(decay, T, y[:0], START, compile=True).params.shape == (0, 3)


def test_new_values_build_nothing(rng, builds):
    for turn in range(1, 4):
        options = {"bounds": (-turn, 10 * turn), "tol": 10.0 ** (-7 - turn), "max_iter": 4 + turn % 2}
        lsqx.fit(
            lambda t, a, k: a * np.exp(-k * t),
            turn * T,
            plain_decay(turn * T, 2, np.ones((turn + 1, 1))),
            [2.1, 1.01],
            compile=True,
            **options,
        )
    assert len(builds) == 1


def test_a_changed_value_never_meets_a_stale_kernel(monkeypatch):
    factor, weights, y = 1.0, np.ones(len(T)), np.tile(6 * np.exp(-T), (2, 1))

    def model(t, a, k):
        return factor * weights * a * np.exp(-RATE * k * t)

    def found():
        return lsqx.fit(model, T, y, [1, 0.7], compile=True).params[0]

    np.testing.assert_allclose(found(), [6, 1])
    factor = 2.0
    np.testing.assert_allclose(found(), [3, 1])
    weights *= 3
    np.testing.assert_allclose(found(), [1, 1])
    monkeypatch.setattr(sys.modules[__name__], "RATE", 2.0)
    np.testing.assert_allclose(found(), [1, 0.5])


def test_the_cache_is_bounded_and_what_it_drops_is_rebuilt(builds, monkeypatch):
    monkeypatch.setenv("LSQX_CACHE", "")
    designs = np.ones((2, cache.MOST_KERNELS + 2, 1))
    for rows in [*range(1, cache.MOST_KERNELS + 2), 1]:
        fit = lsqx.lstsq(designs[:, :rows], 5 * designs[:, :rows, 0], method="cholesky", compile=True)
        np.testing.assert_allclose(fit.params, 5)
    assert cache._built.cache_info().currsize == cache.MOST_KERNELS
    assert len(builds) == cache.MOST_KERNELS + 2


def test_callers_in_threads_share_one_kernel(rng, builds):
    y = decays(rng, 8, 500, noise=0.01)
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda part: lsqx.fit(decay, T, part, START, compile=True, max_iter=6), y))
    assert len(builds) == len(set(builds))
    alone = lsqx.fit(decay, T, y, START, compile=True, max_iter=6, workers=1)
    np.testing.assert_array_equal([fit.params for fit in fits], alone.params)


def test_progress_reaches_the_total(rng):
    y, seen = decays(rng, 200_000), []
    y[::1000] = 0.5
    lsqx.fit(decay, T, y, START, compile=True, progress=lambda *counts: seen.append(counts))
    assert len(seen) > 3
    assert seen == sorted(seen)
    assert seen[-1] == (len(y), len(y))


def test_ctrl_c_stops_a_kernel_in_the_middle_of_a_problem(rng, ctrl_c, monkeypatch):
    y, call, finished = decays(rng, 4000), compiled.CpuKernel.__call__, []

    def interrupted(kernel, tile, count, cancelled, targets):
        time.sleep(0.2)  # until the caller is waiting
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        deadline = time.monotonic() + 60
        while not cancelled and time.monotonic() < deadline:
            time.sleep(0.01)
        finished.append(targets)
        return call(kernel, tile, count, cancelled, targets)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(compiled.CpuKernel, "__call__", interrupted)
        lsqx.fit(decay, T, y, START, compile=True, workers=1)
    assert finished[0]["iterations"].max() == 0
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("lsqx")]
    assert lsqx.fit(decay, T, y, START, compile=True).iterations.min() > 0


@pytest.mark.parametrize("stored", ["<f8", ">f4", "<i2"])
def test_a_strided_cube_is_not_copied(stored):
    t = np.linspace(0, 5, 400)
    frames = np.empty((len(t), 300, 200), stored)
    frames[...] = decay(t, 3000, 1.2, 500)[:, None, None]
    cube, start = np.moveaxis(frames, 0, -1)[10:-10], [2800, 1.1, 480]
    lsqx.fit(decay, t, cube[:2], start, compile=True)
    tracemalloc.start()
    fit = lsqx.fit(decay, t, cube, start, compile=True, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(fit["rate"], 1.2, rtol=1e-3)
    assert peak < 0.25 * 8 * cube.size


def test_beside_numba(rng):
    """The two share one copy of LLVM, and compile in turn and at once."""
    numba = pytest.importorskip("numba", reason="ci/llvmlite.sh installs Numba")
    y = decays(rng, 9)

    def by_numba(power):
        return numba.njit(lambda a: (a**power).sum())(y)

    def by_lsqx(points):
        return lsqx.fit(decay, T[:points], y[:, :points], START, compile=True).params

    with ThreadPoolExecutor(2) as pool:
        results = [(pool.submit(by_numba, k), pool.submit(by_lsqx, 20 + k)) for k in (1, 2, 3)]
    for k, (total, params) in enumerate(results, 1):
        np.testing.assert_allclose(total.result(), np.sum(y**k))
        expected = lsqx.fit(decay, T[: 20 + k], y[:, : 20 + k], START, compile=False)
        np.testing.assert_allclose(params.result(), expected.params, rtol=1e-5)
    # Two functions of one name, which is also that of one of SciPy's.
    functions = (lambda u: 1 - np.exp(-u), lambda u: 1 / (1 + u))
    for function in functions:
        function.__name__ = "erf"
    rise, fall = map(numba.vectorize(["float64(float64)"]), functions)

    def model(t, a, k):
        return a * rise(k * t) + fall(k * t)

    fit = lsqx.fit(model, T, np.tile(model(T, 3, 0.7), (9, 1)), [2, 1], compile=True)
    np.testing.assert_allclose(fit.params, np.tile([3, 0.7], (9, 1)))
