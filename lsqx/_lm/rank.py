"""The last, undamped linearisation, which gives the rank, the covariance and the multipliers."""

from typing import NamedTuple

from .._backend import Array, namespace
from .._linalg.pseudo_inverse import PseudoInverse, pseudo_inverse
from .._linalg.stacks import apply_transposed, epsilon, norms, spread
from .iteration.systems import RCOND_POWER
from .objective import Objective
from .problem import Problem

_MULTIPLIER_ULPS = 100  # the rank's threshold among the unknowns that no bound holds
_UNSETTLED_POWER = 0.7  # of the usual threshold: a Jacobian that still changes from step to step has fewer digits


class Factorised(NamedTuple):
    jacobian: Array  # with zeros for the columns that have vanished
    residual: Array
    norms: Array
    inverse: PseudoInverse


def rcond_for(objective: Objective, like: Array) -> float:
    return float(objective.rounding(like).jacobian ** RCOND_POWER)


def factorise(
    objective: Objective,
    rows: Array,
    params: Array,
    problem: Problem,
    vanished: Array | None = None,
    is_unsettled: Array | None = None,
) -> Factorised:
    """`rows` is [J | r], or its triangular factor."""
    xp, jacobian = namespace(params), rows[:, :-1, :]
    present = norms(jacobian)
    if vanished is not None:
        jacobian = xp.where(vanished, 0.0, jacobian)
    rcond, held = xp.full_like(params[0, :1], rcond_for(objective, params)), objective.held(problem)
    if is_unsettled is not None:
        rcond = xp.where(is_unsettled, rcond**_UNSETTLED_POWER, rcond)
    normals = None if problem.constraints is None else problem.constraints.C
    inverse = pseudo_inverse(jacobian, rcond, normals, None if held is None else spread(held, params.shape[-1]))
    return Factorised(jacobian, rows[:, -1, :], present, inverse)


def multipliers(objective: Objective, params: Array, problem: Problem, final: Factorised) -> Array | None:
    """Bounds that are met take their share of the gradient, so only the other unknowns tell the multipliers."""
    if problem.constraints is None:
        return None
    lift = final.inverse.lift
    if problem.bounds is not None:
        held = objective.held(problem) | problem.bounds.touches(params)
        rcond = namespace(params).full_like(params[0, :1], _MULTIPLIER_ULPS * epsilon(params))
        lift = pseudo_inverse(final.jacobian, rcond, problem.constraints.C, held).lift
    return apply_transposed(lift, apply_transposed(final.jacobian, final.residual))
