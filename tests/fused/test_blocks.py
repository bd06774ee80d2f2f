"""Kernels whose algebra is loops over blocks: each routine against NumPy, and whole fits against SciPy."""

import ctypes

import numpy as np
import pytest
from common import scipy_fits
from numpy.testing import assert_allclose, assert_array_equal

import lsqx
from benchmarks.sizes import bands
from lsqx._backend import backend_of
from lsqx._driver.fused.job import Job
from lsqx._fused.cache import compiled
from lsqx._fused.llvm import module
from lsqx._fused.llvm.kernel import CpuKernel
from lsqx._fused.signature import KernelSignature
from lsqx._linalg import stacks
from lsqx._linalg.cholesky import cholesky_upper, solve_lower, solve_upper
from lsqx._linalg.qr import qr
from lsqx._record.kernels.tracer import Layout

REAL = np.dtype(float)


def algebra(tile):
    a, b = tile["a"], tile["b"]
    xp, gram = backend_of(a).xp, stacks.times(stacks.transpose(a), a)
    upper, moment = cholesky_upper(gram), stacks.times(stacks.transpose(a), b)
    q, triangle = qr(a)
    return {
        "gram": gram,
        "upper": upper,
        "solution": solve_upper(upper, solve_lower(upper, moment)),
        "by_qr": solve_upper(triangle, stacks.times(stacks.transpose(q), b)),
        "extremes": xp.concat([xp.max(gram, axis=0), xp.min(moment[::-1, ...], axis=1)]),
        "positive": stacks.count(moment > 0),
    }


# Every remainder of a tile and of a strip, and sums both shorter and longer than a layer.
@pytest.mark.parametrize(("m", "n", "k"), [(5, 3, 1), (40, 4, 2), (33, 8, 7), (70, 13, 3), (64, 12, 6), (97, 17, 10)])
def test_routines(m, n, k, rng):
    a, b = rng.normal(size=(5, m, n)), rng.normal(size=(5, m, k))
    inputs = tuple((name, Layout(array.shape[1:], REAL, False, True)) for name, array in (("a", a), ("b", b)))
    found = compiled(CpuKernel, KernelSignature(algebra, inputs, m, REAL, True))(
        {"a": a, "b": b}, 5, ctypes.c_bool(False)
    )
    gram, moment = a.mT @ a, a.mT @ b
    assert_allclose(found["gram"], gram, atol=1e-12)
    assert_allclose(found["upper"], np.linalg.cholesky(gram).mT, atol=1e-12)
    for name in ("solution", "by_qr"):
        assert_allclose(found[name], np.linalg.solve(gram, moment), atol=1e-11)
    assert_allclose(found["extremes"], np.concatenate([gram.max(axis=1), moment.min(axis=2)[:, ::-1]], axis=1))
    assert_array_equal(found["positive"], np.sum(moment > 0, axis=1))


@pytest.mark.backends("numpy", "cupy")
@pytest.mark.slow_on("numpy", "fused")
def test_many_unknowns_with_bounds_and_gaps(on):
    model, x, y, p0 = bands(11, 3)
    y[1, ::7] = np.nan
    lower = np.where(np.arange(34) == 4, 2.9, -np.inf)
    p0[4] = 3
    fit = on.run(lsqx.fit, model, x, y, p0, bounds=(lower, np.inf))
    params, _ = scipy_fits(model, x, y, p0, bounds=(lower, np.inf), nan_policy="omit")
    on.close(fit.params, params, rtol=1e-5, atol=1e-6)


@pytest.mark.backends("numpy", "cupy")
@pytest.mark.slow_on("fused")
def test_a_large_linear_system_of_deficient_rank_with_gaps_and_a_datum(on, rng):
    i, j = np.triu_indices(14, 1)
    design, b = np.eye(14)[i] - np.eye(14)[j], rng.normal(size=(5, len(i)))
    b[rng.random(b.shape) < 0.1] = np.nan
    expected = np.array([np.linalg.lstsq(design[~np.isnan(own)], own[~np.isnan(own)])[0] for own in b])
    free = on.run(lsqx.lstsq, design, b)
    on.equal(free.rank, 13)
    on.close(free.params, expected)
    on.close(on.run(lsqx.lstsq, design, b, constraints=(np.eye(14)[:1], [0.0])).params, expected - expected[:, :1])


@pytest.mark.slow
def test_the_code_of_both_stages_grows_no_faster_than_the_model(monkeypatch, fresh_kernels):
    lengths = []

    def noted(*arguments):
        lengths.append(len((written := module.write_module(*arguments)).text))
        return written

    monkeypatch.setattr("lsqx._fused.llvm.kernel.write_module", noted)
    for count in (10, 20):
        model, x, y, p0 = bands(count, 1)
        fit = lsqx.fit(lambda x, c, d, *p, m=model: m(x, c + d, *p), x, y, [0.1, *p0], compile=True, max_iter=8)
        assert fit.rank == 3 * count + 1
    half = len(lengths) // 2
    assert half > 1 and sum(lengths[half:]) < 2.2 * sum(lengths[:half])


def test_a_few_unknowns_by_blocks_too(monkeypatch, rng):
    monkeypatch.setattr(Job, "has_blocks", True)
    model, x, y, p0 = bands(1, 9)
    y[0], y[1, 3] = 0.5, np.nan
    fused, arrays = (lsqx.fit(model, x, y, p0, compile=wish, dtype=np.float32) for wish in (True, False))
    assert_array_equal(fused.status, arrays.status)
    assert_allclose(fused.params[1:], arrays.params[1:], 1e-3, 1e-4)
    assert_allclose(fused.stderr[1:], arrays.stderr[1:], 1e-3)
