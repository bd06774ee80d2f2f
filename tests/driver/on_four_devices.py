"""Run by test_jax.py in a process of its own, since the number of host devices is set at start-up."""

import os
import re

import jax
import numpy as np
from common import START, T, decay, decays
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import lsqx
from lsqx._driver.xla import host_loop

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
y, design, rhs = decays(rng, 8), rng.normal(size=(400, 3)), 1e6 + rng.normal(size=400)
expected = lsqx.fit(decay, T, y, START).params


def transfers(compiled):
    return re.findall(r"= (.*?) (all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\(", compiled.as_text())


for kind in (AxisType.Auto, AxisType.Explicit):
    sharding = NamedSharding(jax.make_mesh((4,), ("d",), (kind,)), PartitionSpec("d"))
    spread = jax.device_put(y, sharding)
    compiled = jax.jit(lambda y: lsqx.fit(decay, T, y, START).params).lower(spread).compile()
    # Devices may agree on whether to go on, and nothing more.
    assert all(name == "all-reduce" and "f64" not in shape for shape, name in transfers(compiled)), transfers(compiled)
    results = [compiled(spread)] + ([lsqx.fit(decay, T, spread, START).params] if kind == AxisType.Auto else [])
    for params in results:
        assert params.sharding.is_equivalent_to(sharding, 2)
        np.testing.assert_allclose(params, expected, atol=1e-9)

    # Of a global fit, only the shared rate's sums cross. Its program takes long to compile.
    if os.environ.get("LSQX_TEST_THOROUGH"):
        compiled = jax.jit(lambda y: lsqx.fit(decay, T, y, START, shared=["rate"]).params).lower(spread).compile()
        assert {name for _, name in transfers(compiled)} == {"all-reduce"}, transfers(compiled)
        np.testing.assert_allclose(compiled(spread), lsqx.fit(decay, T, y, START, shared=["rate"]).params, atol=1e-6)

    rows = jax.device_put((design, rhs), sharding)
    compiled = jax.jit(lambda A, b: lsqx.NormalEquations(3).add(A, b)).lower(*rows).compile()
    assert [name for _, name in transfers(compiled)] == ["all-reduce"], transfers(compiled)
    direct = lsqx.lstsq(*rows) if kind == AxisType.Auto else lsqx.NormalEquations(3, method="qr").add(*rows).solve()
    for fit in (compiled(*rows).solve(), direct):
        np.testing.assert_allclose(fit.params, np.linalg.lstsq(design, rhs)[0], rtol=1e-9)
        np.testing.assert_allclose(fit.chi2, np.linalg.lstsq(design, rhs)[1][0], rtol=1e-9)

# The user's own shard_map checks which values differ between devices.
mesh, spec = jax.make_mesh((4,), ("d",), (AxisType.Auto,)), PartitionSpec("d")
mapped = jax.shard_map(lambda y: lsqx.fit(decay, T, y, START).params, mesh=mesh, in_specs=spec, out_specs=spec)
np.testing.assert_allclose(jax.jit(mapped)(y), expected, atol=1e-9)

# Only at lowering does this program show that it is spread. On one device of the four it may call the kernel.
solve = jax.value_and_grad(lambda y: lsqx.fit(decay, T, y, START).params.sum())
assert "callback" not in jax.jit(solve, in_shardings=NamedSharding(mesh, spec)).lower(y).as_text()
fit = jax.jit(lambda y: lsqx.fit(decay, T, y, START))(jax.device_put(y, jax.devices()[1]))
assert fit.route == "fused" and fit.params.devices() == {jax.devices()[1]}
np.testing.assert_allclose(fit.params, expected, atol=1e-9)

# Host data go to the user's default device, in worker threads too.
used, call = set(), host_loop._Compiled.__call__


def watched(program, tile):
    outputs = call(program, tile)
    used.update(outputs["status"].devices())
    return outputs


host_loop._Compiled.__call__ = watched
with jax.default_device(jax.devices()[2]):
    lsqx.fit(decay, T, np.tile(y, (2000, 1)), START, backend="jax", workers=2)
assert used == {jax.devices()[2]}, used
