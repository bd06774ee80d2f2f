"""The variance of unit weight: what multiplies the inverse normal matrix to give the covariance.

Under a robust loss it is Huber's, Σψ²/dof over (mean ψ′)², where ψ is the loss's slope in the residual. So an outlier
enters only through its bounded pull. The normal matrix holds ψ′ where that is positive, which is divided out again.
"""

from typing import NamedTuple

import numpy as np

from .._backend import Array, backend_of, namespace
from .._linalg.stacks import as_number, nonzero_or_one
from .._result.outputs import root_of_variance, scatter_of
from .linearisation import Linearisation
from .losses import ROBUST, Terms, is_likelihood, robust_parts
from .objective import Objective
from .problem import Problem

_OUTLIER = 3  # known standard deviations, beyond which a residual is taken for more than noise
_LEAST_SLOPE = 0.25  # of the positive part of ψ′, on average. Under Gaussian noise `arctan` keeps about half
# The midpoint rule for unit noise, on one side since the losses are even. It is within 0.1% across Huber's kink.
_NODES = np.arange(0.5, 64) / 12
_WEIGHTS = np.exp(-(_NODES**2) / 2)


class Pulls(NamedTuple):
    """Sums over the observations, which add up over the problems of a joint fit."""

    count: Array
    squares: Array  # of ψ
    slopes: Array  # ψ′
    weights: Array  # ψ′ where it is positive
    squared_slopes: Array


def for_errors(
    objective: Objective, params: Array, problem: Problem, known: Array | None
) -> tuple[Linearisation, Pulls | None]:
    """The linear problem whose inverse, times the scatter, is the covariance."""
    linear = objective.linearise(params, problem)
    pulls = pulls_of(objective, linear.values, problem, known)
    if pulls is None or linear.prior is None or known is None or (prior := objective.of_prior(problem)) is None:
        return linear, pulls
    # A prior is under no robust loss, so its rows are weighted to cancel what that does to the scatter.
    factor, residual = nonzero_or_one(scatter(pulls, known, known, known) / known), linear.prior.terms.residual
    rows = prior[0].linearise(params, prior[1]._replace(root=prior[1].root * factor))
    return linear._replace(prior=rows._replace(terms=Terms(residual / factor, rows.terms.root, residual**2))), pulls


def pulls_of(objective: Objective, values: Array, problem: Problem, known: Array | None) -> Pulls | None:
    """None unless the errors are Huber's. `known` is the noise's standard deviation in the problem's unit, if any.

    Known noise must give absolute errors. So each point then counts as noise does on average, unless it is an outlier.
    """
    if not objective.has_hubers_errors:
        return None
    assert isinstance(objective.loss, str)
    xp, root = namespace(values), problem.root
    residual, _, weight, slope = robust_parts(objective.loss, values, problem)
    present = xp.ones_like(residual) if root is None else as_number(root > 0, residual) + 0 * residual
    parts = [(residual * weight) ** 2, slope, xp.where(slope > 0, slope, 0.0), slope * slope]
    if known is not None:
        is_noise, usual = xp.abs(residual) < _OUTLIER * known, _on_average(objective.loss, known, problem.loss_scale)
        parts[:2] = (xp.where(is_noise, *pair) for pair in zip(usual, parts))
    return Pulls(*(xp.sum(present * part, axis=0) for part in (1.0, *parts)))


def _on_average(loss: str, deviation: Array, scale: Array) -> tuple[Array, Array]:
    """ψ² and ψ′, for Gaussian noise. The second is the mean of rψ/σ², by Stein's identity, which needs no ψ′."""
    backend = backend_of(deviation)
    nodes, shares = (backend.constant(part[:, None], deviation) for part in (_NODES, _WEIGHTS / _WEIGHTS.sum()))
    weight = ROBUST[loss](backend.xp, (nodes * (deviation / scale)) ** 2)[1]
    moments = shares * nodes * nodes * weight
    return backend.xp.sum(moments * weight, axis=0) * deviation * deviation, backend.xp.sum(moments, axis=0)


def scatter(pulls: Pulls | None, cost: Array, dof: Array, known: Array | None) -> Array:
    """The root of that variance, in the problem's unit. NaN where nothing tells the noise."""
    xp = namespace(cost)
    if pulls is None:
        return scatter_of(cost, dof, False) if known is None else xp.where(xp.isnan(cost), xp.nan, known)
    # A loss that bends down may have next to no slope on average, in a few points, and that would say nothing.
    slopes = nonzero_or_one(xp.maximum(pulls.slopes, _LEAST_SLOPE * pulls.weights))
    squares = pulls.squares * (pulls.weights / slopes) * (pulls.count / slopes)
    squares = xp.where(pulls.weights > 0, squares, xp.nan)
    if known is not None:
        return root_of_variance(squares / nonzero_or_one(pulls.count))
    # Huber's correction for few points, whose residuals the fit has drawn to where the loss is steepest.
    unevenness = pulls.squared_slopes / slopes * (pulls.count / slopes) - 1
    correction = 1 + (1 - xp.astype(dof, cost.dtype) / nonzero_or_one(pulls.count)) * unevenness
    return scatter_of(squares * correction * correction, dof, False)


def known_noise(objective: Objective, is_absolute: bool, like: Array, unit: Array | float = 1.0) -> Array | None:
    """One standard deviation of the weighted data in this unit, if the weights or the loss tell it."""
    return namespace(like).ones_like(like) / unit if is_absolute or is_likelihood(objective.loss) else None
