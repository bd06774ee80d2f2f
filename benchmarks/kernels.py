"""What a fit asks of a GPU: registers and spills by `ptxas -v`, and on the emulator launches, reads and memory."""

import importlib.metadata
import re
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import lsqx
from ci import emulated_gpu
from lsqx._fused.cuda.kernel import OPTIONS, GpuKernel

from .report import figure, header
from .workloads import WORKLOADS, background, spots

COUNT = 20_000


def assembled(source: str) -> tuple[int, int]:
    """The registers of `solve` on sm_80, and the bytes that it spills."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source, "kernel.cu", [], [])
    nvrtc.compileProgram(program, [*OPTIONS, "-ftz=true", "-arch=compute_80"])
    packages = [package for package in importlib.metadata.distributions() if "cuda-nvcc" in package.name]
    ptxas = next((file.locate() for package in packages for file in package.files if file.name == "ptxas"), "ptxas")
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "kernel.ptx").write_bytes(nvrtc.getPTX(program).rstrip(b"\0"))
        command = [ptxas, "-v", "-arch=sm_80", "kernel.ptx"]
        report = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    lines = re.search(r"Function properties for solve\n(.*)\n.*: (Used .*)", report)
    print(f"    ptxas: {lines[1].strip()}; {lines[2]}")
    return int(re.search(r"Used (\d+)", lines[2])[1]), int(re.search(r"(\d+) bytes spill stores", lines[1])[1])


def registers(cupy) -> None:
    header("Kernels for sm_80")
    cases = [(name, dtype, {}) for name in WORKLOADS for dtype in ("float64", "float32")]
    for name, dtype, options in [*cases, ("spots", "float64", {"bounds": (0, 1e4), "loss": "poisson"})]:
        work = WORKLOADS[name](8)
        work.y[0, 0], work.y[1] = np.nan, 0  # for the later stages
        work.y[2] = np.arange(work.y.shape[1])  # no noise, and no minimum, so it goes on to QR
        work.y[3:6] = 1e3 * np.eye(3, work.y.shape[1], 8)  # nor has one bright pixel, even within bounds
        with mock.patch.object(GpuKernel, "__call__", autospec=True, side_effect=GpuKernel.__call__) as launch:
            lsqx.fit(work.model, work.x, cupy.asarray(work.y), work.p0, dtype=dtype, compile=True, **options)
        kernels = dict.fromkeys(call.args[0] for call in launch.call_args_list)
        for stage, kernel in zip(("first round", "second round", "careful stage", "QR"), kernels, strict=True):
            used, spilled = assembled(kernel.source.text)
            label = ", ".join([name, dtype, *options, stage])
            figure(f"{label} ({used} registers)", spilled, "B spilled", at_most=0)


def requests(cupy) -> None:
    from cupyx.scipy import special

    from ci.emulated_gpu import device

    def own_spot(xy, a, x0, y0, s, b):
        radius = ((xy[0] - x0) ** 2 + (xy[1] - y0) ** 2) / cupy.clip(2 * s**2, 0.1, 10)
        return a * cupy.where(radius < 50, special.expit(-radius) / special.expit(radius), 0) + b

    header(f"{COUNT:,} spots on the emulated device")
    plain = spots(COUNT)
    cases = {
        "as they come": (plain, 20, 6),
        "a tenth background": (background("spots", COUNT, 10), 20, None),
        "a model in CuPy's own functions": (plain._replace(model=own_spot), 60, None),
    }
    for label, (work, most_launches, most_reads) in cases.items():
        y = cupy.asarray(work.y)
        for _ in range(2):  # the first compiles
            cupy.get_default_memory_pool().free_all_blocks()
            device.counts.clear()
            assert lsqx.fit(work.model, tuple(map(cupy.asarray, work.x)), y, work.p0).route == "fused"
        figure(f"{label}: launches", device.counts["launches"], "", at_most=most_launches)
        figure("  reads by the host", device.counts["host_reads"], "", at_most=most_reads)
        figure("  peak memory, over the data", device.counts["peak_bytes"] / y.nbytes, "x", at_most=most_reads and 5)


def main() -> None:
    obstacle = emulated_gpu.find_device()
    if obstacle:
        print(f"\nNo kernels for a GPU: {obstacle}")
        return
    import cupy

    if emulated_gpu.is_wanted():
        requests(cupy)
    registers(cupy)


if __name__ == "__main__":
    main()
