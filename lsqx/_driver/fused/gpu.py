"""Running a stage as a fused kernel on a GPU, a problem in each thread.

The limits here are estimates from instruction counts. None has been measured on a device.
"""

import math

import numpy as np

from ..._backend import Array, Tile, backend_of
from ..._backend.cupy_backend import CUPY
from ..._fused.cache import compiled
from ..._fused.cuda.kernel import GpuKernel, Rowwise
from ..._fused.cuda.source import WARP
from ..._record.kernels.tracer import Layout
from ..placement import Placement
from ..plan import Operand
from ..results import Results
from ..tiles import Rows, flattened, read, row_count
from .job import Job

# One thread does about 5 million entries of the Jacobian a second, and a whole device at least a billion.
_LAUNCH_WORK = 1e9
# Most cards for displays have two float64 units in a multiprocessor. A warp's operation then takes 16 cycles, and the
# warps wait for each other, where otherwise each waits about 30 cycles for its own last result.
_FEW_DOUBLE_UNITS, _DOUBLE_CYCLES, _USUAL_CYCLES = 16, 16, 30  # the first is a ratio of float32's rate to float64's
_MOST_THREAD_WORK = {True: 5e6, False: 5e7}  # of the worst problem, by whether a watchdog ends a launch after 2 s
_THREADS_EACH = 256  # that a multiprocessor holds at 255 registers; a launch of fewer would be no shorter
# Beyond this work in a pass, one thread is slower than the array route's launches, unless there are many problems.
_LONG_PASS, _MANY = 30_000, 1000
_MOST_OPERATIONS = 70_000  # in one kernel, which then takes a minute or two to assemble
_ALIGNMENT = 16  # bytes


class OnGpu:
    is_threaded = False  # the caller's thread has the caller's stream

    def __init__(self, job: Job, placement: Placement, results: Results) -> None:
        self._placement, self._results = placement, results
        self._feed = job.feed._replace(own={key: _unconverted(operand) for key, operand in job.feed.own.items()})
        given = tuple(layout.dtype for layout in self._feed.layouts(frozenset()).values())
        self._kernel = kernel = compiled(GpuKernel, job.signature(), given, results.real)
        moved = sum(
            _bytes(layout) for layout in (*kernel.inputs.values(), *kernel.outputs.values()) if not layout.shared
        )
        # Twice what is moved allows for a gathered tile that is then made contiguous.
        fitting = CUPY.tile_bytes / (2 * moved + kernel.source.scratch_bytes / WARP + 1)
        wanted = max(
            _LAUNCH_WORK / (job.stage.passes * _pass_time(job)), _THREADS_EACH * CUPY.attribute("MultiProcessorCount")
        )
        self.tile = WARP * math.ceil(max(min(fitting, wanted), 1) / WARP)

    @staticmethod
    def obstacle(job: Job, placement: Placement) -> str | None:
        if CUPY.is_rocm:
            return "its kernels are written for NVIDIA's GPUs, and this CuPy runs on ROCm"
        if job.operations > _MOST_OPERATIONS:
            return job.too_long
        if placement.compile.requested:
            return None
        if job.pass_work > _LONG_PASS and job.problems < _MANY:
            return "a few long curves keep more of a GPU busy on the array route"
        most = _MOST_THREAD_WORK[bool(CUPY.attribute("KernelExecTimeout"))]
        if max(job.stage.most_passes, job.stage.passes) * _pass_time(job) > most:
            return "one fit could keep a launch running for seconds; compile=True accepts that"
        return None

    def __call__(self, rows: Rows) -> Tile:
        """The outputs that are not in the results already. Reading `pending` waits for the launch, so none is ever
        queued where Ctrl-C cannot take it back."""
        kernel, count = self._kernel, row_count(rows)
        places = None if isinstance(rows, slice) else CUPY.from_host(rows.astype(np.int64), None)
        inputs = {key: Rowwise(array) for key, array in self._feed.shared.items()}
        inputs |= {key: self._input(key, rows, places) for key in self._feed.own}
        targets = {} if self._placement.is_streamed else self._in_results(rows, places)
        others = {key: layout for key, layout in kernel.outputs.items() if key not in targets}
        block = CUPY.xp.empty(sum(_room(layout, count) for layout in others.values()), dtype=np.uint8)
        outputs = _carved(block, others, count)
        kernel(count, inputs, targets | {key: Rowwise(array) for key, array in outputs.items()})
        return _carved(CUPY.to_host(block), others, count) if self._placement.is_streamed else outputs

    def _input(self, key: str, rows: Rows, places: Array | None) -> Rowwise:
        """Stragglers are read where they lie, if they are on the device in a form that the kernel takes."""
        operand, batch = self._feed.own[key], self._feed.batch
        if self._kernel.inputs[key].shared:
            rows = slice(0, 1)
        elif places is not None and backend_of(operand.array) is CUPY and operand.array.dtype == operand.dtype:
            whole = flattened(operand, batch)
            if whole is not None and whole[0, ...].flags.c_contiguous:
                return Rowwise(whole, places)
        return Rowwise(self._placement.place(read(operand, batch, rows)))

    def _in_results(self, rows: Rows, places: Array | None) -> dict[str, Rowwise]:
        """The outputs that the kernel writes where they belong."""
        return {
            key: Rowwise(whole[rows]) if places is None else Rowwise(whole, places)
            for key, whole in self._results.targets(self._kernel.outputs).items()
        }


def _pass_time(job: Job) -> float:
    """For one thread of this device, in entries of the Jacobian at the rates above."""
    if job.fusion.real.itemsize < 8 or CUPY.attribute("SingleToDoublePrecisionPerfRatio") < _FEW_DOUBLE_UNITS:
        return job.pass_work
    threads = min(job.problems / CUPY.attribute("MultiProcessorCount"), _THREADS_EACH)
    return job.pass_work * max(threads / WARP * _DOUBLE_CYCLES / _USUAL_CYCLES, 1)


def _unconverted(operand: Operand) -> Operand:
    """In its own type, if the kernel can convert that as it reads. Fewer bytes are then sent and staged."""
    own = backend_of(operand.array).numpy_dtype(operand.array.dtype)
    kinds = {"f": "bBhHiIlLqQfd", "c": "FD"}.get(operand.dtype.kind, "")
    is_plain = own.char in kinds and own.isnative and not isinstance(operand.array, np.ma.MaskedArray)
    return operand._replace(dtype=own) if is_plain and not operand.shared else operand


def _bytes(layout: Layout) -> int:
    return math.prod(layout.shape) * layout.dtype.itemsize


def _room(layout: Layout, count: int) -> int:
    return -(-_bytes(layout) * (1 if layout.shared else count) // _ALIGNMENT) * _ALIGNMENT


def _carved(block: Array, layouts: dict[str, Layout], count: int) -> Tile:
    """Arrays that lie in one block of bytes, so that one copy brings them all to the host."""
    arrays, start = {}, 0
    for key, layout in layouts.items():
        length = 1 if layout.shared else count
        arrays[key] = block[start : start + length * _bytes(layout)].view(layout.dtype).reshape(length, *layout.shape)
        start += _room(layout, count)
    return arrays
