"""The search for each column's step: long enough to stand clear of rounding, and short enough to be nearly straight.

Far enough out a residual may be straight again, as a distance is, with another slope. So where two steps disagree
by more than their errors, the shorter one counts.
"""

from typing import NamedTuple

import numpy as np

from ..differences import between, shows_a_slope, shows_symmetry

SLACK = 10  # times an estimated error: what may be true
_BLIND_TRIES = 3  # for a column that has shown no change at all
_NEAR, _NEARER = 5, 2  # a step within this factor of the best one is good enough; or this, if the slope is rough
_ROUGH = 1e-5  # a slope's relative error, beyond which each factor of two in it may cost the rank
_FIRST_BLUR = 1e-2  # what a step that is lost in rounding is lengthened for, so that later ones have one to agree with
_ALL_BEND = 0.5  # of the change. It is 1 or more if only one side has moved
_EXPLODED = 1e3  # times the residuals' terms. A smaller change may be a stair of hidden rounding
_AGREEMENT = 3  # times the shorter step's error


class Tried(NamedTuple):
    """For each column. Changes are summed over its rows."""

    size: np.ndarray  # of its parameter
    step: np.ndarray
    change: np.ndarray  # by the slope
    bent: np.ndarray  # by the bend
    rounding: np.ndarray
    departure: np.ndarray  # of the slopes from the best so far, relative


class Steps(NamedTuple):
    next: np.ndarray
    is_open: np.ndarray
    is_tried: np.ndarray
    best: np.ndarray
    error: np.ndarray  # of the best, relative
    doubt: np.ndarray  # the same, if its bend was that of stairs or a kink
    short: np.ndarray  # the longest step that was too short
    long: np.ndarray  # and the shortest that was too long


def first_steps(steps: np.ndarray) -> Steps:
    every, unknown = np.ones(len(steps), bool), np.full(len(steps), np.inf)
    return Steps(steps, every, every, steps, unknown, unknown, np.zeros(len(steps)), unknown)


def after_trying(steps: Steps, tried: Tried, turn: int, ideal: float) -> tuple[Steps, np.ndarray, np.ndarray]:
    """And the columns whose slopes are the best so far, and those that have none. `ideal` is the share of a
    parameter's own scale that suits a central difference."""
    used, blur, bend = tried.step, tried.rounding / tried.change, tried.bent / tried.change
    is_level = steps.is_tried & shows_symmetry(blur, tried.bent, tried.rounding, steps.error)
    curvature = np.where(bend > _NEAR * blur, bend, 0.0)
    error = blur + curvature**2
    strays = (used > steps.best) & (tried.departure > _AGREEMENT * steps.doubt + SLACK * error)
    refutes = (used < steps.best) & (tried.departure > _AGREEMENT * (blur + bend) + SLACK * steps.error)
    is_long = strays | (~np.isfinite(tried.change + tried.bent) & (used != 0))
    is_better = steps.is_tried & ((error < steps.error) | refutes) & shows_a_slope(blur, curvature) & ~is_long
    is_blind = (tried.change == 0) | (used == 0)
    factor = np.where(is_blind, np.inf, np.where(is_long, 0.0, _factor(blur, curvature, ideal)))
    least = np.where(is_level, np.inf, np.where(is_better, error, steps.error))
    short = np.where(is_better & (factor > 1), used, steps.short)
    long = np.where((factor < 1) & (used > short), np.minimum(used, steps.long), steps.long)

    near = np.where(least < _ROUGH, _NEAR, _NEARER)
    is_near = (np.abs(np.log(factor)) < np.log(near)) | (long < near**2 * short)
    is_cut_short = (factor > 1) & (used < steps.next / _NEAR) & (used != 0)
    is_open = steps.is_open & (least > SLACK * ideal**2) & ~is_level & ~is_near & ~is_cut_short
    is_open &= ~(is_blind & (turn + 1 >= _BLIND_TRIES))
    wanted = np.maximum(steps.next * np.clip(factor, ideal, 1 / ideal), ideal * np.maximum(tried.size, 1) * is_blind)
    after = Steps(
        next=between(wanted, short, long),
        is_open=is_open,
        # A further turn costs the same for all, so those that are only good enough take it too.
        is_tried=is_open | (steps.is_tried & (factor > 0) & (factor < np.inf) & ~is_level),
        best=np.where(is_better | is_level, used, steps.best),
        error=least,
        doubt=np.where(is_level, np.inf, np.where(is_better, blur + bend, steps.doubt)),
        short=short,
        long=long,
    )
    return after, is_better, is_level


def is_far_fetched(steps: Steps, tries: list[Tried], eps: float) -> np.ndarray:
    """The columns whose best slope is all bend, and is steeper than a shorter step allows. A step from a plateau finds
    such a one when it reaches where the residual explodes."""
    _, step, change, bent, rounding, _ = map(np.array, zip(*tries))
    steepest = np.fmin.reduce(np.where(step < steps.best, (change + bent + rounding) / step, np.inf))
    found = np.fmax.reduce(np.where(step == steps.best, change / step, 0.0))
    is_vast = found * steps.best > _EXPLODED * rounding[0] / eps
    return (steps.doubt > _ALL_BEND) & (found > SLACK * steepest) & is_vast


def _factor(blur: np.ndarray, curvature: np.ndarray, ideal: float) -> np.ndarray:
    """By which a step must change for rounding and curvature to do it equal harm."""
    aim = np.where(shows_a_slope(blur, 0.0), ideal**2, _FIRST_BLUR)
    return np.fmin(np.maximum(blur / aim, 1), np.cbrt(blur / curvature**2))
