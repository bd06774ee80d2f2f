"""Runs the real CuPy on a Linux machine that has no GPU. docs/gpu.md says what that shows and what it cannot."""

import functools
import importlib.metadata
import os
import shutil
import sys

_CUPY = "14.2."  # the emulator hooks its internals


def is_wanted() -> bool:
    return bool(os.environ.get("LSQX_EMULATED_GPU"))


@functools.cache
def install() -> str | None:
    """Call it before `import cupy`. Gives the reason if the emulator cannot run here."""
    if sys.platform != "linux":
        return "the emulated GPU needs Linux"
    if shutil.which(os.environ.get("CC", "cc")) is None:
        return "the emulated GPU needs a C compiler"
    try:
        version = importlib.metadata.version("cupy-cuda13x")
        importlib.metadata.version("nvidia-cuda-nvrtc")
    except importlib.metadata.PackageNotFoundError as error:
        return f"the emulated GPU needs {error.name}"
    if not version.startswith(_CUPY):
        return f"the emulated GPU needs CuPy {_CUPY}x, not {version}"
    from . import device

    device.install()
    return None
