"""Which stages of a call run as fused kernels.

The choice rests on sizes alone, and not on timings or on what was built before, so a call always gives the same bits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._backend import NUMPY, Fusion, Operand, Plan, Route, Site, Stage, Tile
from .._backend.eager_loop import cancelled, stop_if_cancelled
from .._backend.tiles import Rows, row_count
from .._fused.cache import compiled
from .._fused.compiled import Signature
from .._fused.llvm import machine
from .._record.kernel_graph import NotTraceable
from .._record.tracer import Layout

# Work is counted in entries of the Jacobian, as each pass visits them. The array route does 300 million a second.
_ALGEBRA_ROWS = 25  # the algebra between two passes costs as much as this many observations
_SMALLEST_BUILD = 10e6  # a third of what the array route does while a small kernel is built: few people fit only once
_BUILD_PER_OPERATION = 3e3
_AFFORDABLE = 8  # unknowns, up to which a call that has waited for one kernel waits for the others too
_MOST_OPERATIONS = 150_000  # in one kernel, which then takes some tens of seconds to build
_TILE_WORK = 40e6  # some milliseconds: long beside Python's share, and short beside a call


class FusedStage(NamedTuple):
    run: Callable[[Rows], Tile]
    tile: int


class Fuser:
    """`route` tells what the call has done so far."""

    def __init__(self, plan: Plan, site: Site, total: int) -> None:
        self._plan, self._site = plan, site
        self._copies = (site.compile.problems or total) / total  # of this call, in the larger one that it is a block of
        # A loop is slow at any size. Other reasons are told only where a kernel would have paid.
        self.route = plan.fallback if plan.fallback.name == "loop" else Route(plan.fallback.name)

    def fuse(
        self, stage: Stage, count: int, shared: Tile, own: dict[str, Operand], read_own: Callable[[Rows], Tile]
    ) -> FusedStage | None:
        """For `count` problems, or None if the stage is to run on arrays. `compile=True` raises instead."""
        fusion, wish = self._plan.fusion, self._site.compile.wish
        if fusion is None or count == 0 or wish is False:
            return None
        is_cheap = self.route.name == "fused" and fusion.unknowns <= _AFFORDABLE
        if not (wish or is_cheap or count * self._copies * _work(stage, fusion) >= _build_work(stage, fusion)):
            return None
        if obstacle := self._obstacle(stage, fusion):
            self._give_up(stage, obstacle)
            return None
        try:
            kernel = compiled(_signature(stage, fusion, shared, own))
        except NotTraceable as error:
            self._give_up(stage, f"the compiler cannot follow {error}")
            return None
        self.route = Route("fused")

        def run(rows: Rows) -> Tile:
            outputs = kernel(shared | read_own(rows), row_count(rows), cancelled.get())
            stop_if_cancelled()
            return outputs

        size = min(_TILE_WORK / _work(stage, fusion), count / self._site.workers)
        return FusedStage(run, kernel.lanes * math.ceil(size / kernel.lanes))

    def _obstacle(self, stage: Stage, fusion: Fusion) -> str | None:
        if self._plan.fallback.reason:
            return self._plan.fallback.reason
        if self._site.backend is not NUMPY:
            return f"fused kernels take NumPy's arrays, not those of {self._site.backend.name}"
        if _operations(stage, fusion) > _MOST_OPERATIONS:
            return f"a kernel for {fusion.unknowns} unknowns would take too long to build; try backend='jax'"
        try:
            machine.host()
        except (ImportError, OSError) as error:
            if self._site.compile.wish:
                raise
            return f"compiling makes it several times as fast, but {error}"
        return None

    def _give_up(self, stage: Stage, reason: str) -> None:
        """Only the first stage speaks for the call. A later one takes the few hard problems as it can."""
        if stage is self._plan.stages[0]:
            self.route = unfused(self._site, reason)._replace(name=self.route.name)


def unfused(site: Site, reason: str) -> Route:
    """The route of a call for which there can be no fused kernel."""
    if site.backend.compiles:
        return Route("xla")
    if site.compile.wish:
        raise ValueError(f"compile=True, but there can be no fused kernel: {reason}")
    return Route("arrays", None if site.compile.wish is False else reason)


def _work(stage: Stage, fusion: Fusion) -> float:
    return stage.passes * (fusion.rows + _ALGEBRA_ROWS) * (fusion.unknowns + 2)


def _operations(stage: Stage, fusion: Fusion) -> int:
    return stage.factorisations * (fusion.unknowns + 1) ** 3


def _build_work(stage: Stage, fusion: Fusion) -> float:
    return _SMALLEST_BUILD + _BUILD_PER_OPERATION * _operations(stage, fusion)


def _signature(stage: Stage, fusion: Fusion, shared: Tile, own: dict[str, Operand]) -> Signature:
    inputs = {key: Layout(a.shape[1:], a.dtype, True, key in fusion.along_rows) for key, a in shared.items()}
    for key, operand in own.items():
        is_shared = operand.shared and key not in dict(stage.carry)
        inputs[key] = Layout(operand.core_shape, operand.dtype, is_shared, key in fusion.along_rows)
    return Signature(stage.kernel, tuple(inputs.items()), fusion.rows, fusion.real)
