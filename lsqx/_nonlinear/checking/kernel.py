"""Holding what a fused kernel reported to the record that it was made from, run on arrays.

χ² tells whether the kernel had the model's values, and the covariance whether it had its slopes: for any v, the step
d = C v must change the weighted curve by as much as C says, |J d|² = vᵀ C v. That holds with bounds and
constraints too. At a deficient rank C ignores slopes that are merely faint, so only χ² is compared.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._backend import Array
from ..._inputs.constraints import within
from ..._linalg.stacks import apply, diagonal, dot, epsilon, finite_or_zero, join, norms
from ..._lm.iteration.stopping import LAST_OVER_COST
from ..._lm.objective import Objective
from ..._lm.problem import Inputs, Problem
from ..._lm.scatter import for_errors, known_noise, scatter
from ..._model.checking.comparison import BLUR_ULPS, BLURRED_RUNS, at_parameters, generic_direction
from ..._result.status import Status

_ERROR_SHARE = 0.01  # by which a standard error may be off
_MARGIN = 10  # on the spread of a few disturbed runs, and on the last step, whose gain is only predicted
_PARTS_OF_AN_ULP = (1.0, 1 / 16)  # a spike that is fitted to one sample may be narrower than a result's last bit


class Reported(NamedTuple):
    status: Array
    chi2: Array
    dof: Array
    rank: Array
    cov: Array  # this and the next two are None in a joint fit, and where slopes are not compared
    cov_units: Array
    scatter: Array
    had_no_start: Array  # if it has no answer: whether the model was not finite at the caller's own start


class _Measured(NamedTuple):
    misfit: Array  # the root of χ²
    stretch: Array  # |J d|, over what the covariance says
    steps: Array  # such as d, for other v, each with |J d| = 1
    blur: Array  # of the stretch, from the rounding of the covariance


def reported_difference(
    objective: Objective, inputs: Inputs, problem: Problem, params: Array, reported: Reported, result: np.dtype
) -> str | None:
    limits = min(np.finfo(result), np.finfo(params.dtype), key=lambda info: info.bits)
    eps, last_step = max(objective.rounding(params).values, float(limits.eps)), np.maximum(inputs.tol, LAST_OVER_COST)

    # A likelihood's cost may have any sign, and so may be small for its terms.
    offset = 0.0 if problem.usual_cost is None else problem.usual_cost + 2 * np.abs(finite_or_zero(reported.chi2))

    def root(chi2: Array) -> Array:
        """Where χ² leaves the range of its type, the two sides need not leave it together."""
        return np.sqrt(np.clip(chi2 + offset, limits.tiny / limits.eps, limits.max * limits.eps))

    def measure(variant: Objective, point: Array) -> _Measured:
        found = _measure(variant, inputs, problem, within(problem.bounds, point), reported, eps)
        return found._replace(misfit=root(found.misfit))

    def contradicts(misfit: Array) -> Array:
        """A kernel that found no finite start must not have had one, and one that gave a χ² must have had values."""
        has_failed = reported.status == int(Status.INVALID_INPUT)
        return np.where(has_failed, reported.had_no_start & (misfit < root(np.inf)), np.isnan(misfit) & (claimed >= 0))

    plain, claimed = measure(objective, params), root(reported.chi2)
    rounding = BLUR_ULPS * eps * np.sqrt(objective.with_y_squares(problem).y_squares)
    share = np.maximum(_MARGIN * last_step, max(epsilon(params) ** 0.5, len(problem.y) * epsilon(params), eps))
    allowed = [share * claimed + rounding, _ERROR_SHARE + _MARGIN * plain.blur]
    is_lost = contradicts(plain.misfit)
    excess = [np.abs(plain.misfit - claimed) - allowed[0], np.abs(plain.stretch - 1) - allowed[1]]
    if not (is_lost | (excess[0] > 0) | (excess[1] > 0)).any():
        return None

    # A success was last linearised a small step before its parameters, and the results have been rounded.
    is_success = reported.status == int(Status.SUCCESS)
    length = np.where(is_success, np.sqrt(last_step) * claimed + rounding, 0.0)
    runs = []
    ulps = eps * np.sign(generic_direction((BLURRED_RUNS, *params.shape))) * params * np.array(objective.free)[:, None]
    for part, i in itertools.product(_PARTS_OF_AN_ULP if eps > epsilon(params) else [1.0], range(BLURRED_RUNS)):
        step = (-1) ** i * length * plain.steps[i // 2] + part * ulps[i]
        blurred = replace(objective, curve=objective.curve.blurred(BLUR_ULPS * epsilon(params), i))
        runs.append(measure(blurred, (params + step).astype(params.dtype)))
    misfits, stretches = (np.array(values) for values in list(zip(*runs))[:2])
    is_lost &= np.all(contradicts(misfits), axis=0)
    wrong_values = is_lost | (excess[0] > _MARGIN * np.max(np.abs(misfits - plain.misfit), axis=0))
    wrong_slopes = excess[1] > _MARGIN * np.max(np.abs(stretches - plain.stretch), axis=0)
    # A failure promises no errors, and may have left the range of its type. But wrong slopes can make most fits fail.
    wrong_slopes &= is_success | (np.count_nonzero(wrong_slopes) > max(len(is_success) / 2, 1))
    if wrong_values.any():
        i = int(np.argmax(wrong_values))
        found = f"χ² = {reported.chi2[i]:.9g} where the model gives {(plain.misfit**2 - offset)[i]:.9g}"
    elif wrong_slopes.any():
        i = int(np.argmax(wrong_slopes))
        found = f"errors {plain.stretch[i]:.3g} times those that the model's slopes give"
    else:
        return None
    return f"{found}, {at_parameters(params[:, i])}"


def _measure(
    objective: Objective, inputs: Inputs, problem: Problem, params: Array, reported: Reported, eps: float
) -> _Measured:
    """With χ² itself as the misfit."""
    is_start = np.isnan(reported.chi2)  # which the slopes' squares spoil too, if they overflow
    if reported.cov is None and not is_start.any():
        chi2 = objective.chi2(params, problem)
    else:
        known = known_noise(objective, inputs.weighting.is_absolute, params[0])
        linear, pulls = for_errors(objective, params, problem, known)
        chi2, jacobian = objective.chi2(params, problem, linear), join([part.jacobian() for part in linear.parts])
        chi2 = np.where(is_start & ~np.isfinite(np.sum(jacobian * jacobian, axis=(0, 1))), np.nan, chi2)
    if reported.cov is None:
        return _Measured(chi2, np.ones_like(chi2), np.zeros((BLURRED_RUNS, *params.shape)), np.zeros_like(chi2))
    matrix, units = reported.cov.astype(float), reported.cov_units.astype(float)
    # Where a kernel has multiplied the scatter into the covariance, it is taken out again.
    cost = linear.cost() / chi2 * reported.chi2 if known is None else chi2
    level = scatter(pulls, cost, reported.dof, known)
    units = np.where((reported.scatter == 1) & np.all(units == 1, axis=0), 1 / level, units)
    errors, jacobian = np.sqrt(diagonal(matrix)), finite_or_zero(jacobian)
    # The error of an unknown that the constraints determine is rounding, which says nothing of the slopes.
    is_free = errors * units * norms(jacobian) > eps**0.5
    vectors = finite_or_zero(is_free * generic_direction((BLURRED_RUNS // 2, *params.shape)) / errors)
    variances = [dot(v, apply(matrix, v)) for v in vectors]  # about 1, unless they cancel
    steps = np.array([units * apply(matrix, v) / np.sqrt(variance) for v, variance in zip(vectors, variances)])
    inflation = dot(errors * units, norms(jacobian)) * len(params) / np.minimum(variances[0], 1)
    stretch = np.where(reported.rank == len(params), norms(apply(jacobian, steps[0])), np.nan)
    return _Measured(chi2, stretch, finite_or_zero(steps), max(eps, objective.rounding(params).jacobian) * inflation)
