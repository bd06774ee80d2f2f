"""From a plan and its operands to the outputs, by the route that suits them."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._backend import NUMPY, Kernel, Operand, Plan, Route, Site, Tile, batch_first, batch_last
from .fusing import Fuser
from .stages import Runner, run_stages


class Solved(NamedTuple):
    outputs: dict[str, Any]  # with the batch as leading axes; shared ones lack them, and some are `Patched`
    route: Route


def solve_batch(plan: Plan, operands: dict[str, Operand], batch: tuple[int, ...], site: Site) -> Solved:
    with site.entered():
        if math.prod(batch) == 0:
            return _solve_nothing(plan, operands, batch, site)
        if site.backend.compiles:
            from .xla import solve_compiled

            return Solved(solve_compiled(plan, operands, batch, site), Route("xla"))
        threads, fuser = site.workers if site.backend is NUMPY else 1, Fuser(plan, site, math.prod(batch))
        outputs = run_stages(plan, operands, batch, site, _eager_runner(site), site.home, threads, fuser)
        return Solved(outputs, fuser.route)


def _solve_nothing(plan: Plan, operands: dict[str, Operand], batch: tuple[int, ...], site: Site) -> Solved:
    """Empty outputs of the right shapes and types, learnt from a few problems of zeros."""

    def solve_zeros(plan: Plan, count: int, site: Site) -> Solved:
        zeros = {key: np.zeros((count, *o.core_shape), o.dtype) for key, o in operands.items() if not o.shared}
        blanks = {key: operands[key]._replace(array=site.home.from_host(a, site.device)) for key, a in zeros.items()}
        return solve_batch(plan, operands | blanks, (count,), replace(site, progress=None))

    outputs, route = solve_zeros(plan, 1, site.without_fusion())
    if not site.backend.compiles:
        # A lazy fit learns here which route its blocks will take. Two problems are the fewest that share nothing.
        route = solve_zeros(replace(plan, stages=plan.stages[:1]), 2, site).route
    xp = site.home.xp
    return Solved({key: xp.reshape(a[:0, ...], batch + tuple(a.shape[1:])) for key, a in outputs.items()}, route)


def _eager_runner(site: Site) -> Runner:
    backend = site.backend

    def run(kernel: Kernel, tile: Tile, size: int) -> Tile:
        outputs = kernel({key: batch_last(site.place(array)) for key, array in tile.items()})
        outputs = {key: batch_first(array) for key, array in outputs.items()}
        return {key: backend.to_host(array) for key, array in outputs.items()} if site.is_visit else outputs

    return run
