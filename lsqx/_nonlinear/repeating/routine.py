"""Work that has been done and checked once, made ready to be done on other data."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..._backend import NUMPY, Tile
from ..._driver import Repeated, Route, Solved, solve_batch
from ..._inputs.arrays import to_numpy
from ..plan import Work, whole_plan, with_most_passes

_BETWEEN_CHECKS = 1024  # calls, among which the cost of the whole check at the answers is lost


def is_check_due(call: int) -> bool:
    """At every power of two at first, since a fault that is common then shows soon."""
    return call % _BETWEEN_CHECKS == 0 or call & (call - 1) == 0


def can_be_routine(work: Work) -> bool:
    """It is one run of one plan, and none of its operands has been worked out from the data."""
    is_simple = work.setup.settings.starts == 1 and "noise_cov" not in work.operands and math.prod(work.batch) > 0
    return is_simple and not work.setup.placement.backend.compiles


class Routine:
    """Each run brings arrays for the `changing` operands. They keep their core shapes, and what is shared."""

    def __init__(self, work: Work, route: Route, changing: Collection[str]) -> None:
        # The first call's data are not kept alive.
        blanks = {key: np.broadcast_to(0.0, work.operands[key].array.shape) for key in changing}
        unknowns, known = work.setup.unknowns._replace(arrays={}), work.setup.known
        known = known._replace(parameters=known.parameters._replace(unknowns=unknowns))
        setup = work.setup._replace(unknowns=unknowns, known=known)
        self.work = work._replace(setup=setup._replace(operands={}))
        self.work, self._route, plan = self.on(blanks, work.batch), route, whole_plan(work)
        most, compile = int(to_numpy(work.operands["max_iter"].array)), setup.placement.compile
        # Any other call is fused only for its size or its hard problems, so the next must choose for itself.
        self.is_compiled = route.name == "fused" and compile.wants_kernel
        self._plan = replace(plan, stages=with_most_passes(plan.stages, most))
        self._placement = replace(
            setup.placement, compile=compile._replace(is_eager=compile.is_eager or self.is_compiled)
        )
        is_lean = self.is_compiled and setup.placement.backend is NUMPY
        self._lean = Repeated(self._plan, self.work.operands, work.batch, self._placement) if is_lean else None

    def solve(self, arrays: Tile, batch: tuple[int, ...]) -> Solved:
        if self._lean is not None and (outputs := self._lean.outputs(arrays, batch)) is not None:
            return Solved(outputs, self._route)
        return solve_batch(self._plan, self.on(arrays, batch).operands, batch, self._placement)

    def on(self, arrays: Tile, batch: tuple[int, ...]) -> Work:
        """As the check at the answers needs it."""
        operands = self.work.operands
        changed = {key: operands[key]._replace(array=array) for key, array in arrays.items()}
        return self.work._replace(operands=operands | changed, batch=batch)
