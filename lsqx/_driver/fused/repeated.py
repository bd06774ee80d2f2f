"""A few problems at a time, call after call, as in a loop of JAX's. Working out how to run a plan takes ten times as
long as its kernels then do, so that is done once."""

import contextlib
import math
import threading
from collections.abc import Callable

import numpy as np

from ..._backend import Tile
from ..._fused.cache import compiled
from ..._fused.llvm.kernel import CpuKernel, Launch
from ..._record.kernels.kernel_graph import NotTraceable
from ..feed import feed_for, shared_tile
from ..placement import Placement
from ..plan import Operand, Plan
from .cpu import is_brief
from .job import Job


class Repeated:
    """Runs the stages that are sure to be brief. The `operands` tell only the shapes and types of each call's."""

    def __init__(self, plan: Plan, operands: dict[str, Operand], batch: tuple[int, ...], placement: Placement) -> None:
        self._plan, self._operands, self._batch, self._placement = plan, operands, batch, placement
        self._count, self._launches, self._lock = math.prod(batch), dict[int, Launch | None](), threading.Lock()
        is_whole = all(o.shared or math.prod(o.batch) == self._count for o in operands.values())
        self._is_usable = is_whole and plan.prepare is None

    def settles(self, arrays: Tile, into: Tile) -> bool:
        """Whether `into`, with a row for each problem, now holds their outputs. If not, the whole plan must be run."""
        if not self._is_usable or not self._lock.acquire(blocking=False):  # its memory serves one thread
            return False
        try:
            return self._settles(arrays, into)
        finally:
            self._lock.release()

    def _settles(self, arrays: Tile, into: Tile) -> bool:
        pending = np.zeros(self._count, np.int8)
        for number, stage in enumerate(self._plan.stages):
            rows: slice | np.ndarray = slice(None)
            if number and not len(rows := np.flatnonzero(pending >= stage.level)):
                continue
            if (launch := self._launch(number, arrays, into.__getitem__)) is None:
                return False
            count, sources = len(pending[rows]), arrays | {key: into[output] for key, output in stage.carry}
            for key in sources.keys() & launch.inputs.keys():
                core = launch.inputs[key].shape[1:]
                given = sources[key].reshape(math.prod(sources[key].shape[: sources[key].ndim - len(core)]), *core)
                launch.inputs[key][:count] = given if len(given) == 1 else given[rows]
            launch(count)
            for key, target in (into | {"pending": pending}).items():
                if key in launch.outputs or not number:
                    target[rows] = launch.outputs[key][:count] if key in launch.outputs else 0
            if not pending.any():
                break
        return True

    def _launch(self, number: int, arrays: Tile, output: Callable[[str], np.ndarray]) -> Launch | None:
        if number not in self._launches:
            stage, batch, fusion = self._plan.stages[number], self._batch, self._plan.fusion
            assert fusion is not None
            operands = {key: self._operands[key]._replace(array=array) for key, array in arrays.items()}
            feed = feed_for(stage, shared_tile(operands, batch), operands, batch, output, self._placement.place_all)
            job, launch = Job(stage, fusion, feed, self._count), None
            if is_brief(job):
                with contextlib.suppress(NotTraceable):
                    launch = Launch(compiled(CpuKernel, job.signature()), self._count)
                    for key, value in stage.counts:
                        launch.inputs[key][...] = value
            self._launches[number] = launch
        return self._launches[number]
