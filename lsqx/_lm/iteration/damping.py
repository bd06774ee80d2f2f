"""How far to trust the linear problem: λ and the scale D in (JᵀJ + λD²) step = Jᵀr.

λ is compared with the *pivot*: the λ at which damping would begin to change the step. That is the least curvature of
JᵀJ in units of D, estimated from the factorisation's least squared pivot and from the curvature along the step.
D has the units of the Jacobian's columns, so a fit has none.
"""

from dataclasses import dataclass
from typing import NamedTuple

from ..._backend import Array, namespace
from ..._linalg.stacks import as_number, count, nonzero_or_one

_FIRST = 1e-3  # Marquardt's
_RESUMED = 1e-6  # an earlier stage has brought the start close
_CAUTIOUS = 0.3  # of a restart: bold first steps would leap where the first attempt did, as past a width of zero
_FIRST_INCREASE = 2.0  # Nielsen's, after a rejected step; it doubles at each further rejection
_AFTER_REJECTION = 0.25  # of the pivot: after a rejection, a rise from any lower level would only repeat the same step
_MOST_INCREASE = 2.0**13  # passed at the thirteenth rejection in a row
_SLIGHT, _NEGLIGIBLE = 0.1, 1e-3  # of the pivot: damping that shortens a step by about this share
_TOLERABLE = 0.3  # the same, for a bound that sums over all directions
_MOST_MEMORY = 8  # times a column's present norm: in an undamped step, a scale far above it would still damp
_LARGEST_TERM = 10  # times the curve. A larger one is a position far from its origin, and would hold the others still
# Times the mean start, and the mean column: nearly all of a network's lie below these. At a third of the first, or a
# quarter of the second, one small network in ten is still above a cost of 3e-4 after 100 steps.
_LIKE_SIZE, _POOLED = 6, 8
_OF_EACH_SIGN = 6  # one start in so many. Up to a third of a network's are biases, which often start at zero
_MOST_POOLED = 1e3  # times a column's own norm, so that one in another unit costs only a few more steps


class Damping(NamedTuple):
    value: Array
    increase: Array  # the factor at the next rejection

    def is_slight(self, pivot: Array, least: Array | float) -> Array:
        return (self.value <= _SLIGHT * pivot) | (self.value <= least)

    def is_negligible(self, pivot: Array, least: Array | float) -> Array:
        return (self.value <= _NEGLIGIBLE * pivot) | (self.value <= least)

    def is_overwhelming(self, pivot: Array) -> Array:
        """The pivot is the damped system's, so this damping is nearly all of it."""
        return self.value >= (1 - _NEGLIGIBLE) * pivot

    @property
    def is_exhausted(self) -> Array:
        return self.increase > _MOST_INCREASE


class Sizes(NamedTuple):
    """What a relative change is measured by."""

    least: Array  # of each unknown, so that one which passes through zero can leave it again
    curve: Array  # with the data


def next_damping(damping: Damping, accepted: Array, gain_ratio: Array, pivot: Array, fastest_fall: float) -> Damping:
    """Lowers the damping after a good step and raises it after a bad one, by Nielsen's rule."""
    xp, (value, increase) = namespace(pivot), damping
    excess = 2 * gain_ratio - 1
    factor = 1 - excess * excess * excess
    adjusted = value * xp.where(factor > fastest_fall, factor, fastest_fall)
    raised = xp.where(_AFTER_REJECTION * pivot > value, _AFTER_REJECTION * pivot, value) * increase
    return Damping(xp.where(accepted, adjusted, raised), xp.where(accepted, _FIRST_INCREASE, 2 * increase))


def next_scale(scale: Array, present: Array, is_undamped: Array) -> Array:
    """Moré's: the largest norm that each column has been seen to have."""
    xp = namespace(scale)
    largest = xp.maximum(scale, present)
    return xp.where(is_undamped, xp.minimum(largest, _MOST_MEMORY * present), largest)


def pooled_scale(norms: Array, p0: Array) -> Array:
    """One scale for all, as Levenberg had it, if the start looks drawn at random, as a network's weights are.

    Moré's hardly damps the weights of a unit that is still weak. The first steps then saturate that unit, and the
    network is left on a plateau with too few.
    """
    xp, n = namespace(norms), norms.shape[0]
    typical = _geometric_mean(xp.abs(p0))
    scatter = _geometric_mean(xp.maximum(xp.abs(p0) / typical, typical / xp.where(p0 == 0, xp.inf, xp.abs(p0))))
    is_drawn = (xp.minimum(count(p0 > 0), count(p0 < 0)) >= n // _OF_EACH_SIGN) & (scatter < _LIKE_SIZE)
    sizes = xp.maximum(xp.abs(p0), _LIKE_SIZE * typical)
    pooled = xp.minimum(_POOLED * _geometric_mean(norms * sizes) / sizes, _MOST_POOLED * norms)
    return xp.where(is_drawn, xp.maximum(norms, pooled), norms)


def _geometric_mean(values: Array) -> Array:
    """Of those that are not zero; or 1."""
    xp, number = namespace(values), as_number(count(values > 0), values)
    return xp.exp(xp.sum(xp.log(nonzero_or_one(values)), axis=0) / nonzero_or_one(number))


def relative_scale(norms: Array, params: Array, usual: Sizes) -> Array:
    """Moré's scale lets a parameter with little effect run off to where it has none. This damps relative changes."""
    xp = namespace(params)
    sizes = xp.maximum(xp.abs(params), usual.least)
    largest = xp.minimum(xp.max(norms * sizes, axis=0), _LARGEST_TERM * usual.curve)
    return xp.where(sizes > 0, xp.maximum(largest / nonzero_or_one(sizes), norms), norms)


@dataclass(frozen=True)
class LevenbergMarquardt:
    """λ turns the step toward the gradient."""

    pools: bool = False  # its scale, among unknowns of like size
    is_damped = True

    def first(self, is_resumed: Array, is_restart: Array | None, zeros: Array) -> Damping:
        xp = namespace(zeros)
        value = xp.where(is_resumed, _RESUMED, zeros + _FIRST)
        return Damping(value if is_restart is None else xp.where(is_restart, _CAUTIOUS, value), zeros + _FIRST_INCREASE)

    def fastest_fall(self, of_policy: float) -> float:
        return of_policy

    def in_solve(self, damping: Array, least: Array | float) -> Array:
        return damping

    def shortened(self, step: Array, damping: Array) -> Array:
        return step

    def pivot(self, of_matrix: Array, along_step: Array) -> Array:
        """A factorisation's pivots can hide a weaker direction, which the step then shows."""
        return namespace(of_matrix).where(along_step < of_matrix, along_step, of_matrix)

    def was_harmless(self, damping: Array, inverse_trace: Array) -> Array | bool:
        """Whether it left every direction nearly alone. The trace of (JᵀJ)⁻¹D² bounds one over the least curvature."""
        return damping * inverse_trace <= _TOLERABLE


@dataclass(frozen=True)
class GaussNewton:
    """The step keeps its direction, and after a rejection is divided by 1 + λ."""

    pools = is_damped = False

    def first(self, is_resumed: Array, is_restart: Array | None, zeros: Array) -> Damping:
        return Damping(zeros, zeros + _FIRST_INCREASE)

    def fastest_fall(self, of_policy: float) -> float:
        return _SLIGHT  # one good step restores the full length

    def in_solve(self, damping: Array, least: Array | float) -> Array:
        return namespace(damping).zeros_like(damping) + least

    def shortened(self, step: Array, damping: Array) -> Array:
        return step / namespace(step).where(damping > _SLIGHT, 1 + damping, 1.0)

    def pivot(self, of_matrix: Array, along_step: Array) -> Array:
        """That at which the first rejection halves the step."""
        return namespace(of_matrix).full_like(of_matrix, 1 / (_AFTER_REJECTION * _FIRST_INCREASE))

    def was_harmless(self, damping: Array, inverse_trace: Array) -> Array | bool:
        return True


Method = LevenbergMarquardt | GaussNewton
METHODS: dict[str, Method] = {"lm": LevenbergMarquardt(), "gauss-newton": GaussNewton()}
