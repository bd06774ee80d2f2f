"""From a plan and its operands to the outputs, by the route that suits them."""

import math
from dataclasses import replace

import numpy as np

from .eager import solve_eagerly
from .placement import Placement
from .plan import Operand, Plan, Solved


def solve_batch(plan: Plan, operands: dict[str, Operand], batch: tuple[int, ...], placement: Placement) -> Solved:
    with placement.entered():
        if math.prod(batch) == 0:
            return _solve_nothing(plan, operands, batch, placement)
        if placement.backend.compiles:
            from .xla.host_loop import solve_compiled

            return solve_compiled(plan, operands, batch, placement)
        return solve_eagerly(plan, operands, batch, placement)


def _solve_nothing(plan: Plan, operands: dict[str, Operand], batch: tuple[int, ...], placement: Placement) -> Solved:
    """Empty outputs of the right shapes and types, learnt from a few problems of zeros."""

    def solve_zeros(plan: Plan, count: int, placement: Placement) -> Solved:
        zeros = {key: np.zeros((count, *o.core_shape), o.dtype) for key, o in operands.items() if not o.shared}
        blanks = {
            key: operands[key]._replace(array=placement.storage.from_host(a, placement.device))
            for key, a in zeros.items()
        }
        return solve_batch(plan, operands | blanks, (count,), replace(placement, progress=None))

    outputs, route = solve_zeros(replace(plan, on_host=None), 1, placement.without_fusion())
    if not placement.backend.compiles:
        # A lazy fit learns here which route its blocks will take. Two problems are the fewest that share nothing.
        route = solve_zeros(replace(plan, stages=plan.stages[:1]), 2, placement).route
    xp = placement.storage.xp
    return Solved({key: xp.reshape(a[:0, ...], batch + tuple(a.shape[1:])) for key, a in outputs.items()}, route)
