"""A kernel that is compiled for a GPU, and launching it on CuPy arrays."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, require
from ..._record.kernels.tracer import Layout, trace
from ..disk import Entry
from ..schedule import schedule
from ..signature import KernelSignature, checked, layouts_in, stored_layouts
from .operations import FUNCTIONS
from .source import WARP, Source, Stored, write_source

# The graph says where a product is fused. Doubled precision would not survive any other.
OPTIONS = ("--fmad=false", "--std=c++17")
_ARRAY = np.dtype([("base", np.uint64), ("stride", np.int64), ("places", np.uint64)])  # as in prelude.cuh


class Rowwise(NamedTuple):
    """An input or an output of a launch: the array's rows in order, or those at `places`."""

    array: Array
    places: Array | None = None


class GpuKernel:
    @staticmethod
    def target() -> object:
        """Its code is text, which suits any GPU."""
        return None

    @staticmethod
    def build(
        ufuncs: list[np.ufunc], signature: KernelSignature, given: tuple[np.dtype, ...], result: np.dtype
    ) -> Entry:
        """It reads its inputs in the `given` types, and gives its reals in the type `result`."""
        kernel, taken, rows, real, has_blocks, _ = signature
        traced = trace(kernel, dict(taken), rows, real, FUNCTIONS, has_blocks)
        inputs = {name: layout._replace(dtype=dtype) for (name, layout), dtype in zip(taken, given)}
        outputs = {k: o._replace(dtype=result) if o.dtype.kind == "f" else o for k, o in traced.outputs.items()}
        stored = Stored(*({name: o.dtype for name, o in side.items()} for side in (inputs, outputs)))
        text, *sizes = write_source(traced, schedule(traced.values), stored)
        return Entry({"sizes": sizes} | stored_layouts(inputs, outputs), text.encode())

    def __init__(self, entry: Entry, ufuncs: list[np.ufunc]) -> None:
        self._cupy, (self.inputs, self.outputs) = require("cupy", "cuda13"), layouts_in(entry.facts)
        self.source = Source(entry.code.decode(), *entry.facts["sizes"])
        # CuPy compiles it for each device at its first launch there, and keeps the result on disk.
        self._module = self._cupy.RawModule(code=self.source.text, options=OPTIONS)

    def __call__(self, count: int, inputs: dict[str, Rowwise], outputs: dict[str, Rowwise]) -> None:
        """On the current device and stream."""
        cupy, warps = self._cupy, -(-count // WARP)
        given = [self._readable(name, inputs[name], layout, count) for name, layout in self.inputs.items()]
        arrays = [_argument(*rows) for rows in (*given, *(outputs[name] for name in self.outputs))]
        common = cupy.empty(self.source.common_bytes, np.uint8)
        scratch = cupy.empty(warps * self.source.scratch_bytes, np.uint8)
        arguments = (np.int64(count), common, scratch, *arrays)
        if self.source.common_bytes:
            self._module.get_function("prepare")((1,), (1,), arguments)
        self._module.get_function("solve")((warps,), (WARP,), arguments)

    def _readable(self, name: str, rows: Rowwise, layout: Layout, count: int) -> Rowwise:
        array = checked(name, rows.array, layout, count if rows.places is None else len(rows.array))
        if array.device != self._cupy.cuda.Device():  # the kernel gets a bare address, which CuPy cannot check
            array = self._cupy.asarray(array)
        return Rowwise(array if array[0, ...].flags.c_contiguous else self._cupy.ascontiguousarray(array), rows.places)


def _argument(array: Array, places: Array | None) -> np.ndarray:
    stride = array.strides[0] if len(array) > 1 else 0
    return np.array([(array.data.ptr, stride, 0 if places is None else places.data.ptr)], _ARRAY)
