"""Telling parameters that run away from a slow approach to a minimum.

A *plateau* begins where the cost last fell noticeably. A run that has no finite minimum ahead shows two things there:
a parameter keeps growing, and the Jacobian degenerates, so that some parameter is ever less determined. A slow valley
has only the first, and a minimum at which a column vanishes only the second.
"""

from typing import NamedTuple

from ...._backend import Array, namespace
from ...._inputs.constraints import Bounds
from ...problem import Problem
from ..systems import Point

_NOTICEABLE = 0.01  # a fall in cost, in variances: that of moving a parameter by a tenth of its error
FAR = 100  # times its size at the start: an undetermined parameter that has only drifted stays well within this
MOST_IDLE_STEPS = 8  # enough for a run of rejections to end
_MOST_IDLE_BEHIND = 40  # a restart on NIST's hardest problems crosses long plateaus before it overtakes
_MOST_SMOTHERED = 24  # two runs of rejections. The slopes are then wrong, as they are where they begin to overflow
_GROWTH = 2  # of a parameter, and of a relative error, on one plateau


class Plateau(NamedTuple):
    # Where it began.
    params: Array
    pivots: Array  # the length of each column that those before it do not explain
    cost: Array
    # What has happened since.
    idle: Array  # steps
    degenerates: Array
    running_away: Array  # for each unknown
    crawled: Array  # steps in a row at the limit of the factorisation, whatever they gained
    smothered: Array  # steps that the damping made too short to gain anything


def no_plateau(start: Array) -> Plateau:
    xp = namespace(start)
    zeros = xp.zeros_like(start)
    none = zeros[0, :]
    return Plateau(start, zeros, none + xp.inf, none, none > 0, zeros > 0, none, none)


def noticeable(cost: Array, problem: Problem) -> Array:
    """The least change in the cost that would matter to anyone."""
    return _NOTICEABLE * problem.size_of(cost) / int(problem.y.shape[0])


def extended(
    plateau: Plateau, sines: Array, has_lost_rank: Array, params: Array, point: Point, scale: Array, problem: Problem
) -> Plateau:
    """The plateau after one more step. `scale` is the largest length that each column has had."""
    xp, pivots = namespace(params), sines * point.norms
    fell = plateau.cost - point.cost > noticeable(point.cost, problem)
    first, first_pivots, cost = (xp.where(fell, *pair) for pair in zip((params, pivots, point.cost), plateau))
    size, first_size = xp.abs(params), xp.abs(first)
    degenerates = xp.any(_GROWTH * pivots * xp.maximum(size, first_size) < first_pivots * first_size, axis=0)
    degenerates = degenerates | has_lost_rank
    return Plateau(
        first,
        first_pivots,
        cost,
        xp.where(fell, 0.0, plateau.idle + 1),
        degenerates,
        have_grown(first, params, point, scale, problem) & degenerates,
        plateau.crawled,
        xp.where(fell, 0.0, plateau.smothered),
    )


def have_grown(first: Array, params: Array, point: Point, scale: Array, problem: Problem) -> Array:
    """A parameter near zero doubles by chance, so the move must be one that the data could see."""
    xp, variance = namespace(params), problem.size_of(point.cost) / int(problem.y.shape[0])
    size, first_size = xp.abs(params), xp.abs(first)
    grows = (size > _GROWTH * first_size) & ((size - first_size) * scale > xp.sqrt(variance)) & (point.norms > 0)
    return grows & is_unbounded(params, problem.bounds)


def is_futile(plateau: Plateau, has_lost_rank: Array, is_behind: Array) -> Array:
    """A run that is behind an earlier one need not even find its minimum, once it is clearly going no lower."""
    is_endless = has_lost_rank | namespace(plateau.idle).any(plateau.running_away, axis=0)
    is_beaten = (plateau.idle >= _MOST_IDLE_BEHIND) & is_behind
    return ((plateau.idle >= MOST_IDLE_STEPS) & is_endless) | is_beaten | is_smothered(plateau)


def is_smothered(plateau: Plateau) -> Array:
    return plateau.smothered >= _MOST_SMOTHERED


def is_unbounded(params: Array, bounds: Bounds | None) -> Array | bool:
    """Which unknowns can grow for ever. One that has a bound ahead of it will find its minimum there."""
    xp = namespace(params)
    return bounds is None or xp.isinf(xp.where(params > 0, bounds.upper, bounds.lower))
