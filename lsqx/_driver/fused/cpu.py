"""Running a stage as a fused kernel on the CPU."""

import ctypes
import math

from ..._backend import Tile
from ..._backend.eager_loop import cancelled, stop_if_cancelled
from ..._fused.cache import compiled
from ..._fused.llvm import machine
from ..._fused.llvm.kernel import CpuKernel
from ..placement import Placement
from ..results import Results
from ..tiles import Rows, row_count
from .job import Job

_TILE_WORK = 40e6  # some milliseconds: long beside Python's share, and short beside a call
_BRIEF_WORK = 4e6  # a few milliseconds, of which a second thread would save no more than it costs to start
_UNHEARD_WORK = 4e8  # some tenths of a second, for which Ctrl-C may have to wait
_REFILLS = 64  # of each lane in a tile, so that little time goes to waiting for its last problem
_NOT_CANCELLED = ctypes.c_bool(False)


def obstacle_to_compiling() -> str | None:
    try:
        machine.host()
    except (ImportError, OSError) as error:
        return f"compiling makes it several times as fast, but {error}"
    return None


def is_brief(job: Job) -> bool:
    ends_soon = job.stage.is_bounded or 0 < job.problems * job.stage.most_passes * job.pass_work <= _UNHEARD_WORK
    return ends_soon and job.problems * job.work <= _BRIEF_WORK


class OnCpu:
    def __init__(self, job: Job, placement: Placement, results: Results) -> None:
        self._feed, self._results, self._kernel = job.feed, results, compiled(CpuKernel, job.signature())
        size = _TILE_WORK / job.work
        if job.stage.pause:
            size = max(size, min(_REFILLS * self._kernel.lanes, placement.backend.tile_bytes / job.moved_bytes))
        self.is_threaded = not is_brief(job)  # machine code cannot hear Ctrl-C, so the calling thread is left to listen
        size = min(size, job.problems / placement.workers) if self.is_threaded else job.problems
        self.tile = self._kernel.lanes * math.ceil(size / self._kernel.lanes)

    @staticmethod
    def obstacle(job: Job, placement: Placement) -> str | None:
        if placement.compile.requested:
            machine.host()
        return obstacle_to_compiling()

    def __call__(self, rows: Rows) -> Tile:
        """The outputs that are not in the results already."""
        targets = self._in_results(rows) if isinstance(rows, slice) else {}
        # What is carried from the results would be overwritten there while a lane that was paused still needs it.
        tile = {
            key: array.copy() if key in self._feed.carried else array for key, array in self._feed.tile(rows).items()
        }
        outputs = self._kernel(tile, row_count(rows), cancelled.get(_NOT_CANCELLED), targets)
        stop_if_cancelled()
        return outputs

    def _in_results(self, rows: slice) -> Tile:
        own = {key: layout for key, layout in self._kernel.outputs.items() if not layout.shared}
        return {key: whole[rows] for key, whole in self._results.targets(own).items()}
