"""CuPy: large tiles, few launches, and the right current device."""

import contextlib
import functools
import importlib
from collections.abc import Iterator, Sequence

import array_api_compat.cupy
import cupy
import cupyx
import numpy as np

from .base import Backend
from .special import SpecialKernel, special_name
from .types import Array, Device, DType, Foreign, Ufunc

_MOST_TILE_BYTES = 1 << 30  # enough to keep any device busy
_SHARE_OF_FREE = 8  # the array route's temporaries are several times what a tile is reckoned at

_MANY_UNKNOWNS = 32  # beyond it, a launch for each row costs more than a call of the library for each matrix

_CONVOLVE = cupy.ElementwiseKernel(
    "raw T a, raw T b, int64 k, int64 l, int64 start, int64 count",
    "T result",
    """const long long row = start + i / count, problem = i % count;
    T total = 0;
    for (long long j = row < l ? 0 : row - l + 1; j <= row && j < k; j++)
        total += a[j * count + problem] * b[(row - j) * count + problem];
    result = total;""",
    "lsqx_convolve",
)

# Each thread searches one column of every so many rows. CuPy's own reductions give a tall array to a few threads.
_SEARCHES = 512
_EXTREMES = cupy.ElementwiseKernel(
    "raw T values, raw int8 status, int64 count, int64 k, int64 stride",
    "T found, int64 place",
    """const bool is_low = i / (stride * k) % 2 == 0, is_zero = i < 2 * stride * k;
    found = 0 / (T) 0;
    place = 0;
    for (long long row = i / k % stride; row < count; row += stride) {
        const T value = values[row * k + i % k];
        if ((status[row] == 0) == is_zero && (found != found || (is_low ? value < found : value > found))) {
            found = value;
            place = row;
        }
    }""",
    "lsqx_extremes",
)
# Each piece is a source address, a destination and a number of bytes.
_COPIERS = 64  # threads for each piece
_COPY_PIECES = cupy.ElementwiseKernel(
    "raw int64 pieces, int64 copiers",
    "",
    """const long long piece = 3 * (i / copiers);
    for (long long byte = i % copiers; byte < pieces[piece + 2]; byte += copiers)
        ((char *) pieces[piece + 1])[byte] = ((const char *) pieces[piece])[byte];""",
    "lsqx_copy_pieces",
)
_ALIGNMENT = 16  # bytes, of the widest type


class CuPyBackend(Backend):
    name = "cupy"
    is_gpu = True

    def __init__(self) -> None:
        super().__init__(array_api_compat.cupy)

    @property
    def tile_bytes(self) -> int:  # type: ignore[override]
        """On the current device. Blocks that CuPy's pool holds unused are free too."""
        pool = cupy.get_default_memory_pool()
        free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        allowed = pool.get_limit() - pool.used_bytes() if pool.get_limit() else free
        return max(min(min(free, allowed) // _SHARE_OF_FREE, _MOST_TILE_BYTES), 1)

    @property
    def is_rocm(self) -> bool:
        return bool(cupy.cuda.runtime.is_hip)

    def attribute(self, name: str) -> int:
        """Of the current device."""
        return cupy.cuda.Device().attributes[name]

    def numpy_dtype(self, dtype: DType) -> np.dtype:
        return np.dtype(dtype)

    def widest_float(self, device: Device) -> np.dtype:
        return np.dtype("float64")

    @contextlib.contextmanager
    def working_on(self, device: Device) -> Iterator[None]:
        # Kernels run, and `full` and `arange` allocate, on the current device whatever `device=` says.
        with np.errstate(all="ignore"), contextlib.nullcontext() if device is None else device:
            yield

    def from_host(self, values: np.ndarray, device: Device) -> Array:
        with self.working_on(device):
            return cupy.asarray(values)

    def to_host(self, array: Array) -> np.ndarray:
        return cupy.asnumpy(array)

    def all_to_host(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        """In one copy, since each waits for the device."""
        arrays = [array if array.flags.c_contiguous else array.copy() for array in arrays]
        starts = np.cumsum([0, *(-(-array.nbytes // _ALIGNMENT) * _ALIGNMENT for array in arrays)]).tolist()
        block = cupy.empty(starts[-1], np.uint8)
        for array, start in zip(arrays, starts):
            (block.data + start).copy_from_device_async(array.data, array.nbytes)
        host = cupy.asnumpy(block)
        return [host[i : i + a.nbytes].view(a.dtype).reshape(a.shape) for a, i in zip(arrays, starts)]

    def rows_of_each(self, arrays: Sequence[Array], rows: np.ndarray) -> list[Array]:
        """In one launch."""
        if not arrays or not all(a.device == cupy.cuda.Device() and a[0, ...].flags.c_contiguous for a in arrays):
            return super().rows_of_each(arrays, rows)
        taken = [cupy.empty((len(rows), *array.shape[1:]), array.dtype) for array in arrays]
        pieces = [
            (array.data.ptr + row * array.strides[0], part.data.ptr + i * size, size)
            for array, part, size in zip(arrays, taken, (part.nbytes // len(rows) for part in taken))
            for i, row in enumerate(rows.tolist())
        ]
        _COPY_PIECES(cupy.asarray(np.array(pieces, np.int64)), _COPIERS, size=_COPIERS * len(pieces))
        return taken

    def extremes(self, values: Array, status: Array) -> tuple[Array, Array]:
        (count, k), stride = values.shape, min(len(values), _SEARCHES)
        found, places = (cupy.empty((2, 2 * stride, k), dtype) for dtype in (values.dtype, np.int64))
        return _EXTREMES(values, status, count, k, stride, found, places)

    def contiguous(self, array: Array) -> Array:
        return cupy.ascontiguousarray(array)

    def prefers_native(self, n: int, like: Array) -> bool:
        return n > _MANY_UNKNOWNS and _has_libraries()

    def native_cholesky(self, matrices: Array) -> Array:
        """cuSOLVER leaves a failed member unfinished, and says so only by stalling the device. So each is checked."""
        with cupyx.errstate(linalg="ignore"):
            lower = cupy.linalg.cholesky(matrices)
        squares, pivots = (cupy.diagonal(stack, 0, 1, 2) for stack in (matrices, lower))
        misfit = cupy.abs(cupy.sum(lower * lower, axis=2) - squares)
        is_whole = cupy.all((pivots > 0) & (misfit <= np.finfo(lower.dtype).eps ** 0.5 * squares), axis=1)
        return cupy.where(is_whole[:, None, None], lower, cupy.nan)

    def native_solve_triangular(self, matrices: Array, rhs: Array, lower: bool) -> Array:
        matrices = cupy.broadcast_to(matrices, (len(rhs), *matrices.shape[1:]))
        solve = importlib.import_module("cupyx.scipy.linalg").solve_triangular
        return solve(matrices[0], rhs[0], lower=lower)[None] if len(rhs) == 1 else solve(matrices, rhs, lower=lower)

    def native_qr(self, matrices: Array, with_q: bool) -> tuple[Array | None, Array] | None:
        """cuSOLVER takes one matrix at a time, where ours takes one column of them all."""
        count, _, n = matrices.shape
        if count > n or not self.prefers_native(n, matrices):
            return None
        return tuple(cupy.linalg.qr(matrices)) if with_q else (None, cupy.linalg.qr(matrices, mode="r"))

    def convolve(self, a: Array, b: Array, start: int, length: int) -> Array:
        """Directly, in one launch, so that cuFFT is not needed."""
        result = cupy.empty((length, max(a.shape[1], b.shape[1])), a.dtype)
        a, b = (cupy.ascontiguousarray(cupy.broadcast_to(v, (len(v), result.shape[1]))) for v in (a, b))
        return _CONVOLVE(a, b, len(a), len(b), start, result.shape[1], result)

    def has_ufunc(self, ufunc: Ufunc) -> bool:
        return _counterpart(ufunc) is not None

    def call_ufunc(self, ufunc: Ufunc, *operands: Array) -> Array:
        return _counterpart(ufunc)(*operands)

    def put_rows(self, target: Array, index: np.ndarray, values: Array) -> Array:
        target[cupy.asarray(index)] = values
        return target

    def scatter_add(self, index: Array, values: Array, size: int) -> Array:
        count = max(index.shape[-1], values.shape[-1])
        inner = values.shape[1:-1]
        sums = cupy.zeros((size, count, *inner), values.dtype)
        spread = cupy.broadcast_to(cupy.moveaxis(values, -1, 1), (values.shape[0], count, *inner))
        cupy.add.at(sums, (index, cupy.arange(count)[None, :]), spread)
        return cupy.moveaxis(sums, 1, -1)


@functools.cache
def _has_libraries() -> bool:
    """cuSOLVER and cuBLAS are installed apart from CuPy. Without them, our own factorisations serve."""
    try:
        unit = cupy.ones((1, 1, 1))
        CUPY.native_solve_triangular(CUPY.native_cholesky(unit), unit, lower=True)
    except (ImportError, OSError, RuntimeError, AttributeError):
        return False
    return True


def _counterpart(ufunc: Ufunc) -> Foreign:
    """CuPy's function for one of NumPy's or SciPy's, or None."""
    if isinstance(ufunc, SpecialKernel):
        return ufunc.kernel
    if name := special_name(ufunc):
        return getattr(importlib.import_module("cupyx.scipy.special"), name, None)
    name = ufunc.__name__
    return getattr(cupy, name, None) if getattr(np, name, None) is ufunc else None


CUPY = CuPyBackend()
