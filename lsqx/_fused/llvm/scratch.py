"""The layout of a kernel's scratch memory. Nothing that grows with the observations is on the stack."""

import math

import numpy as np

from ..._record.kernels.tracer import Layout
from .builder import Address
from .transposing import Staged

ALIGNMENT = 64  # bytes: a cache line


class Scratch:
    def __init__(self, base: str) -> None:
        self.base, self.size = base, 0

    def reserve(self, size: int) -> Address:
        address = Address(self.base, self.size)
        # An odd number of lines keeps the same row of several buffers in different sets of the cache.
        self.size += (-(-size // ALIGNMENT) | 1) * ALIGNMENT
        return address

    def stage(self, layout: Layout, lanes: int) -> Staged:
        is_complex = layout.dtype.kind == "c"
        dtype: np.dtype = np.finfo(layout.dtype).dtype if is_complex else layout.dtype
        entries = math.prod(layout.shape) * (1 + is_complex)
        return Staged(self.reserve(entries * lanes * dtype.itemsize), entries, dtype, lanes)
