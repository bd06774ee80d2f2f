"""Whether a trial point replaces the best one."""

from typing import NamedTuple

from ..._backend import Array, namespace
from .systems import Point

_LEAST_GAIN_RATIO = 1e-4  # as in MINPACK: nearly any true reduction is kept
# A column that was only rounding noise lets its parameter leap, and so lose all its digits. The signs of that are a
# column that grows, and a move that outweighs the residuals, each by this factor.
_LEAP = 1e3
_WORTH_LEARNING = 10  # times the old cost, beyond which a trial is too far off for its columns to set the scale


class Judgement(NamedTuple):
    accepted: Array
    gain_ratio: Array  # the actual reduction in cost over the predicted one
    leaps: Array  # for each unknown


def judge(old: Point, new: Point, step: Array, scale: Array, predicted: Array, noise: Array) -> Judgement:
    """`noise` is the rounding of the cost, within which a prediction cannot be checked."""
    xp = namespace(step)
    is_finite = xp.isfinite(new.cost + xp.sum(new.norms, axis=0))
    leaps = (new.norms > _LEAP * scale) & (xp.abs(step) * new.norms > _LEAP * xp.sqrt(old.cost))
    leaps = leaps & (new.cost < _WORTH_LEARNING * old.cost)
    actual = old.cost - new.cost
    accepted = is_finite & (actual >= _LEAST_GAIN_RATIO * predicted - noise) & ~xp.any(leaps, axis=0)
    return Judgement(accepted, xp.where(predicted > noise, actual / predicted, 1.0), leaps)
