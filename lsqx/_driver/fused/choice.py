"""Which stages of a call run as fused kernels.

The choice rests on sizes and on counts of calls, and never on timings or on what has been built. So a program gives the
same bits in every run.
"""

import itertools
from typing import Protocol

from ..._backend import NUMPY, Tile
from ..._record.kernels.kernel_graph import NotTraceable
from ..feed import NO_FEED, Feed
from ..placement import Placement
from ..plan import Plan, Route, Stage
from ..recent import Recent
from ..results import Results
from ..tiles import Rows
from .cpu import OnCpu, obstacle_to_compiling
from .job import Job

_SMALLEST_BUILD = 10e6  # a third of what the array route does while a small kernel is built: few people fit only once
_BUILD_PER_OPERATION = 3e3
# Building a small kernel takes as long as this many calls on arrays, so no loop takes twice as long as it need have.
OFTEN = 50
_wanted = Recent["itertools.count[int]"]()


class NoKernel(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"compile=True, but there can be no fused kernel: {self.reason}"


class FusedStage(Protocol):
    tile: int
    is_threaded: bool

    def __init__(self, job: Job, placement: Placement, results: Results) -> None: ...

    @staticmethod
    def obstacle(job: Job, placement: Placement) -> str | None: ...

    def __call__(self, rows: Rows) -> Tile: ...


class Fuser:
    """`route` tells what the call has done so far."""

    def __init__(self, plan: Plan, placement: Placement, total: int) -> None:
        self._plan, self._placement = plan, placement
        self._copies = (
            placement.compile.problems or total
        ) / total  # of this call, in the larger one that it is a block of
        # A loop is slow at any size. Other reasons are told only where a kernel would have paid.
        self.route = plan.fallback if plan.fallback.name == "loop" else Route(plan.fallback.name)

    def fuse(self, stage: Stage, count: int, feed: Feed, results: Results) -> FusedStage | None:
        """For `count` problems, or None if the stage is to run on arrays. `compile=True` raises instead."""
        fusion, requested = self._plan.fusion, self._placement.compile.requested
        if fusion is None or requested is False:
            return None
        job, target = Job(stage, fusion, feed, count), _target(self._placement)
        # On arrays a few stragglers' many steps cost as much Python as building does, whatever the unknowns.
        is_cheap = self.route.name == "fused"
        repays = count * self._copies * job.work >= _SMALLEST_BUILD + _BUILD_PER_OPERATION * job.operations
        is_first = stage is self._plan.stages[0]
        if not (requested or is_cheap or repays or (is_first and self._is_repeated(job))):
            return None
        obstacle = self._obstacle(job, target)
        if target is not None and obstacle is None:
            try:
                fused, self.route = target(job, self._placement, results), Route("fused")
                return fused
            except NotTraceable as error:
                obstacle = f"the compiler cannot take {error}"
        # Only the first stage speaks for the call. A later one takes the few hard problems as it can.
        if is_first:
            self.route = unfused(self._placement, str(obstacle))._replace(name=self.route.name)
        return None

    def _is_repeated(self, job: Job) -> bool:
        """It is the kernel that is counted, so none is built for calls that would each need their own."""
        compile = self._placement.compile
        if self._plan.fallback.reason or _target(self._placement) is None:
            return False
        if compile.is_eager or compile.problems is not None:  # the order of a larger call's blocks is not fixed
            return compile.is_eager
        calls = _wanted.get(hash(job.signature()), itertools.count)
        return next(calls) >= OFTEN

    def _obstacle(self, job: Job, target: type[FusedStage] | None) -> str | None:
        if self._plan.fallback.reason:
            return self._plan.fallback.reason
        if target is None:
            return f"fused kernels take the arrays of NumPy and CuPy, not those of {self._placement.backend.name}"
        if job.is_too_long:
            return f"{job.too_long}; try backend='jax'"
        return target.obstacle(job, self._placement)


def obstacle_to_any(plan: Plan) -> str | None:
    """What keeps some stage from being fused on the CPU, as far as can be told without tracing it."""
    assert plan.fusion is not None
    jobs = (Job(stage, plan.fusion, NO_FEED, 0) for stage in plan.stages)
    too_long = next((job.too_long for job in jobs if job.is_too_long), None)
    return plan.fallback.reason or too_long or obstacle_to_compiling()


def _target(placement: Placement) -> type[FusedStage] | None:
    if placement.backend.name == "cupy":
        from .gpu import OnGpu

        return OnGpu
    return OnCpu if placement.backend is NUMPY else None


def unfused(placement: Placement, reason: str) -> Route:
    """The route of a call for which there can be no fused kernel."""
    if placement.backend.compiles:
        return Route("xla")
    if placement.compile.requested:
        raise NoKernel(reason)
    return Route("arrays", None if placement.compile.requested is False else reason)
