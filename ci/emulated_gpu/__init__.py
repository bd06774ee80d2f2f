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
def find_device() -> str | None:
    """Installs the emulator if it is wanted; call it before `import cupy`. Gives the reason if there is no device."""
    if is_wanted():
        return _install()
    try:
        import cupy

        cupy.cuda.runtime.getDeviceCount()
    except (ImportError, RuntimeError):
        return "CuPy has no GPU here; ci/cupy.sh emulates one"
    return None


def _install() -> str | None:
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
