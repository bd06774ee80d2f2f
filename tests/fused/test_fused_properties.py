"""Fused kernels against the array route, on random problems, and within their memory. LSQX_TEST_SEEDS asks for more."""

import ctypes
import mmap
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from common import START, T, decay, decays
from random_problems import choose, laid_out, random_model, random_problem, spoilt

import lsqx
from lsqx._fused import cache
from lsqx._fused.llvm import kernel as compiled
from lsqx._fused.llvm import machine

SEEDS = int(os.environ.get("LSQX_TEST_SEEDS", 24))


@pytest.fixture(autouse=True)
def fenced(monkeypatch):
    """Every array that a kernel gets lies against a page that cannot be touched, so a stray access is a crash."""
    if sys.platform == "win32":
        return
    libc, sides = ctypes.CDLL(None), np.random.default_rng(0)

    def empty(shape, dtype):
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        room = -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
        pages = np.frombuffer(mmap.mmap(-1, room + 2 * mmap.PAGESIZE), np.uint8)
        pages[:] = 0xFF  # NaN, for whatever is read before it is written
        for fence in (0, room + mmap.PAGESIZE):
            assert libc.mprotect(ctypes.c_void_p(pages.ctypes.data + fence), mmap.PAGESIZE, 0) == 0
        start = mmap.PAGESIZE + choose(sides, [0, room - size])
        return pages[start : start + size].view(dtype).reshape(shape)

    def moved(*arguments, checked=compiled._by_rows):
        array = checked(*arguments)
        copy = empty(array.shape, array.dtype)
        copy[...] = array
        return copy

    class Numpy:
        def __getattr__(self, name):
            return empty if name == "empty" else getattr(np, name)

    monkeypatch.setattr(compiled, "np", Numpy())
    monkeypatch.setattr(compiled, "_by_rows", moved)


def both_routes(function, *arguments, **options):
    fused, arrays = (function(*arguments, compile=wish, **options) for wish in (True, False))
    assert (fused.route, arrays.route) == ("fused", "arrays")
    return fused, arrays


def assert_alike(fused, arrays, errors=1e-3):
    """The parameters agree within this many of their standard errors."""
    for name in ("status", "n_obs", "dof", "rank", "at_bound"):
        np.testing.assert_array_equal(getattr(fused, name), getattr(arrays, name), name)
    good = np.asarray(arrays.success & (arrays.dof > 0))
    assert fused.params.dtype == arrays.params.dtype
    rounding = 4 * np.finfo(arrays.params.dtype).eps * np.abs(arrays.params)
    assert np.all((np.abs(fused.params - arrays.params) <= errors * np.abs(arrays.stderr) + rounding)[good])
    np.testing.assert_allclose(fused.chi2[good], arrays.chi2[good], rtol=errors)
    np.testing.assert_allclose(fused.stderr[good], arrays.stderr[good], rtol=10 * errors)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_models_options_and_layouts(seed):
    *arguments, options = random_problem(np.random.default_rng(seed))
    fused, arrays = both_routes(lsqx.fit, *arguments, **options)
    assert np.mean(arrays.success) > 0.8
    assert_alike(fused, arrays)


@pytest.mark.parametrize("seed", range(SEEDS // 3))
def test_random_linear_problems(seed):
    rng = np.random.default_rng(seed)
    batch, rows, n = choose(rng, [(1,), (6,), (3, 7)]), choose(rng, [1, 2, 5, 17, 70]), int(rng.integers(1, 6))
    unit = choose(rng, [0, 0, 1j]) if n < 4 else 0
    design, rhs = (rng.normal(size=(2, *batch, *core)) for core in ((rows, n), (rows,)))
    design, rhs = design[0] + unit * design[1], rhs[0] + unit * rhs[1]
    design[..., 0, :, -1] = 0
    rhs[rng.random(rhs.shape) < 0.1] = np.nan
    options = choose(rng, [{}, {"weights": rng.uniform(1, 2, rows)}, {"sigma": rng.uniform(1, 2, rhs.shape)}])
    fused, arrays = both_routes(lsqx.lstsq, laid_out(rng, design), laid_out(rng, rhs), **options)
    assert_alike(fused, arrays, 1e-8)
    np.testing.assert_allclose(fused.params, arrays.params, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("points", [1, 2, 3, 4, 5, 63, 65, 129])
def test_lengths_about_a_vector_and_a_block(points, rng):
    t = np.linspace(0.5, 3, points)
    y = 3 * np.exp(-t) + rng.normal(0, 0.001, (9, points))
    for count in (1, 3, 4, 5, 9):
        assert_alike(*both_routes(lsqx.fit, lambda t, a, k: a * np.exp(-k * t), t, y[:count], [2, 0.8]))


@pytest.mark.parametrize("seed", range(SEEDS // 6))
@pytest.mark.slow
def test_hostile_values_end_and_spare_the_neighbours(seed):
    rng = np.random.default_rng(seed)
    model, p0 = random_model(rng)
    x, start = np.tile(np.linspace(0.15, 3, 20), (300, 1)), np.tile(np.array(p0, float), (300, 1))
    clean = [x, model(x, *p0) + rng.normal(size=x.shape), start * 1.03, np.ones_like(x)]
    hit = [rng.random((300, 1)) < 0.25 for _ in clean]
    dirty = [np.where(rows, spoilt(rng, array, rng.random((300, 1)) ** 2), array) for rows, array in zip(hit, clean)]
    options = choose(rng, [{}, {"bounds": (0, np.inf)}, {"loss": "cauchy", "loss_scale": 5}, {"loss": "poisson"}])
    alone, beside = (lsqx.fit(model, *given, weights=w, compile=True, **options) for *given, w in (clean, dirty))
    spared = ~np.any(hit, axis=0)[:, 0]
    for name in ("params", "cov", "status", "iterations"):
        np.testing.assert_array_equal(getattr(beside, name)[spared], getattr(alone, name)[spared])
    assert np.isfinite(beside.params[beside.success]).all()
    assert beside.iterations.max() <= 1000
    arrays = lsqx.fit(model, *dirty[:3], weights=dirty[3], compile=False, **options)
    np.testing.assert_array_equal(beside.n_obs, arrays.n_obs)


@pytest.mark.slow
def test_long_curves_on_a_small_stack(rng, monkeypatch):
    t = np.linspace(0, 5, 300_001)
    y = decay(t, 3, 1.2, 0.5) + rng.normal(0, 0.05, (3, len(t)))
    y[1, 7], y[2] = np.nan, 1  # for the second round and the careful stage
    monkeypatch.setattr(compiled, "_MOST_SCRATCH", 32 << 20)
    before = threading.stack_size(256 << 10)
    try:
        fused = lsqx.fit(decay, t, y, START, compile=True)
    finally:
        threading.stack_size(before)
    assert_alike(fused, lsqx.fit(decay, t, y, START, compile=False))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("vector_bytes", [16, 64])
def test_other_widths_of_vector(vector_bytes, dtype, rng, monkeypatch):
    """LLVM splits a vector that is wider than this CPU's."""
    cpu = machine.host()._replace(vector_bytes=vector_bytes, registers=32)
    monkeypatch.setattr(machine, "host", lambda: cpu)
    monkeypatch.setattr(cache, "_built", cache._built.__wrapped__)
    y = decays(rng, 37)
    y[5, 5] = np.nan
    assert_alike(*both_routes(lsqx.fit, decay, T, y, START, dtype=dtype), errors=1e-3 if dtype == "float64" else 0.03)


@pytest.mark.skipif(sys.platform == "win32", reason="the fences need mprotect")
def test_the_fences_stop_a_stray_read():
    script = """if True:
        import numpy as np, pytest, test_fused_properties as tests
        from lsqx._fused.llvm import kernel as compiled
        tests.fenced.__wrapped__(pytest.MonkeyPatch())
        page = compiled.np.empty(tests.mmap.PAGESIZE, np.uint8)
        print("inside", page.sum(), flush=True)
        np.lib.stride_tricks.as_strided(page, (page.size + 1,)).sum()"""
    here = Path(__file__).parent
    paths = {"PYTHONPATH": os.pathsep.join(map(str, (here, *here.parents[:2])))}
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=os.environ | paths)
    assert "inside" in ended.stdout
    assert ended.returncode < 0
