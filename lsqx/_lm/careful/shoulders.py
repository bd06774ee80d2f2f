"""Telling a minimum from a shoulder of a loss that is not convex, where the slope alone is lost in rounding.

The iteration ignores the negative curvature of far observations. At a minimum that is less than the positive curvature
of the near ones, in every direction. On a shoulder the two cancel.
"""

from dataclasses import replace

from ..._backend import Array, backend_of
from ..._linalg.stacks import apply, apply_transposed, nonzero_or_one, norms, uneven
from .. import losses
from ..objective import Objective
from ..problem import Problem

_SHOULDER = 2  # in the loss's scale, a slope s can hide an inflection, beside which the curvature is this times √s
_POWERS = 6  # of the power method: the share that is cancelled in other directions is far smaller


def is_on_shoulder(objective: Objective, params: Array, root: Array, hidden: Array, problem: Problem) -> Array:
    """`root` times its transpose is the inverse of the positive curvature. `hidden` is the gain that rounding hides."""
    backend, plain = backend_of(params), replace(objective, loss="linear").linearise(params, problem)
    xp, curvature = backend.xp, losses.robust_parts(objective.loss, plain.values, problem)[3]
    concavity = xp.where(curvature < 0, -curvature, 0.0)

    def amplified(vector: Array, _: None) -> tuple[Array, None]:
        step = apply(root, vector / nonzero_or_one(norms(vector)))
        return apply_transposed(root, plain.descent(concavity * plain.change(step))), None

    cancelled = norms(backend.scan(amplified, xp.zeros_like(params) + uneven(params), None, _POWERS)[0])
    # A bound can hold a minimum on a concave cost.
    is_free = True if problem.bounds is None else ~xp.any(problem.bounds.touches(params), axis=0)
    return (1 - cancelled < _SHOULDER * xp.sqrt(xp.sqrt(hidden) / problem.loss_scale)) & is_free
