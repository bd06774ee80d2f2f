"""Fits a second on a GPU, for CuPy, JAX and pyGpufit. On the emulator it only shows that the benchmark runs."""

import importlib.util

import numpy as np

import lsqx
from ci import emulated_gpu

from . import peers
from .report import figure, header
from .workloads import WORKLOADS, Workload, seconds, spot

# Gpufit's published setting, in which its documentation gives 2.7 million fits a second.
GPUFIT_TOL, GPUFIT_STEPS, GPUFIT_SIDE = 1e-4, 10, 5


def small_spots(count: int) -> Workload:
    """Each fit has its own start, a little off the truth, as Gpufit asks."""
    rng, side = np.random.default_rng(0), np.arange(GPUFIT_SIDE, dtype=np.float32)
    xy = tuple(axis.ravel() for axis in np.meshgrid(side, side))
    truth = [500, 2, 2, 1, 10] + rng.uniform(-0.5, 0.5, (count, 5)) * [0, 1, 1, 0, 0]
    y = rng.poisson(spot(xy, *truth.T[..., None])).astype(np.float32)
    return Workload(spot, xy, y, (truth * rng.uniform(0.9, 1.1, truth.shape)).astype(np.float32))


def ways(cupy) -> dict:
    """By label: how to put an array in place, how to wait for one, and the options of the call."""
    import jax

    jax.config.update("jax_enable_x64", True)
    return {
        "CuPy": (cupy.asarray, lambda _: cupy.cuda.Device().synchronize(), {"compile": True}),
        "CuPy, from and to the host": (np.asarray, np.asarray, {"backend": "cupy", "compile": True}),
        f"JAX on the {jax.default_backend().upper()}": (jax.numpy.asarray, jax.block_until_ready, {}),
    }


def report(label: str, work: Workload, taken: float, params, dtype: str) -> None:
    params = (params.get() if hasattr(params, "get") else np.asarray(params))[: peers.CHECKED]
    checked = work._replace(y=work.y.astype(float), p0=np.reshape(work.p0, (-1, params.shape[1]))[0])
    accurate = peers.is_accurate(checked, params, dtype)
    figure(label, len(work.y) / taken, "fits/s" if accurate else "fits/s, BUT LESS ACCURATE THAN SCIPY")


def measure(cupy, work: Workload, dtype: str, **options) -> None:
    for label, (place, wait, chosen) in ways(cupy).items():
        y, p0, fits = place(work.y.astype(dtype)), place(np.asarray(work.p0, dtype)), []

        def run(y=y, p0=p0, fits=fits, wait=wait, chosen=chosen):
            fits[:] = [lsqx.fit(work.model, work.x, y, p0, dtype=dtype, **chosen, **options)]
            wait(fits[0].cov)

        report(f"{label}, {dtype}", work, seconds(run), fits[0].params, dtype)


def measure_gpufit(work: Workload) -> None:
    if importlib.util.find_spec("pygpufit") is None:
        print("  pyGpufit is not installed")
        return
    from pygpufit import gpufit

    found = []

    def run():
        found[:] = gpufit.fit(work.y, None, gpufit.ModelID.GAUSS_2D, work.p0, GPUFIT_TOL, GPUFIT_STEPS)

    report("pyGpufit, from and to the host, no covariance", work, seconds(run), found[0], "float32")


def main() -> None:
    obstacle = emulated_gpu.find_device()
    if obstacle:
        print(f"\nNo rates on a GPU: {obstacle}")
        return
    import cupy

    count = 2000 if emulated_gpu.is_wanted() else 2_000_000
    device = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode()
    where = "an EMULATED device, whose rates mean nothing" if emulated_gpu.is_wanted() else device
    for name, make in WORKLOADS.items():
        header(f"{name} on {where}")
        for dtype in ("float64", "float32"):
            measure(cupy, make(count), dtype)
    header(f"Gpufit's setting, 5×5 spots, on {where}")
    work = small_spots(count)
    measure(cupy, work, "float32", tol=GPUFIT_TOL, max_iter=GPUFIT_STEPS)
    measure_gpufit(work)


if __name__ == "__main__":
    main()
