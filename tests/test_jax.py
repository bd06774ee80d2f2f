"""Good manners inside JAX programs, and what can be checked of a GPU without one."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from common import START, T, decay, decays

import lsqx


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


def test_fit_lowers_for_cuda_without_callbacks_or_short_products(jax):
    def program(y, design):
        return lsqx.fit(decay, T, y, START, bounds=(0, 9)).cov, lsqx.lstsq(design, y).cov

    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((64, 24), (64, 24, 14))]
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(program), platforms=["cuda"])(*shapes).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert not [line for line in text.splitlines() if "custom_call" in line and "callback" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_several_devices():
    pytest.importorskip("jax")
    root = Path(__file__).parents[1]
    env = os.environ | {
        "JAX_NUM_CPU_DEVICES": "4",
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": f"{root}{os.pathsep}{root / 'tests'}",
    }
    result = subprocess.run(
        [sys.executable, root / "tests" / "on_four_devices.py"], env=env, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr[-3000:]
