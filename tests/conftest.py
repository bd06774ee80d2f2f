"""One fixture, `on`, runs a test on every backend. `LSQX_TEST_BACKENDS` narrows the list."""

import contextlib
import functools
import gc
import importlib.metadata
import importlib.util
import os
import signal
import sys
import threading
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import lsqx
from benchmarks import reference_data
from ci import emulated_gpu
from lsqx._driver import Placement
from lsqx._driver.fused import choice
from lsqx._fused import cache
from lsqx._nonlinear.repeating import habit

gc.set_threshold(50_000)  # traces and records are many small objects, and walking them took 7% of the suite's time
os.environ.setdefault("MPLBACKEND", "Agg")
THOROUGH = bool(os.environ.get("LSQX_TEST_THOROUGH"))
if not THOROUGH and importlib.util.find_spec("jax"):
    # Compiling is nearly all of the suite's time, and this cuts it to a third. ci/jax.sh runs without it.
    older = importlib.metadata.version("jaxlib").startswith("0.10.")
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0" + " --xla_cpu_use_fusion_emitters=false" * older
# Tests share what XLA has compiled, with each other, with their subprocesses and with later runs.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "xla"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
# Likewise they share all their kernels, in a folder of their own, and in memory too, where a program keeps its latest.
os.environ["LSQX_CACHE"] = str(Path(__file__).parents[1] / ".pytest_cache" / "kernels")
BOUNDED_CACHE, cache._built = cache._built, functools.cache(cache._built.__wrapped__)
NO_DEVICE = emulated_gpu.find_device()
# These are held to XLA, as on a GPU. Each has a twin, which takes the fused kernels where it can, as a CPU does.
XLA = ("jax", "jax-jit", "jax-32", "jax-32-jit")
KERNELS = {name: name.replace("jax", "jax-kernels") for name in XLA}
ALL = ("numpy", "fused", "strict", *XLA, *KERNELS.values(), "cupy", "cupy-fused")
FUSED = {"numpy": "fused", "cupy": "cupy-fused"} | KERNELS
CHOSEN = os.environ.get("LSQX_TEST_BACKENDS", ",".join(ALL)).split(",")


class On:
    """Calls lsqx with its arrays on one backend, and checks that the results stay there."""

    def __init__(self, name):
        self.name = name
        self.is_numpy = name in ("numpy", "fused")
        self.is_cupy = name.startswith("cupy")
        self.single = "32" in name
        self.jitted = name.endswith("jit")
        self.is_jax = name.startswith("jax")

    def array(self, values):
        # A copy for JAX: version 0.10.0 confuses the types of an array that it has seen both with x64 and without.
        values = np.array(values) if self.is_jax else np.asarray(values)
        if self.name == "strict":
            import array_api_strict as strict

            return strict.asarray(values, device=strict.Device("device1"))
        if self.is_cupy:
            import cupy

            # Where there are several devices, the data are not on the current one.
            with cupy.cuda.Device(cupy.cuda.runtime.getDeviceCount() - 1):
                return cupy.asarray(values)
        return pytest.importorskip("jax.numpy").asarray(values) if self.is_jax else values

    def _moved(self, value):
        if isinstance(value, np.ndarray):
            return self.array(value)
        return tuple(map(self._moved, value)) if isinstance(value, tuple) else value

    def run(self, function, *args, **options):
        """NumPy arrays among the arguments move to the backend, and under `jit` are traced."""
        args, options = [self._moved(a) for a in args], {key: self._moved(v) for key, v in options.items()}
        if self.name.endswith("fused"):
            return _fused(function, *args, **options)
        if not self.jitted:
            return function(*args, **options)
        import jax

        leaves, structure = jax.tree.flatten((args, options))
        places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]

        def traced(arrays):
            given = dict(zip(places, arrays))
            args, options = jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])
            return function(*args, **options)

        return jax.jit(traced)([leaves[i] for i in places])

    def host(self, array):
        probe = self.array(0.0)
        assert isinstance(array, np.ndarray | np.generic if self.is_numpy else type(probe))
        assert self.is_numpy or array.device == probe.device
        return array.get() if self.is_cupy else np.from_dlpack(array) if self.name == "strict" else np.asarray(array)

    def close(self, found, expected, rtol=1e-6, atol=1e-9, single=2e-3):
        """`single` is the tolerance in float32, relative to the largest expected value."""
        expected = np.asarray(expected)
        if self.single:
            rtol, atol = (
                max(rtol, single),
                max(atol, 0.1 * single * np.max(np.abs(expected[np.isfinite(expected)]), initial=0)),
            )
        np.testing.assert_allclose(self.host(found), expected, rtol=rtol, atol=atol)

    def equal(self, found, expected):
        np.testing.assert_array_equal(self.host(found), expected)


def _fused(function, *args, **options):
    if function not in (lsqx.fit, lsqx.lstsq, lsqx.curve_fit):
        pytest.skip("only fit, lstsq and curve_fit have a fused route")
    if options.get("method") == "svd":
        pytest.skip("the SVD is LAPACK's")
    # Unless it is stopped here, a later stage that cannot be traced runs on arrays without a word.
    with mock.patch.object(choice, "NotTraceable", ()):
        found = function(*args, compile=True, **options)
    assert function is lsqx.curve_fit or found.route == "fused"
    return found


@contextlib.contextmanager
def _entered(name):
    if name.startswith("cupy") and NO_DEVICE:
        pytest.skip(NO_DEVICE)
    if name.startswith("jax"):
        route = mock.patch.object(Placement, "host", None) if name in XLA else contextlib.nullcontext()
        with pytest.importorskip("jax").enable_x64("32" not in name), route:
            yield On(name)
    else:
        yield On(name)


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "backends(*names): the backends on which `on` runs this test; each brings its fused route"
    )
    config.addinivalue_line("markers", "slow: left to ci/slow.sh")
    config.addinivalue_line("markers", "slow_on(*names): the backends on which it is left to ci/slow.sh, besides JAX")
    config.addinivalue_line("markers", "stands_for_jax: runs under jit in the quick suite")
    config.addinivalue_line("markers", "long_on(*names): the backends or routes on which it runs only when thorough")
    config.addinivalue_line("markers", "never_fused: what it tests has no fused route")
    config.addinivalue_line("markers", "always_jitted: runs under jit too, which other tests do only when thorough")


def pytest_generate_tests(metafunc):
    if "on" in metafunc.fixturenames:
        marker = metafunc.definition.get_closest_marker("backends")
        wanted = set(marker.args if marker else ALL) - set(FUSED.values())
        if not metafunc.definition.get_closest_marker("never_fused"):
            wanted |= {FUSED[name] for name in wanted & set(FUSED)}
        names = [name for name in ALL if name in wanted and name in CHOSEN]
        always_jitted, stands_for_jax, long_on, slow_on = map(
            metafunc.definition.get_closest_marker, ("always_jitted", "stands_for_jax", "long_on", "slow_on")
        )
        if not THOROUGH:
            left_out = ("jax-32",) if always_jitted else ("jax-jit", "jax-32-jit", "jax-kernels-jit")
            # A test that runs in both precisions takes one route in each. A GPU's usual precision is the lower.
            is_split = "jax-32" in names and not always_jitted
            left_out += ("jax" if is_split else "jax-kernels", "jax-kernels-32", "jax-kernels-32-jit")
            names = [name for name in names if name not in left_out + (long_on.args if long_on else ())]
        slow = {name for name in names if name.startswith("jax")}
        slow -= {"jax-jit", "jax-kernels-jit"} if stands_for_jax else set()
        slow |= set(slow_on.args if slow_on else ())
        params = [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]
        metafunc.parametrize("on", params, indirect=True)


@pytest.fixture(autouse=True)
def closed_figures():
    """Matplotlib warns of the twenty-first that is open, in whichever test that comes."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def on(request):
    with _entered(request.param) as backend:
        yield backend


@pytest.fixture
def jax():
    """JAX with x64, for this test only."""
    with _entered("jax-kernels"):
        yield pytest.importorskip("jax")


@pytest.fixture(params=["fused", pytest.param("xla", marks=pytest.mark.slow)])
def route(request, jax):
    """Runs a test of JAX's arrays as on a CPU, and as on a GPU."""
    if not THOROUGH and any(request.param in marker.args for marker in request.node.iter_markers("long_on")):
        pytest.skip("ci/jax.sh runs it")
    with _entered("jax" if request.param == "xla" else "jax-kernels"):
        yield request.param


@pytest.fixture
def xla(jax):
    """JAX with x64, as on a GPU."""
    with _entered("jax"):
        yield jax


@pytest.fixture
def cupy():
    with _entered("cupy"):
        yield pytest.importorskip("cupy")


@pytest.fixture
def emulator(cupy):
    """The emulated device, which counts what is asked of it."""
    if not emulated_gpu.is_wanted():
        pytest.skip("only the emulated GPU counts launches")
    from ci.emulated_gpu import device

    return device


@pytest.fixture
def fresh_kernels(monkeypatch, tmp_path):
    """An empty cache, as a program has it. What the test builds, or spoils, reaches no other."""
    BOUNDED_CACHE.cache_clear()
    monkeypatch.setattr(cache, "_built", BOUNDED_CACHE)
    monkeypatch.setenv("LSQX_CACHE", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


@pytest.fixture(autouse=True)
def no_earlier_calls():
    """A test's routes do not depend on how often others have made the same call."""
    choice._wanted.notes.clear()
    habit._habits.notes.clear()


@pytest.fixture
def ctrl_c():
    """A process that was started in the background ignores it."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread hears Ctrl-C")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def reference():
    if reference_data.folder() is None:
        pytest.skip("set LSQX_REFERENCE_DATA to the folder of public data sets")
    return reference_data
