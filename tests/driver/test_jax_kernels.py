"""Fused kernels for JAX's arrays: when they run, what they give, and when XLA runs in their place."""

import collections
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from common import START, T, decay, decays, scipy_fits

import lsqx
from lsqx._driver.fused import cpu
from lsqx._fused.llvm import kernel, machine


def written_with(jax):
    return lambda t, a, k, c: a * jax.numpy.exp(-k * t) + c


def transformed(jax, name, solve):
    """A function of a batch (2, 3, m), by way of smaller ones."""
    return {
        "direct": solve,
        "jit": jax.jit(solve),
        "vmap": jax.vmap(jax.vmap(solve)),
        "scan": lambda y: jax.lax.map(jax.vmap(solve), y),
        "grad": lambda y: jax.grad(lambda y: ((fit := solve(y)).chi2.sum(), fit), has_aux=True)(y)[1],
    }[name]


@pytest.mark.parametrize("name", ["direct", "jit", "vmap", "scan", "grad"])
@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_every_transformation_runs_the_kernel(jax, rng, name, x64):
    y = decays(rng, 2, 3)
    params, cov = scipy_fits(decay, T, y.reshape(6, -1), START)
    with jax.enable_x64(x64):
        model, design = written_with(jax), np.array(np.vander(T, 3))
        solvers = [lambda y: lsqx.fit(decay, T, y, START), lambda y: lsqx.fit(model, np.array(T), y, START)]
        for solve in solvers:
            fit = transformed(jax, name, solve)(jax.numpy.asarray(y))
            assert fit.route == "fused" and fit.params.dtype == ("float64" if x64 else "float32")
            np.testing.assert_allclose(fit.params.reshape(6, 3), params, atol=1e-5 if x64 else 1e-3)
            np.testing.assert_allclose(fit.cov.reshape(6, 3, 3), cov, rtol=1e-3 if x64 else 1e-2)
        fit = transformed(jax, name, lambda y: lsqx.lstsq(design, y))(jax.numpy.asarray(y))
        assert fit.route == "fused"
        np.testing.assert_allclose(fit.params[1].T, np.polyfit(T, y[1].T, 2), atol=1e-10 if x64 else 1e-4)


def test_vmap_of_single_fits_is_one_batch_with_closed_over_values_for_inputs(jax, rng, monkeypatch):
    jnp, counts, run = jax.numpy, [], kernel.Launch.__call__
    monkeypatch.setattr(kernel.Launch, "__call__", lambda launch, count: (counts.append(count), run(launch, count)))
    y, gains, key = decays(rng, 5), rng.uniform(1, 2, (5, 2, 24)), jax.random.key(0)

    def solve(y, gain, power, is_on):
        def model(t, a, k, c):
            # Only what meets a parameter needs a rule in the record: sorting and random numbers have none.
            offset = jax.random.normal(key, t.shape) * jnp.sort(gain[1])[0]
            return jnp.where(is_on, gain[0] * (a * jnp.exp(-k * t) + c) * 2.0**power, 0) + offset

        data = 4 * gain[0] * y + jax.random.normal(key, T.shape) * gain[1].min()
        return lsqx.fit(model, T, data, START, weights=gain[0] ** -2)

    fit = jax.jit(jax.vmap(solve, (0, 0, None, None)))(y, gains, 2, True)
    assert fit.route == "fused" and counts[0] == 5
    np.testing.assert_allclose(fit.params, next(scipy_fits(decay, T, y, START)), atol=1e-5)


def test_vmap_may_give_each_batch_its_own_design(jax, rng):
    designs, y = rng.normal(size=(2, 24, 3)), decays(rng, 4)
    fit = jax.vmap(lambda design: lsqx.lstsq(design, y))(designs)
    assert fit.route == "fused"
    np.testing.assert_allclose(fit.params, (np.linalg.pinv(designs) @ y.T).mT, atol=1e-12)


@pytest.mark.parametrize("count", [3, 3000])
def test_hard_problems_and_gaps_inside_a_program(jax, rng, count):
    y = decays(rng, count)
    y[0], y[1, 3], y[2] = 0.7, np.nan, np.nan
    found = jax.jit(lambda y: lsqx.fit(decay, T, y, START))(y)
    expected = lsqx.fit(decay, T, y, START, compile=False)
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_array_equal(np.any(found.null_space, (1, 2)), np.any(expected.null_space, (1, 2)))
    np.testing.assert_allclose(found.predict(T), expected.predict(T), atol=1e-6)


def test_new_data_build_no_new_kernel(jax, rng, monkeypatch):
    jnp = jax.numpy

    def solve(y):
        return lsqx.least_squares(lambda p: (p[0] * T + p[1] - y) / y.std(), jnp.ones(2))

    solve(jnp.asarray(decays(rng)))
    monkeypatch.setattr(machine, "MachineCode", None)
    fit = solve(jnp.asarray(y := decays(rng)))
    assert fit.route == "fused"
    np.testing.assert_allclose(fit.params, np.polyfit(T, y, 1))


def test_a_product_with_a_matrix_in_a_direct_call(jax, rng):
    design, y = rng.normal(size=(24, 3)), decays(rng)
    fit = lsqx.least_squares(lambda p, design: design @ p - y, jax.numpy.zeros(3), (design,))
    assert fit.route == "fused"
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(design, y)[0])


def test_a_model_that_closed_over_a_tracer_cannot_predict_afterwards(jax, rng):
    models = []

    def solve(y, scale):
        models.append(lambda t, a, k, c: scale * decay(t, a, k, c))
        return lsqx.fit(models[0], T, y, START)

    with pytest.raises(TypeError, match="call predict inside"):
        jax.jit(solve)(decays(rng), 1.0).predict(T)


def test_a_record_that_is_kept_is_never_stale(jax):
    jnp, state = jax.numpy, {"matrix": np.eye(24), "picks": np.arange(24), "x": T, "scale": 1.0}
    y = jnp.asarray(3 * T + 1)
    for change in ({}, {"matrix": np.tri(24)}, {"picks": np.arange(24) // 2}, {"x": T**2}, {"scale": 2.0}):
        state |= change
        matrix, picks, scale = (jnp.asarray(state[key]) for key in ("matrix", "picks", "scale"))

        def model(x, a, matrix=matrix, picks=picks, scale=scale):
            return (matrix @ (a * scale * x))[picks]

        column, fit = np.array(model(state["x"], 1.0)), lsqx.fit(model, state["x"], y, [1.0])
        assert fit.route == "fused"
        np.testing.assert_allclose(fit["a"], column @ y / (column @ column))


@pytest.mark.slow
def test_xla_runs_where_a_kernel_cannot(jax, rng, monkeypatch):
    y, expected = jax.numpy.asarray(y := decays(rng, 3)), next(scipy_fits(decay, T, y, START))

    def opaque(t, a, k, c):
        return jax.numpy.sort(written_with(jax)(t, a, k, c))[::-1]

    def solve(y):
        return jax.tree.leaves(lsqx.fit(decay, T, y, START))

    program, structure = jax.jit(solve), jax.tree.structure(lsqx.fit(decay, T, y, START))
    exported = jax.export.export(program)(y)
    fits = [jax.tree.unflatten(structure, exported.call(y)), lsqx.fit(opaque, T, y, START)]
    fits += [lsqx.fit(decay, T, y, START, compile=False), lsqx.fit(decay, T, np.array(y), START, backend="jax")]
    assert "JAX's sort" in str(fits[1])
    assert jax.tree.unflatten(structure, program(y)).route == "fused"
    assert "callback" not in program.trace(y).lower(lowering_platforms=("cuda",)).as_text()
    monkeypatch.setattr(machine, "host", lambda: lsqx._backend.require("no_llvmlite", "fast"))
    for fit in (*fits, lsqx.fit(decay, T, y, START, compile=True)):
        assert fit.route == "xla"
        np.testing.assert_allclose(fit.params, expected, atol=1e-5)


def test_a_wrong_translation_is_caught(jax, rng, monkeypatch):
    from lsqx._model.jax_tracing.translation.entrywise import ENTRYWISE

    monkeypatch.setattr("lsqx._model.jax_tracing.translation.for_kernels._kept", collections.OrderedDict())
    monkeypatch.setitem(ENTRYWISE, "exp", ENTRYWISE["exp2"])
    y = jax.numpy.asarray(decays(rng, 3))
    with pytest.warns(UserWarning, match="plainer route"):
        fit = lsqx.fit(written_with(jax), T, y, START)
    np.testing.assert_allclose(fit.params, next(scipy_fits(decay, T, np.array(y), START)), atol=1e-5)
    routes = [fit.route]
    with pytest.warns(UserWarning, match="plainer route"):
        jax.eval_shape(lambda y: routes.append(lsqx.fit(written_with(jax), T, y, START).route), y)
    assert routes == ["xla", "xla"]


def test_subnormal_numbers_are_not_flushed(jax):
    y = np.tile(1e-310 * (1 + T), (2, 1))
    fit = jax.jit(lambda y: lsqx.fit(lambda t, a: a * (1 + t), T, y, [2e-310]))(y)
    np.testing.assert_array_equal(fit.params, lsqx.fit(lambda t, a: a * (1 + t), T, y, [2e-310], compile=True).params)
    np.testing.assert_allclose(np.array(fit.params), 1e-310, rtol=1e-5)


def test_an_error_in_the_callback_reaches_the_caller(jax, rng, monkeypatch):
    program, y = jax.jit(lambda y: lsqx.fit(decay, T, y, START).params), decays(rng, 4000)
    expected = program(y).block_until_ready()
    with monkeypatch.context() as patch, pytest.raises((RuntimeError, ValueError), match="ZeroDivisionError"):
        patch.setattr(cpu.OnCpu, "__call__", lambda *_: 1 / 0)
        program(y).block_until_ready()
    np.testing.assert_array_equal(program(y), expected)


def test_threads_may_share_a_program(jax, rng):
    program, y = jax.jit(lambda y: lsqx.fit(decay, T, y, START).params), decays(rng, 4, 200)
    found = [None] * len(y)

    def work(i):
        with jax.enable_x64(True):
            found[i] = [program(row) for row in y[i]]

    threads = [threading.Thread(target=work, args=(i,)) for i in range(len(y))]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    np.testing.assert_allclose(found, lsqx.fit(decay, T, y, START, compile=False).params, atol=1e-6)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
def test_ctrl_c_ends_a_program_that_would_never_end():
    pytest.importorskip("jax")
    script = """if True:
        import signal, jax, numpy as np, lsqx
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts by ignoring it
        t = np.linspace(0, 5, 24)
        solve = lambda y: lsqx.fit(lambda t, a, k: a * np.exp(-k * t), t, y, [2, 2])["a"]
        program = jax.jit(lambda y, n: jax.lax.fori_loop(0, n, lambda _, y: y * solve(y) / 3, y))
        program(3 * np.exp(-t), 1).block_until_ready()
        print(flush=True)
        program(3 * np.exp(-t), 2**30).block_until_ready()
    """
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        try:
            child.stdout.readline()
            threading.Timer(0.5, child.send_signal, [signal.SIGINT]).start()
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()
