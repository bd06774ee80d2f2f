"""What is particular to CuPy: launches, memory, devices, streams, and models written with its functions."""

import re
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest
from common import START, T, decay, decays, line, plain_decay, scipy_fits
from random_problems import random_problem
from scipy import optimize, special

import lsqx
from benchmarks import mixing
from benchmarks.workloads import background, spots
from lsqx._lm.iteration.controller import Controller

LARGE = 20_000


def counted(emulator, call):
    """The result and the counts of a call, after one that compiles."""
    import cupy

    call()
    cupy.get_default_memory_pool().free_all_blocks()
    emulator.counts.clear()
    emulator.launches.clear()
    return call(), emulator.counts.copy()


def assert_like(fit, expected, rtol=1e-6):
    def host(array):
        return array if isinstance(array, np.ndarray | np.generic) else array.get()

    np.testing.assert_array_equal(host(fit.status), expected.status)
    good = expected.success
    np.testing.assert_allclose(host(fit.params)[good], expected.params[good], rtol, atol=rtol * 1e-2)
    np.testing.assert_allclose(host(fit.stderr)[good], expected.stderr[good], 1e3 * rtol)


def test_a_large_batch_takes_few_launches_and_little_memory(cupy, emulator):
    work = spots(LARGE)
    x, y = tuple(map(cupy.asarray, work.x)), cupy.asarray(work.y)
    fit, counts = counted(emulator, lambda: lsqx.fit(work.model, x, y, work.p0))
    assert fit.route == "fused"
    assert counts["launches"] <= 20
    assert counts["host_reads"] <= 6
    assert_like(fit, lsqx.fit(*work))
    del fit
    before = cupy.get_default_memory_pool().used_bytes() - y.nbytes
    assert counted(emulator, lambda: lsqx.fit(work.model, x, y, work.p0).route)[1]["peak_bytes"] - before < 5 * y.nbytes


@pytest.mark.parametrize("model", [mixing.lifetime, mixing.response, mixing.template])
def test_launches_do_not_grow_with_a_batch_of_a_model_that_mixes_its_points(model, cupy, emulator):
    def launches(count):
        work = mixing.workload(model, 50)
        y = cupy.asarray(np.tile(work.y, (count, 1)))
        return counted(emulator, lambda: lsqx.fit(model, work.x, y, work.p0, compile=True))[1]["launches"]

    assert launches(20) <= launches(1)


def test_hard_problems_stay_in_kernels(cupy, emulator):
    work = background("spots", 1000, every=2)
    y = cupy.asarray(work.y)
    fit, counts = counted(emulator, lambda: lsqx.fit(work.model, work.x, y, work.p0, compile=True))
    assert [launch.name for launch in emulator.launches].count("solve") == 4
    assert counts["launches"] <= 20
    expected = lsqx.fit(work.model, work.x, work.y, work.p0)
    assert abs(float(fit.chi2.mean()) / expected.chi2.mean() - 1) < 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_random_models_options_and_layouts(seed, cupy):
    *arguments, options = random_problem(np.random.default_rng(seed))
    expected = lsqx.fit(*arguments, **options)
    assert_like(lsqx.fit(*arguments, **options, backend="cupy", compile=True), expected, 1e-5)


def test_a_model_in_cupys_own_functions_is_fused(cupy, emulator, rng):
    import cupyx.scipy.special

    def edge(xp, erf):
        return lambda t, a, m, c: xp.where(t > 4.5, 2 * c, c) + a * erf(xp.clip(t - m, -3, None)) + xp.exp(-t)

    y = edge(np, special.erf)(T, 2, rng.uniform(2, 3, (LARGE, 1)), 1) + rng.normal(0, 0.02, (LARGE, len(T)))
    model, t, on_device = edge(cupy, cupyx.scipy.special.erf), cupy.asarray(T), cupy.asarray(y)
    fit, counts = counted(emulator, lambda: lsqx.fit(model, t, on_device, [1.5, 2.5, 0.5]))
    assert fit.route == "fused"
    assert counts["launches"] <= 60
    assert_like(fit, lsqx.fit(edge(np, special.erf), T, y, [1.5, 2.5, 0.5]))


FUNCTIONS = {name: getattr(np, name) for name in ("arcsinh", "cbrt", "expm1", "log10", "tan", "floor", "rint")}
FUNCTIONS |= {name: getattr(special, name) for name in ("erfc", "erfcx", "expit", "ndtr", "gammaln", "j1", "y0", "i0")}
FUNCTIONS |= {"mod": lambda u: -u % 0.3, "floor_divide": lambda u: -u // 0.3, "logaddexp": lambda u: np.logaddexp(u, 1)}
FUNCTIONS |= {"complex": lambda u: np.tanh(u * (1 + 2j)).imag, "narrow": lambda u: u.astype(np.float32)}


def test_cudas_functions_are_numpys(cupy):
    """Each row of x asks for another function, and the amplitude fits to 1 only if that is right."""
    u, which = np.linspace(0.11, 1.37, 9), np.arange(len(FUNCTIONS))[:, None]

    def model(x, a):
        return a * sum(np.where(x[1] == i, function(x[0]), 0) for i, function in enumerate(FUNCTIONS.values()))

    x = (u + 0 * which, which)
    fit = lsqx.fit(model, tuple(map(cupy.asarray, x)), cupy.asarray(model(x, 1.0)), [2], compile=True, max_iter=6)
    assert dict(zip(FUNCTIONS, fit.chi2.get())) == pytest.approx(dict.fromkeys(FUNCTIONS, 0), abs=1e-12)
    np.testing.assert_allclose(fit.params.get(), 1, rtol=1e-7)


def test_a_function_that_cuda_lacks_runs_on_arrays_or_says_that_it_leaves_the_device(cupy):
    x = np.linspace(1, 3, 20)

    def fit_with(function, **options):
        y = cupy.asarray(np.tile(2 * function(1.2 * x), (3, 1)))
        return lsqx.fit(lambda x, a, k: a * function(k * x), x, y, [1.8, 1.1], **options)

    with pytest.raises(ValueError, match="psi, which CUDA lacks"):
        fit_with(special.psi, compile=True)
    np.testing.assert_allclose(fit_with(special.psi).params.get(), [[2, 1.2]] * 3)
    with pytest.warns(UserWarning, match=r"spence, which cupy lacks.*goes to the host") as caught:
        np.testing.assert_allclose(fit_with(special.spence).params.get(), [[2, 1.2]] * 3)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("options", [{}, {"loss": "poisson"}, {"loss": "huber", "fixed": [2]}])
def test_a_step_on_arrays_makes_no_host_read(options, cupy, emulator, rng, monkeypatch):
    step, reads = Controller.step, []

    def watched(*arguments):
        before, state = emulator.counts["host_reads"], step(*arguments)
        reads.append(emulator.counts["host_reads"] - before)
        return state

    monkeypatch.setattr(Controller, "step", watched)
    lsqx.fit(decay, T, cupy.asarray(np.abs(decays(rng, 5))), START, **options)
    assert set(reads) == {0}


def test_a_few_long_curves_take_the_array_route(cupy):
    t = np.linspace(0, 5, 100_000)
    fit = lsqx.fit(plain_decay, t, cupy.asarray(np.tile(plain_decay(t, 3, 1), (6, 1))), [2.9, 1.01])
    assert fit.route == "arrays"
    assert "a few long curves" in str(fit)
    np.testing.assert_allclose(fit.params.get(), [[3, 1]] * 6)


def test_launches_are_short_and_on_the_callers_stream(cupy, emulator, rng, monkeypatch):
    monkeypatch.setattr("lsqx._driver.fused.gpu._LAUNCH_WORK", 1e6)
    y, seen = cupy.asarray(decays(rng, 60_000)), []
    with cupy.cuda.Stream(non_blocking=True) as stream:
        emulator.launches.clear()
        lsqx.fit(decay, T, y, START, progress=lambda done, total: seen.append(done))
    assert {launch.stream for launch in emulator.launches} == {stream.ptr}
    assert max(launch.threads for launch in emulator.launches) < 30_000
    assert len(seen) > 3
    assert seen[-1] == len(y)


@pytest.mark.parametrize("compile", [True, False])
def test_a_host_cube_streams_through_a_small_device(compile, cupy, emulator, rng, monkeypatch):
    y = (1000 * decays(rng, 40_000 if compile else 4000)).astype(np.int16)
    start, pool = [2000, 1, 500], cupy.get_default_memory_pool()
    pool.free_all_blocks()
    monkeypatch.setattr(emulator, "MEMORY", 4 * y.nbytes + 2**20 + sum(emulator._sizes.values()))
    with monkeypatch.context() as patch:
        patch.setattr("lsqx._driver.stages.MemoryError", (), raising=False)  # the sizes alone must be right
        fit, counts = counted(emulator, lambda: lsqx.fit(decay, T, y, start, backend="cupy", compile=compile))
    assert isinstance(fit.params, np.ndarray)
    assert_like(fit, lsqx.fit(decay, T, y, start))
    assert not compile or counts["bytes_written"] < 2 * y.nbytes, "the cube is sent as integers"


@pytest.mark.parametrize("compile", [True, False])
def test_a_failed_allocation_halves_the_chunks(compile, cupy, emulator, rng, monkeypatch):
    """Another program takes the memory after the chunks were sized."""
    y = decays(rng, 4000)
    cupy.get_default_memory_pool().free_all_blocks()
    monkeypatch.setattr(type(lsqx._backend.backend_named("cupy")), "tile_bytes", 1 << 30)
    monkeypatch.setattr(emulator, "MEMORY", y.nbytes + sum(emulator._sizes.values()))
    assert_like(lsqx.fit(decay, T, y, START, backend="cupy", compile=compile), lsqx.fit(decay, T, y, START))


@pytest.mark.parametrize("compile", [True, False])
def test_a_cropped_cube_is_not_copied_for_each_tile(compile, cupy, emulator, rng, monkeypatch):
    y = decays(rng, 200, 100)
    cube = cupy.asarray(y)[2:-2:2, 90::-2]
    monkeypatch.setattr(type(lsqx._backend.backend_named("cupy")), "tile_bytes", 1 << 19)
    sizes, allocate = [], cupy.cuda.get_allocator()
    with cupy.cuda.using_allocator(lambda size: sizes.append(size) or allocate(size)):
        fit = lsqx.fit(decay, T, cube, START, compile=compile)
    assert max(sizes) < cube.nbytes / 2
    assert_like(fit, lsqx.fit(decay, T, y[2:-2:2, 90::-2], START))


def test_many_unknowns_use_the_librarys_factorisations(cupy, emulator, rng):
    design, rhs = rng.normal(size=(400, 150)), rng.normal(size=400)
    A, b = cupy.asarray(design), cupy.asarray(rhs)
    for method in ("auto", "qr"):
        fit, counts = counted(emulator, lambda method=method: lsqx.lstsq(A, b, method=method))
        np.testing.assert_allclose(fit.params.get(), np.linalg.lstsq(design, rhs)[0], atol=1e-10)
        assert counts["launches"] < 3 * 150
    stack = np.stack([design.T @ design] * 3)
    stack[1, 70, 70] = 1
    lower = lsqx.linalg.cholesky(cupy.asarray(stack)).get()
    assert np.isnan(lower[1]).any()
    np.testing.assert_allclose(lower[::2], np.linalg.cholesky(stack[::2]), atol=1e-10)


def test_every_function_works_on_a_device_that_is_not_current(cupy, emulator, rng):
    """The backend's ordinary tests run there too."""
    y = decays(rng, 4)
    with cupy.cuda.Device(1):
        t, cube, design = cupy.asarray(T), cupy.asarray(y), cupy.asarray(np.vander(T, 2))
        gram, rows = design.T @ design, list(cube)
    start, bound = cupy.asarray(START), cupy.full(3, 10.0)  # on the other device
    fit, sums = lsqx.fit(decay, t, rows, start, bounds=(-1, bound)), lsqx.NormalEquations(2).add(design, cube)
    spline = lsqx.fit(lsqx.bases.BSpline(np.linspace(0, 5, 40)), t, cube)
    results = [
        *lsqx.curve_fit(decay, t, cube, START),
        *(getattr(fit, name) for name in ("stderr", "sigma_unit", "success", "null_space", "at_bound")),
        *(fit["rate"], fit.predict(T), fit.predict_stderr(t), spline.stderr, spline.cov, spline.predict(T)),
        *(sums.matrix, sums.rhs, sums.n_obs, (sums + sums).solve().params, *lsqx.separable(design, design)),
        *(lsqx.models.exponential_offset.guess(t, rows), lsqx.fit(lsqx.models.exponential, t, cube, where=T < 4).cov),
        *(
            lsqx.bases.Chebyshev(2)(t),
            lsqx.linalg.cholesky(gram),
            lsqx.linalg.pinv(design),
            *lsqx.linalg.gershgorin(gram),
        ),
    ]
    assert {result.device.id for result in results} == {1}
    assert cupy.cuda.Device().id == 0
    assert_like(fit, lsqx.fit(decay, T, y, START))
    assert len(fit.to_pandas()) == len(fit.to_xarray().chi2) == 4
    assert "SUCCESS" in str(fit)


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("on_device", [True, False])
def test_curve_fit_with_device_bounds_or_a_backend(batch, on_device, cupy, rng):
    y, lower, upper, sigma = decays(rng, *batch), np.zeros(3), np.array([9.0, 3, 2]), rng.uniform(1, 2, len(T))
    move, options = (cupy.asarray, {}) if on_device else (np.asarray, {"backend": "cupy"})
    params, cov, details, _, _ = lsqx.curve_fit(
        decay, move(T), move(y), sigma=move(sigma), bounds=(move(lower), move(upper)), full_output=True, **options
    )
    assert isinstance(params, cupy.ndarray if on_device else np.ndarray)
    expected = scipy_fits(decay, T, y.reshape(-1, len(T)), START, sigma=sigma, bounds=(lower, upper))
    for found, right in zip((params, cov), expected):
        np.testing.assert_allclose(cupy.asnumpy(found).reshape(right.shape), right, rtol=1e-3, atol=1e-7)
    assert details["fvec"].shape == y.shape


def test_curve_fit_with_correlated_errors_on_a_device(cupy, rng):
    y, sigma = decays(rng), 0.5 ** np.abs(np.subtract.outer(np.arange(len(T)), np.arange(len(T))))
    found = lsqx.curve_fit(line, cupy.asarray(T), cupy.asarray(y), sigma=cupy.asarray(sigma))[0]
    np.testing.assert_allclose(found.get(), optimize.curve_fit(line, T, y, sigma=sigma)[0], rtol=1e-5)


def test_a_guess_runs_where_the_fit_does(cupy, emulator, rng, monkeypatch):
    from lsqx._guesses import tools

    kernel, seen = tools._Kernel.__call__, []
    monkeypatch.setattr(tools._Kernel, "__call__", lambda self, y, **x: seen.append(y) or kernel(self, y, **x))
    y, model = decays(rng, 5), lsqx.models.exponential_offset
    fit = lsqx.fit(model, T, y, backend="cupy")
    assert {type(array) for array in seen} == {cupy.ndarray}
    assert_like(fit, lsqx.fit(model, T, y))


def test_sparse_rows_use_nothing_deprecated(cupy, rng):
    values, columns, rhs = rng.normal(size=(30, 2)), np.arange(30)[:, None] % 4 + [0, 1], rng.normal(size=30)
    with warnings.catch_warnings(action="error"):
        sums = lsqx.NormalEquations(5).add(cupy.asarray(values), cupy.asarray(rhs), columns=cupy.asarray(columns))
    design = np.zeros((30, 5))
    np.put_along_axis(design, columns, values, 1)
    np.testing.assert_allclose(sums.matrix.get(), design.T @ design, atol=1e-12)


def test_the_extras_need_only_the_driver():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    for version in (12, 13):
        (requirement,) = project["optional-dependencies"][f"cuda{version}"]
        assert re.match(rf"cupy-cuda{version}x\[ctk\]", requirement)


def test_a_watchdog_is_heeded_by_the_cost_of_the_model_and_of_float64(cupy, emulator, monkeypatch):
    from lsqx._backend.cupy_backend import CUPY
    from lsqx._driver.fused import gpu

    def is_refused(length, dtype, ratio):
        card = {"KernelExecTimeout": 1, "SingleToDoublePrecisionPerfRatio": ratio, "MultiProcessorCount": 20}
        monkeypatch.setattr(CUPY, "attribute", card.get, raising=False)
        t, response = np.linspace(0, 5, 1000), np.ones(length) / length
        reasons = []

        def obstacle(job, placement, real=gpu.OnGpu.obstacle):
            reasons.append(real(job._replace(problems=100_000), placement))
            raise StopIteration

        with monkeypatch.context() as patch, pytest.raises(StopIteration):
            patch.setattr(gpu.OnGpu, "obstacle", obstacle)
            patch.setattr("lsqx._driver.fused.choice._SMALLEST_BUILD", -np.inf)
            y = cupy.ones((2, 1000))
            lsqx.fit(lambda t, a, k: a * np.convolve(np.exp(-k * t), response, "same"), t, y, [1, 1], dtype=dtype)
        return "seconds" in str(reasons[0])

    assert not is_refused(5, "float64", 64)
    assert not is_refused(999, "float32", 64)
    assert not is_refused(999, "float64", 2)
    assert is_refused(999, "float64", 64)


def test_on_rocm_a_large_batch_takes_the_array_route(cupy, rng, monkeypatch):
    monkeypatch.setattr("lsqx._backend.cupy_backend.CuPyBackend.is_rocm", True)
    monkeypatch.setattr("lsqx._driver.fused.choice._SMALLEST_BUILD", -np.inf)
    y = decays(rng, 4)
    fit = lsqx.fit(decay, T, cupy.asarray(y), START)
    assert "route: arrays" in str(fit) and "ROCm" in str(fit)
    assert_like(fit, lsqx.fit(decay, T, y, START))
