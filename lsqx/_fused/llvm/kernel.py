"""A kernel that is compiled for this CPU, and calling it on NumPy arrays."""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._backend import Tile
from ..._record.kernels.tracer import Trace, trace
from ..arena import Arena
from ..disk import Entry
from ..functions import functions
from ..schedule import Schedule, schedule
from ..signature import KernelSignature, checked, layouts_in, stored_layouts
from ..ufunc_loops import inner_loop
from . import machine
from .module import ENTRY, write_module
from .scratch import ALIGNMENT

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
_MOST_SCRATCH = 128 << 20  # bytes for one thread, beyond which long curves are taken fewer at a time


class CpuKernel:
    @staticmethod
    def target() -> object:
        return machine.host(), machine.toolchain()

    @staticmethod
    def build(ufuncs: list[np.ufunc], signature: KernelSignature) -> Entry:
        cpu, (kernel, inputs, rows, real, has_blocks, pause) = machine.host(), signature
        traced = trace(kernel, dict(inputs), rows, real, functions(cpu.has_fma), has_blocks)
        steps = schedule(traced.values)
        arena = Arena(steps, traced.values)
        lanes = _lanes(traced, steps, arena, cpu.vector_bytes // real.itemsize)
        text, scratch_bytes, loops = write_module(traced, steps, arena, lanes, cpu.registers, pause)
        called = [(place.offset, _known_as(ufunc, ufuncs), *kinds) for (ufunc, *kinds), place in loops.items()]
        facts = {"lanes": lanes, "scratch_bytes": scratch_bytes, "loops": called}
        return Entry(facts | stored_layouts(traced.inputs, traced.outputs), machine.object_code(text, cpu))

    def __init__(self, entry: Entry, ufuncs: list[np.ufunc]) -> None:
        self.lanes: int = entry.facts["lanes"]
        self._scratch_bytes, (self.inputs, self.outputs) = entry.facts["scratch_bytes"], layouts_in(entry.facts)
        self._ufuncs = ufuncs  # whose loops last only as long as they do
        self._loops = {
            offset: inner_loop(ufuncs[name] if isinstance(name, int) else getattr(np, name), takes, gives)
            for offset, name, takes, gives in entry.facts["loops"]
        }
        self._code = machine.MachineCode(entry.code, ENTRY, machine.host())
        self._function = _SIGNATURE(self._code.address)

    def __call__(self, tile: Tile, count: int, cancelled: ctypes.c_bool, targets: Tile | None = None) -> Tile:
        """The outputs that have no target. Arrays have the batch first, and mean nothing if `cancelled` was set."""
        inputs = [_by_rows(checked(name, tile[name], layout, count)) for name, layout in self.inputs.items()]
        targets = targets or {}
        outputs = {
            name: np.empty((1 if layout.shared else count, *layout.shape), layout.dtype)
            for name, layout in self.outputs.items()
            if name not in targets
        }
        places = [checked(name, (targets | outputs)[name], layout, count) for name, layout in self.outputs.items()]
        self.bound_to([*inputs, *places], cancelled)(count)
        return outputs

    def bound_to(self, arrays: list[np.ndarray], cancelled: ctypes.c_bool) -> Callable[[int], None]:
        """A function that runs so many problems of these inputs and outputs, which the caller must keep alive."""
        table = np.array([(array.ctypes.data, array.strides[0]) for array in arrays], np.int64)
        scratch = np.empty(self._scratch_bytes + ALIGNMENT, np.uint8)
        scratch = scratch[-scratch.ctypes.data % ALIGNMENT :]
        for offset, loop in self._loops.items():
            scratch[offset : offset + 8 * len(loop)].view(np.uint64)[:] = loop
        addresses = table.ctypes.data, scratch.ctypes.data, ctypes.addressof(cancelled)

        def run(count: int, _kept: object = (table, scratch, cancelled)) -> None:
            self._function(count, *addresses)

        return run


class Launch:
    """A kernel with memory of its own, for up to `most` problems. It cannot be cancelled."""

    def __init__(self, kernel: CpuKernel, most: int) -> None:
        self.inputs, self.outputs = (
            {name: np.zeros((1 if own.shared else most, *own.shape), own.dtype) for name, own in layouts.items()}
            for layouts in (kernel.inputs, kernel.outputs)
        )
        self._most = most
        self._run = kernel.bound_to([*self.inputs.values(), *self.outputs.values()], ctypes.c_bool(False))

    def __call__(self, count: int) -> None:
        assert 0 < count <= self._most
        self._run(count)


def _known_as(ufunc: Any, ufuncs: list[np.ufunc]) -> str | int:
    """Its name in NumPy, or its place in the list."""
    if getattr(np, name := ufunc.__name__, None) is ufunc:
        return name
    ufuncs += [ufunc] * (ufunc not in ufuncs)
    return ufuncs.index(ufunc)


def _lanes(traced: Trace, steps: Schedule, arena: Arena, most: int) -> int:
    inputs = sum(math.prod(layout.shape) * layout.dtype.itemsize for layout in traced.inputs.values())
    entries = steps.buffers * traced.graph.rows + arena.size
    fitting = _MOST_SCRATCH // (inputs + entries * traced.graph.real.itemsize)
    return min(most, 1 << max(fitting.bit_length() - 1, 0))


def _by_rows(array: np.ndarray) -> np.ndarray:
    """With each problem's entries contiguous. The problems may lie at any distance."""
    return array if array[0, ...].flags.c_contiguous else np.ascontiguousarray(array)
