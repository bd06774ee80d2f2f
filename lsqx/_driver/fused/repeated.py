"""A few problems at a time, call after call. Working out how to run a plan takes ten times as long as its kernels then
do, so that is done once."""

import math
from typing import NamedTuple

import numpy as np

from ..._backend import Tile
from ..._fused.cache import compiled
from ..._fused.llvm.kernel import CpuKernel, Launch
from ..._record.kernels.kernel_graph import NotTraceable
from ..feed import NO_FEED, feed_for, shared_tile
from ..placement import Placement
from ..plan import Operand, Plan
from .cpu import is_brief
from .job import Job

Batch = tuple[int, ...]
_MOST_BATCHES = 256  # for which a stage keeps its views


class _Ready(NamedTuple):
    """A stage, with memory that serves one thread."""

    launch: Launch
    most: int  # problems
    moved: list[tuple[str, np.ndarray]]  # the inputs that each call must write
    outputs: dict[Batch, list[tuple[str, np.ndarray, np.dtype]]]  # views, each with the type that it is given in


class Repeated:
    """Runs the stages that are sure to be brief, and gives the bits that the whole plan would. Each call brings new
    arrays for the same ones among the `operands`. Those that differ between problems do so in every call."""

    def __init__(self, plan: Plan, operands: dict[str, Operand], batch: Batch, placement: Placement) -> None:
        self._plan, self._operands, self._placement = plan, operands, placement
        is_whole = all(o.shared or math.prod(o.batch) == math.prod(batch) for o in operands.values())
        self._is_usable = is_whole and plan.prepare is None
        self._idle: list[dict[int, _Ready]] = []  # each thread takes one, and brings it back

    @np.errstate(all="ignore")
    def outputs(self, arrays: Tile, batch: Batch) -> Tile | None:
        """None if the whole plan must be run."""
        if not self._is_usable:
            return None
        try:
            stages = self._idle.pop()
        except IndexError:
            stages = {}
        found = self._outputs(stages, arrays, batch)
        self._idle.append(stages)
        return found

    def _outputs(self, stages: dict[int, _Ready], arrays: Tile, batch: Batch) -> Tile | None:
        count = math.prod(batch)
        if (ready := self._ready(stages, 0, count, arrays, batch, {})) is None:
            return None
        for key, target in ready.moved:
            given = arrays[key] if key in arrays else self._operands[key].array
            target[:count] = given if given.ndim <= target.ndim else given.reshape(-1, *target.shape[1:])
        ready.launch(count)
        found = {key: view.astype(dtype, "C") for key, view, dtype in self._views(ready, batch)}
        pending = found.pop("pending", None)
        if pending is None or not np.count_nonzero(pending):
            return found
        flat = {key: array.reshape(count, *array.shape[len(batch) :]) for key, array in found.items()}
        if not self._finishes(stages, arrays, batch, flat, pending.reshape(count)):
            return None
        return {key: array.reshape(batch + array.shape[1:]) for key, array in flat.items()}

    def _finishes(self, stages: dict[int, _Ready], arrays: Tile, batch: Batch, flat: Tile, pending: np.ndarray) -> bool:
        """The later stages, whose outputs go into `flat`."""
        for number, stage in enumerate(self._plan.stages[1:], 1):
            (rows,) = (pending >= stage.level).nonzero()
            if not (count := len(rows)):
                continue
            if (ready := self._ready(stages, number, count, arrays, batch, flat)) is None:
                return False
            sources = arrays | {key: flat[output] for key, output in stage.carry}
            for key, target in ready.moved:
                given = (sources[key] if key in sources else self._operands[key].array).reshape(-1, *target.shape[1:])
                target[:count] = given if len(given) == 1 else given.take(rows, 0)
            ready.launch(count)
            for key, view, dtype in self._views(ready, (count,)):
                if key != "pending" and key not in flat:
                    flat[key] = np.zeros((len(pending), *view.shape[1:]), dtype)
                flat.get(key, pending)[rows] = view
            if not np.count_nonzero(pending):
                break
        return True

    def _ready(
        self, stages: dict[int, _Ready], number: int, count: int, arrays: Tile, batch: Batch, earlier: Tile
    ) -> _Ready | None:
        if number in stages and count <= stages[number].most:
            return stages[number]
        stage, fusion = self._plan.stages[number], self._plan.fusion
        assert fusion is not None
        if not is_brief(Job(stage, fusion, NO_FEED, count)):
            return None
        operands = self._operands | {key: self._operands[key]._replace(array=array) for key, array in arrays.items()}
        common = shared_tile(operands, batch)
        feed = feed_for(stage, common, operands, batch, earlier.__getitem__, self._placement.place_all)
        job, most = Job(stage, fusion, feed, count), 1 << (count - 1).bit_length()
        if job.is_too_long:
            return None
        try:
            launch = Launch(compiled(CpuKernel, job.signature()), most)
        except NotTraceable:
            return None
        moved = []
        for key, target in ((key, target) for key, target in launch.inputs.items() if target.size):
            if key in arrays or key in feed.carried or (key in operands and not operands[key].shared):
                moved.append((key, target))
            else:
                target[...] = feed.shared[key] if key in feed.shared else operands[key].array.reshape(target.shape[1:])
        stages[number] = _Ready(launch, most, moved, {})
        return stages[number]

    def _views(self, ready: _Ready, batch: Batch) -> list[tuple[str, np.ndarray, np.dtype]]:
        if batch not in ready.outputs:
            if len(ready.outputs) >= _MOST_BATCHES:
                ready.outputs.clear()
            count, ready.outputs[batch] = math.prod(batch), []
            for key, whole in ready.launch.outputs.items():
                rows = whole[:count] if len(whole) >= count else np.broadcast_to(whole, (count, *whole.shape[1:]))
                view = rows.reshape(batch + whole.shape[1:])
                ready.outputs[batch].append((key, view, self._plan.output_dtype(whole.dtype)))
        return ready.outputs[batch]
