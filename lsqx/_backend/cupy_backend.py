"""CuPy: large tiles, few launches, and the right current device."""

import contextlib
from collections.abc import Iterator
from typing import Any

import array_api_compat.cupy
import cupy
import cupyx
import numpy as np

from .base import Backend
from .trees import Array, DType


class CuPyBackend(Backend):
    """cuSOLVER's factorisations are not used: they give no sign of a failed member, or loop on the host."""

    name = "cupy"
    tile_bytes = cache_bytes = 1 << 30

    def __init__(self) -> None:
        super().__init__(array_api_compat.cupy)

    def numpy_dtype(self, dtype: DType) -> np.dtype:
        return np.dtype(dtype)

    def widest_float(self, device: Any) -> np.dtype:
        return np.dtype("float64")

    @contextlib.contextmanager
    def working_on(self, device: Any) -> Iterator[None]:
        # Kernels run, and `full` and `arange` allocate, on the current device whatever `device=` says.
        with np.errstate(all="ignore"), contextlib.nullcontext() if device is None else device:
            yield

    def from_host(self, values: np.ndarray, device: Any) -> Array:
        with self.working_on(device):
            return cupy.asarray(values)

    def to_host(self, array: Array) -> np.ndarray:
        return cupy.asnumpy(array)

    def contiguous(self, array: Array) -> Array:
        return cupy.ascontiguousarray(array)

    def call_ufunc(self, ufunc: Any, *operands: Any) -> Array:
        return ufunc(*operands)

    def put_rows(self, target: Array, index: np.ndarray, values: Array) -> Array:
        target[cupy.asarray(index)] = values
        return target

    def scatter_add(self, index: Array, values: Array, size: int) -> Array:
        count = max(index.shape[-1], values.shape[-1])
        inner = values.shape[1:-1]
        sums = cupy.zeros((size, count, *inner), values.dtype)
        spread = cupy.broadcast_to(cupy.moveaxis(values, -1, 1), (values.shape[0], count, *inner))
        cupyx.scatter_add(sums, (index, cupy.arange(count)[None, :]), spread)
        return cupy.moveaxis(sums, 1, -1)


CUPY = CuPyBackend()
