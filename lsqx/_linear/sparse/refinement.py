"""Solving for the residual again and again, until that no longer lowers χ².

LSMR stops at a residual that is small beside the data. Where those have a large offset, or one row has a vast weight,
that is far above the noise.
"""

from typing import NamedTuple

from ..._backend import Array, Foreign, backend_of
from ..._result.status import Status
from .lsmr import FIRST_POWER, LAST_POWER, lsmr, precision, with_entries

_GAIN_POWER = 2 / 3  # of the precision: the share of χ² that counts as no gain, which is about `fit`'s own
_MOST_ROUNDS = 30  # each gains at least seven digits in float64, so these span any weights whose squares are finite


class Refined(NamedTuple):
    solution: Array
    status: Status
    steps: int


def refined(matrix: Foreign, rhs: Array, is_well_conditioned: bool) -> Refined:
    """A loose solve may stop at once where the gradient is faint, so it vouches only for a well-conditioned system."""
    xp, eps = backend_of(rhs).xp, precision(matrix)
    sizes = with_entries(matrix, xp.abs(matrix.data))

    def residual_of(solution: Array) -> Array:
        """Without the rows that are met to their rounding, which in a heavy row would hide all the others."""
        residual = rhs - matrix @ solution
        return xp.where(xp.abs(residual) > eps * (xp.abs(rhs) + sizes @ xp.abs(solution)), residual, 0)

    def length(residual: Array) -> float:
        largest = float(xp.max(xp.abs(residual))) if len(residual) else 0.0
        return largest and largest * float(xp.sqrt(xp.sum(xp.abs(residual / largest) ** 2)))

    solution, status, steps = lsmr(matrix, rhs, eps**FIRST_POWER)
    residual = residual_of(solution)
    for _ in range(_MOST_ROUNDS):
        if status != Status.SUCCESS:
            return Refined(solution, status, steps)
        correction, status, more = lsmr(matrix, residual, eps ** (FIRST_POWER if is_well_conditioned else LAST_POWER))
        before, residual, steps = length(residual), residual_of(solution + correction), steps + more
        solution = solution + correction
        if not length(residual) < before * (1 - eps**_GAIN_POWER):
            return Refined(solution, status, steps)
    return Refined(solution, Status.MAX_ITER, steps)
