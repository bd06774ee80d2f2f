"""From a plan and its operands to the outputs, by the route that suits them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend import NUMPY, Kernel, Tile, batch_first, batch_last
from .fused.choice import Fuser
from .placement import Placement
from .plan import Operand, Plan, Route
from .stages import Runner, run_stages


class Solved(NamedTuple):
    outputs: Tile  # with the batch as leading axes; shared ones lack them, and some are `Patched`
    route: Route


def solve_batch(plan: Plan, operands: dict[str, Operand], batch: tuple[int, ...], placement: Placement) -> Solved:
    with placement.entered():
        if math.prod(batch) == 0:
            return _solve_nothing(plan, operands, batch, placement)
        if placement.backend.compiles:
            from .xla.host_loop import solve_compiled

            return Solved(solve_compiled(plan, operands, batch, placement), Route("xla"))
        threads, fuser = (
            placement.workers if placement.backend is NUMPY else 1,
            Fuser(plan, placement, math.prod(batch)),
        )
        outputs = run_stages(
            plan, operands, batch, placement, _eager_runner(placement), placement.storage, threads, fuser
        )
        return Solved(outputs, fuser.route)


def _solve_nothing(plan: Plan, operands: dict[str, Operand], batch: tuple[int, ...], placement: Placement) -> Solved:
    """Empty outputs of the right shapes and types, learnt from a few problems of zeros."""

    def solve_zeros(plan: Plan, count: int, placement: Placement) -> Solved:
        zeros = {key: np.zeros((count, *o.core_shape), o.dtype) for key, o in operands.items() if not o.shared}
        blanks = {
            key: operands[key]._replace(array=placement.storage.from_host(a, placement.device))
            for key, a in zeros.items()
        }
        return solve_batch(plan, operands | blanks, (count,), replace(placement, progress=None))

    outputs, route = solve_zeros(plan, 1, placement.without_fusion())
    if not placement.backend.compiles:
        # A lazy fit learns here which route its blocks will take. Two problems are the fewest that share nothing.
        route = solve_zeros(replace(plan, stages=plan.stages[:1]), 2, placement).route
    xp = placement.storage.xp
    return Solved({key: xp.reshape(a[:0, ...], batch + tuple(a.shape[1:])) for key, a in outputs.items()}, route)


def _eager_runner(placement: Placement) -> Runner:
    backend = placement.backend

    def run(kernel: Kernel, tile: Tile, size: int) -> Tile:
        outputs = kernel({key: batch_last(placement.place(array)) for key, array in tile.items()})
        outputs = {key: batch_first(array) for key, array in outputs.items()}
        return {key: backend.to_host(array) for key, array in outputs.items()} if placement.is_streamed else outputs

    return run
