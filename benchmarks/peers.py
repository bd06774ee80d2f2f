"""The other fitters, each at its best settings that match the accuracy."""

import contextlib
import ctypes
import os
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy import optimize

from .workloads import Workload, seconds

CHECKED = 500  # problems whose χ² is compared with SciPy's
ALLOWED = {"float64": 1e-6, "float32": 1e-3}


def chi2_of(work: Workload, params) -> np.ndarray:
    params = np.asarray(params, float)
    return np.array([np.sum((work.model(work.x, *p) - y) ** 2) for p, y in zip(params, work.y)])


def scipy_loop(work: Workload, count: int) -> np.ndarray:
    """NaN where SciPy gives up."""
    params = np.full((count, len(work.p0)), np.nan)
    with warnings.catch_warnings(action="ignore"):
        for i, y in enumerate(work.y[:count]):
            with contextlib.suppress(RuntimeError):
                params[i] = optimize.curve_fit(work.model, work.x, y, work.p0)[0]
    return params


def scipy_rate(work: Workload) -> float:
    count = min(CHECKED, len(work.y))
    return count / seconds(lambda: scipy_loop(work, count), 5)


def is_accurate(work: Workload, params, dtype: str = "float64") -> bool:
    best = chi2_of(work, scipy_loop(work, CHECKED))
    return bool(np.all(chi2_of(work, params[:CHECKED]) <= best * (1 + ALLOWED[dtype])))


def optimistix_solver(work: Workload, dtype: str, tolerance: float):
    """Parameters, covariance and status of one curve."""
    import jax
    import jax.numpy as jnp
    import optimistix as optx

    x = jax.tree.map(lambda part: jnp.asarray(part, dtype), work.x)
    model = type(work.model)(work.model.__code__, work.model.__globals__ | {"np": jnp})
    solver = optx.LevenbergMarquardt(rtol=tolerance, atol=tolerance)

    def solve(y):
        def residual(p, y):
            return model(x, *p) - y

        found = optx.least_squares(residual, solver, jnp.asarray(work.p0, dtype), y, throw=False)
        slopes, misfit = jax.jacfwd(residual)(found.value, y), residual(found.value, y)
        cov = jnp.linalg.inv(slopes.T @ slopes) * (misfit @ misfit) / (len(y) - len(work.p0))
        return found.value, cov, found.result == optx.RESULTS.successful

    return solve


def optimistix_rate(work: Workload, dtype: str) -> float:
    """The best over batch sizes, at the loosest tolerance that is accurate."""
    import jax

    for tolerance in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
        solve = jax.jit(jax.vmap(optimistix_solver(work, dtype, tolerance)))
        if is_accurate(work, solve(work.y[:1024].astype(dtype))[0], dtype):
            break
    batches = (jax.numpy.asarray(work.y[:size], dtype) for size in (1024, 8192))
    return max(len(y) / seconds(lambda y=y: jax.block_until_ready(solve(y)), 2) for y in batches)


def c_rate(work: Workload, *defines: str) -> float | None:
    """Builds spots.c and times it. None if there is no compiler that can."""
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("spots.c"), Path(folder) / "spots.so"
        flags = [
            "-O3",
            "-march=native",
            "-fno-math-errno",
            "-ffp-contract=fast",
            "-fopenmp",
            "-shared",
            "-fPIC",
        ]
        try:
            subprocess.run([os.environ.get("CC", "cc"), *flags, *defines, source, "-o", library, "-lm"], check=True)
        except (OSError, subprocess.CalledProcessError):
            return None
        function = ctypes.CDLL(str(library)).fit_spots
    count = len(work.y) // 8 * 8
    function.argtypes = [np.ctypeslib.ndpointer(float, flags="C")] * 3 + [ctypes.c_int64, ctypes.c_double]
    params = np.empty((count, 5))
    taken = seconds(lambda: function(work.y, np.array(work.p0, float), params, count, 1e-6), 7)
    assert is_accurate(work, params)
    return count / taken
