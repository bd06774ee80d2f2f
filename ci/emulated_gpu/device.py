"""The CUDA runtime and driver as CuPy calls them: two devices whose memory is the host's, and which never overlap."""

import ctypes
import itertools
import math
import os
import sys
import threading
from collections import Counter, deque
from pathlib import Path
from typing import Any, NamedTuple

from . import hooks, libraries, native
from .ptx import translate


class Launch(NamedTuple):
    name: str
    device: int
    stream: int
    threads: int


# Of `launches`, `host_reads`, `host_writes`, `bytes_written`, `synchronisations` and `peak_bytes`. Clear it at will.
counts: Counter[str] = Counter()
launches: deque[Launch] = deque(maxlen=1000)  # the latest

MEMORY = int(os.environ.get("EMULATED_GPU_BYTES", 8 << 30))  # a test may change it
# By cudaDeviceAttr: threads and sizes of a block and a grid, shared memory, warp, processors, capability 8.0.
_ATTRIBUTES = {1: 1024, 2: 1024, 3: 1024, 4: 64, 5: 2**31 - 1, 6: 65535, 7: 65535, 8: 49152, 10: 32, 12: 65536}
_ATTRIBUTES |= {16: 108, 39: 2048, 75: 8, 76: 0, 97: 166912}
_PROPERTIES = {"name": b"emulated", "major": 8, "minor": 0, "warpSize": 32, "totalGlobalMem": MEMORY}
_PROPERTIES |= {"multiProcessorCount": 108, "maxThreadsPerBlock": 1024, "sharedMemPerBlock": 49152}
_TO_DEVICE, _TO_HOST, _OUT_OF_MEMORY = 1, 2, 2
_libc = ctypes.CDLL(None)
_libc.aligned_alloc.restype, _libc.aligned_alloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t] * 2
_libc.free.argtypes = [ctypes.c_void_p]
_current = threading.local()
_sizes: dict[int, int] = {}
_names: dict[int, str] = {}
_modules: list[ctypes.CDLL] = []
_Launcher = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)


def _allocate(size: int, *_: Any) -> int:
    pointer = _libc.aligned_alloc(512, -(-size // 512) * 512)
    ctypes.memset(pointer, 0xFF, size)  # NaN, so that a read of unwritten memory shows
    return pointer


def _malloc(size: int, *_: Any) -> int:
    used = sum(_sizes.values()) + size
    if used > MEMORY:
        raise sys.modules["cupy_backends.cuda.api.runtime"].CUDARuntimeError(_OUT_OF_MEMORY)
    counts["peak_bytes"] = max(counts["peak_bytes"], used)
    pointer = _allocate(size)
    _sizes[pointer] = size
    return pointer


def _free(pointer: int, *_: Any) -> None:
    _sizes.pop(pointer, None)
    _libc.free(pointer)


def _copy(to: int, source: int, size: int, kind: int = 0, *_: Any) -> None:
    counts["host_reads"] += kind == _TO_HOST
    counts["host_writes"] += kind == _TO_DEVICE
    counts["bytes_written"] += size * (kind == _TO_DEVICE)
    ctypes.memmove(to, source, size)


def _fill(pointer: int, byte: int, size: int, *_: Any) -> None:
    ctypes.memset(pointer, byte, size)


def _synchronise(*_: Any) -> None:
    counts["synchronisations"] += 1


def _load(ptx: bytes) -> int:
    _modules.append(native.load(translate(ptx.rstrip(b"\0").decode())))
    return len(_modules)


def _function(module: int, name: str) -> int:
    address = ctypes.cast(_modules[module - 1][f"launch_{name}"], ctypes.c_void_p).value or 0
    _names[address] = name
    return address


def _device() -> int:
    return getattr(_current, "device", 0)


def _launch(function: int, *settings: int) -> None:
    *shape, shared_bytes, stream, arguments, _extra = settings
    if min(shape) < 1 or shape[3] * shape[4] * shape[5] > 1024 or max(shape[1:3]) > 65535 or shared_bytes > 49152:
        raise RuntimeError(f"a GPU would refuse to launch {shape} with {shared_bytes} bytes of shared memory")
    counts["launches"] += 1
    launches.append(Launch(_names[function], _device(), stream, math.prod(shape)))
    if _Launcher(function)((ctypes.c_uint * 6)(*shape), arguments):
        raise RuntimeError("the kernel trapped, or used a misaligned address")


def _always(value: Any) -> Any:
    return lambda *_, **__: value


def install() -> None:
    """Call it once, before `import cupy`."""
    if "cupy" in sys.modules:
        raise RuntimeError("install the emulated GPU before importing cupy")
    os.environ |= {"CUPY_COMPILE_WITH_PTX": "1", "CUPY_ACCELERATORS": "", "CUPY_CACHE_DIR": str(native.CACHE / "ptx")}
    from cupy_backends.cuda.api import driver, runtime

    idle = ("_ensure_context", "eventDestroy", "eventRecord", "streamDestroy", "streamWaitEvent")
    handles = (
        "eventCreate",
        "eventCreateWithFlags",
        "streamCreate",
        "streamCreateWithFlags",
        "streamCreateWithPriority",
    )
    fresh = itertools.count(64, 64)
    runtime_functions: dict[str, Any] = (
        dict.fromkeys(idle, _always(None))
        | dict.fromkeys(handles, lambda *_: next(fresh))
        | dict.fromkeys(("eventQuery", "streamQuery", "streamIsCapturing", "deviceCanAccessPeer"), _always(0))
        | dict.fromkeys(("deviceSynchronize", "streamSynchronize", "eventSynchronize"), _synchronise)
        | dict.fromkeys(("driverGetVersion", "runtimeGetVersion"), _always(13000))
        | dict.fromkeys(("memcpyPeer", "memcpyPeerAsync"), lambda to, _, source, __, n, *___: _copy(to, source, n))
        | {"malloc": _malloc, "free": _free, "hostAlloc": _allocate, "freeHost": _free}
        | {"memcpy": _copy, "memcpyAsync": _copy, "memset": _fill, "memsetAsync": _fill}
        | {
            "getDeviceCount": _always(2),
            "pointerGetMemoryType": _always(0),
            "getDevice": _device,
            "setDevice": lambda device: setattr(_current, "device", device),
            "deviceGetAttribute": lambda attribute, _: _ATTRIBUTES.get(attribute, 0),
            "getDeviceProperties": _always(_PROPERTIES),
            "memGetInfo": lambda: (MEMORY - sum(_sizes.values()), MEMORY),
        }
    )
    hooks.replace(runtime, runtime_functions)
    hooks.replace(
        driver,
        {
            "ctxGetCurrent": _always(1),
            "moduleLoad": lambda path: _load(Path(path).read_bytes()),
            "moduleLoadData": _load,
            "moduleUnload": _always(None),
            "moduleGetFunction": _function,
            "launchKernel": _launch,
            "funcSetAttribute": _always(None),
        },
    )
    libraries.install(counts)
