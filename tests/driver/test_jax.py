"""Good manners inside JAX programs, and what can be checked of a GPU without one."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from common import START, T, decay, decays

import lsqx


@pytest.mark.slow
def test_vmap_over_fits_leaks_no_tracer(jax, rng):
    y = decays(rng, 3)

    def solve(y, scale):
        return lsqx.fit(lambda t, a, k, c: scale * decay(t, a, k, c), T, y, START)

    with jax.checking_leaks():
        fit = jax.jit(jax.vmap(solve))(y, np.full(3, 2.0))
    np.testing.assert_allclose(fit.params * np.array([2, 1, 2]), lsqx.fit(decay, T, y, START).params, atol=1e-5)
    assert fit.success.shape == (3,)


def test_changed_closure_is_never_served_from_a_cache(jax):
    state = {"factor": 1.0, "offsets": np.zeros(24)}

    def model(t, a):
        return state["factor"] * a * t + state["offsets"]

    def slope():
        return lsqx.fit(model, T, jax.numpy.asarray(6 * T), [1]).params[0]

    found = [slope()]
    state["factor"] = 2.0
    found.append(slope())
    state["offsets"] += 2 * T
    np.testing.assert_allclose([*found, slope()], [6, 3, 2])


def test_fit_lowers_for_cuda_without_callbacks_host_loops_or_short_products(jax):
    def program(y, design):
        return lsqx.fit(decay, T, y, START, bounds=(0, 9)).cov, lsqx.lstsq(design, y).cov

    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((64, 24), (64, 24, 14))]
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(program), platforms=["cuda"])(*shapes).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert not [line for line in text.splitlines() if "custom_call" in line and "callback" in line]
    assert not re.findall("geqrf|orgqr|ormqr|gesvd|syevd", text), "cuSOLVER does these one matrix at a time"
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.fixture
def as_on_a_gpu(jax, xla, monkeypatch):
    """The CPU takes the branches that a GPU would."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *operands, cpu, default: default(*operands))
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_the_gpus_qr_is_lapacks(scale, jax, rng):
    from lsqx._backend.jax_backend.householder import householder_qr

    matrices = rng.normal(size=(4, 9, 5))
    matrices[1, :, 2], matrices[2, :, 3], matrices[3] = 0, matrices[2, :, 1], np.vander(np.linspace(1, 1.01, 9), 5)
    q, upper = map(np.asarray, householder_qr(jax.numpy.asarray(scale * matrices), with_q=True))
    np.testing.assert_allclose(q @ (upper / scale), matrices, atol=1e-14)
    np.testing.assert_allclose(q.mT @ q, np.broadcast_to(np.eye(5), (4, 5, 5)), atol=1e-14)
    np.testing.assert_allclose(upper[0] / scale, np.linalg.qr(matrices[0], "r"), atol=1e-14)


@pytest.mark.slow
def test_hard_fits_and_derivatives_with_the_gpus_qr(jax, as_on_a_gpu, rng):
    y, design = decays(rng, 3), rng.normal(size=(3, 24, 3))
    y[1], design[1, :, 2] = 0.7, design[1, :, 0]
    found, expected = jax.jit(lambda y: lsqx.fit(decay, T, y, START))(y), lsqx.fit(decay, T, y, START)
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_allclose(found.predict(T), expected.predict(T), atol=1e-7)
    slopes = jax.grad(lambda A: lsqx.lstsq(A, y, method="qr").params.sum())(jax.numpy.asarray(design))
    right = jax.grad(lambda A: (jax.numpy.linalg.pinv(A, 1e-10) @ y[..., None]).sum())(design)
    np.testing.assert_allclose(slopes[::2], right[::2], atol=1e-10)
    assert np.isfinite(slopes).all()


@pytest.mark.slow
def test_several_devices():
    pytest.importorskip("jax")
    root = Path(__file__).parents[2]
    env = os.environ | {
        "JAX_NUM_CPU_DEVICES": "4",
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": f"{root}{os.pathsep}{root / 'tests'}",
    }
    result = subprocess.run(
        [sys.executable, Path(__file__).with_name("on_four_devices.py")], env=env, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr[-3000:]


@pytest.mark.slow
def test_a_custom_rule_is_told_from_another_by_what_it_does(jax, xla, caplog):
    def residual_with(factor):
        slope = jax.custom_vjp(lambda u: u)
        slope.defvjp(lambda u: (u, None), lambda _, g: (factor * g,))
        return lambda p: slope(p[0]) * T - 3 * T

    counts, errors = [], []
    for factor in (1.0, 1.0, 2.0):
        with jax.log_compiles():
            fit = lsqx.least_squares(residual_with(factor), jax.numpy.array([2.0]), max_iter=0)
        counts.append(caplog.text.count("Compiling"))
        errors.append(fit.stderr[0])
    assert counts[1] == counts[0] < counts[2]
    np.testing.assert_allclose(errors[2], errors[0] / 2)


@pytest.mark.slow
def test_numpy_code_that_has_no_record_or_closes_over_a_tracer(jax):
    def fitted(scale):
        def model(t, a, k):
            y = np.sort(a * np.exp(-k * t)) * scale
            y[::2] += jax.numpy.sin(k)
            y[y > 2] = 2
            return np.maximum.accumulate(y.reshape(2, -1), axis=1).ravel()

        return lsqx.fit(model, T, jax.numpy.asarray(y), [2.8, 0.9]).params

    y = np.sort(3 * np.exp(-T)) + np.sin(1) * (np.arange(24) % 2 == 0)
    y = np.maximum.accumulate(np.minimum(y, 2).reshape(2, -1), axis=1).ravel()
    np.testing.assert_allclose(fitted(1.0), [3, 1], 1e-6)
    np.testing.assert_allclose(jax.jacfwd(fitted)(1.0), [-3, 0], atol=1e-6)
