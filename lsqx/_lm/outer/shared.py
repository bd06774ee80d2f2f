"""The shared unknowns of a joint fit: the usual iteration on their small system, and each problem's joint errors.

Arrays have a batch of 1, except in `Completion`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._backend import Array, Tile, backend_of, named, namespace
from ..._inputs.constraints import Bounds, within
from ..._linalg.normal import in_safe_range
from ..._linalg.pivoting import square_root
from ..._linalg.pseudo_inverse import orthonormalised, pseudo_inverse
from ..._linalg.stacks import (
    apply_transposed,
    as_number,
    count,
    diagonal,
    diagonal_matrix,
    dot,
    epsilon,
    norms,
    outer,
    spread,
    times,
    transpose,
    with_column,
)
from ..._model.curve import Accuracy, Curve
from ..._result.outputs import factored
from ..._result.status import Status, first_status, has_no_answer, is_minimum
from ..iteration.controller import Controller, last_point
from ..iteration.damping import Method
from ..iteration.state import Run
from ..iteration.systems import Normal, Point
from ..known.densities import Density
from ..losses import ROBUST, Loss
from ..objective import Objective
from ..problem import Prior, Problem
from ..scatter import Pulls, scatter
from .elimination import Sums

JOINT = "joint "  # before the keys of a `JointSolution` in a tile
_APART = 0.8  # a factor between starts that were equal
_MOST_BLUR = 0.01  # of a variance
_NEGLIGIBLE = 1e-4  # of the noise's variance: the gain from moving a hundredth of a standard error
_LEAST_SHARE_POWER = 0.7  # of the precision: a column of which less is left, in squares, has been eliminated whole
_RCOND_POWER = 0.4  # of the precision, for a normal matrix that is a sum of many

# The sums over all the problems, for values of the shared unknowns and a smoothing of the loss.
Evaluate = Callable[[Array, Array], Sums]


class JointOptions(NamedTuple):
    loss: Loss
    loss_scale: Array
    method: Method
    tol: Array
    max_iter: Array
    rows: int  # of all the problems
    is_absolute: bool  # the noise is known
    has_twins: bool  # among the starts
    prior: Prior | None = None  # with a row for each shared unknown


def with_prior(sums: Sums, common: Array, prior: Prior | None, factor: Array | float = 1.0) -> Sums:
    """A prior on a shared unknown counts once, and not in each problem. `factor` is on its information alone."""
    if prior is None:
        return sums
    weights, residual = (factor * prior.root) ** 2, (prior.mean - common) * prior.root
    return sums._replace(
        matrix=sums.matrix + diagonal_matrix(weights),
        descent=sums.descent + residual * prior.root,
        squares=sums.squares + weights,
        cost=sums.cost + dot(residual, residual),
        dof=sums.dof + as_number(count(prior.root > 0), sums.dof),
    )


@dataclass(frozen=True)
class _Eliminated(Normal):
    sums: Evaluate

    def evaluate(self, objective: Objective, params: Array, problem: Problem, smoothing: Array | None) -> Point:
        xp = namespace(params)
        sums = self.sums(params, xp.ones_like(params[0, :]) if smoothing is None else smoothing)
        return Point(sums.cost, with_column(sums.matrix, sums.descent), xp.sqrt(sums.squares))


class _EliminatedCurve(Curve):
    """Each problem's cost is known only as well as it was solved for."""

    accuracy = Accuracy(1e-11, 0.0)


class Ending(NamedTuple):
    status: Array
    iterations: Array


def minimised(of_data: Evaluate, start: Array, bounds: Bounds, setting: JointOptions) -> tuple[Array, Ending]:
    def sums(common: Array, smoothing: Array) -> Sums:
        return with_prior(of_data(common, smoothing), common, setting.prior)

    backend, k = backend_of(start), start.shape[0]
    xp, zero = backend.xp, backend.xp.zeros_like(start[0, :])
    objective = Objective(
        _EliminatedCurve(),
        setting.loss if setting.loss in ROBUST else "linear",
        (),
        False,
        (False,) * k,
        (True,) * k,
        True,
    )
    # Of the data, the iteration needs only their number.
    problem = Problem(np.empty((setting.rows, 0)), None, setting.loss_scale, start, bounds, None, {}, y_squares=zero)
    problem = problem._replace(usual_cost=zero + setting.rows) if isinstance(setting.loss, Density) else problem
    run = Run(problem, setting.tol, setting.max_iter, is_resumed=zero == 0)
    controller = Controller(objective, _Eliminated(sums), setting.method)
    start = within(bounds, start)
    start = _apart_if_better(sums, start, bounds) if setting.has_twins else start
    state = controller.minimise(start, xp.astype(zero, xp.int32), zero == 0, run)
    status = first_status([(state.stalled, Status.STALLED), (~state.converged, Status.MAX_ITER)], zero)
    return last_point(state)[0], Ending(status, state.iterations)


def _apart_if_better(sums: Evaluate, start: Array, bounds: Bounds) -> Array:
    """Two equal rates make their terms one, on a saddle of symmetry. But two lines' centres may well be equal."""
    backend, k = backend_of(start), start.shape[0]
    xp, is_earlier = backend.xp, backend.constant(np.tri(k, k, -1)[..., None], start)
    twins = xp.sum(as_number(start[:, None, :] == start[None, :, :], start) * is_earlier, axis=1)
    apart = within(bounds, start * _APART**twins)
    together, parted = (sums(values, xp.ones_like(start[0, :])).cost for values in (start, apart))
    return xp.where(parted < together, apart, start)


class JointSolution(NamedTuple):
    """All that the problems need to know of each other."""

    common: Array
    root: Array  # times its transpose, the inverse of the shared system
    null_space: Array
    rank: Array
    at_bound: Array
    scatter: Array
    status: Array
    iterations: Array


def solution(common: Array, sums: Sums, bounds: Bounds, ending: Ending, setting: JointOptions) -> JointSolution:
    """`sums` are those for errors."""
    xp, k, eps = namespace(common), common.shape[0], epsilon(common)
    pulls = Pulls(*(sums.pulls[i, :] for i in range(len(Pulls._fields)))) if sums.pulls.shape[0] > 1 else None
    known = xp.ones_like(sums.dof) if setting.is_absolute else None
    sums = with_prior(sums, common, setting.prior, scatter(pulls, sums.cost, sums.dof, known))
    size = sums.y_squares if isinstance(setting.loss, Density) else sums.cost  # see `Problem.size_of`
    rcond, is_fixed = xp.full_like(sums.cost, eps**_RCOND_POWER), bounds.lower == bounds.upper
    is_left = as_number(diagonal(sums.matrix) > eps**_LEAST_SHARE_POWER * sums.squares, common)
    factor = square_root(sums.matrix * outer(is_left, is_left), rcond)
    inverse = pseudo_inverse(factor, rcond, held=is_fixed)
    dof = sums.dof - xp.astype(inverse.rank - inverse.constraint_rank, sums.dof.dtype)
    # Problems that hop between minima make the cost ragged, so the steps may fail within rounding of the minimum.
    gain = apply_transposed(inverse.w, xp.where(bounds.touches(common), 0.0, sums.descent))
    variance = (size + eps * sums.y_squares) / xp.where(dof > 1, dof, 1.0)
    is_there = (ending.status == 0) | (
        (ending.status == int(Status.STALLED)) & (dot(gain, gain) <= _NEGLIGIBLE * variance)
    )
    is_crossed = xp.any(bounds.lower > bounds.upper, axis=0)  # each problem's own bounds may still be in order
    cases = [
        (is_crossed, Status.INFEASIBLE),
        (~in_safe_range(sums.y_squares + size), Status.ILL_CONDITIONED),
        (xp.any(xp.sum(inverse.w * inverse.w, axis=1) * sums.blur > _MOST_BLUR, axis=0), Status.ILL_CONDITIONED),
        (inverse.rank < k, Status.RANK_DEFICIENT),
    ]
    return JointSolution(
        common,
        inverse.w,
        inverse.null_space,
        inverse.rank,
        bounds.touches(common),
        scatter(pulls, sums.cost, dof, known),
        xp.where(is_there | is_crossed, first_status(cases, sums.cost), xp.astype(ending.status, xp.int8)),
        ending.iterations,
    )


@dataclass(frozen=True)
class Completion:
    """Adds what the shared unknowns' uncertainty does to a problem: its block of the joint covariance."""

    is_shared: tuple[bool, ...]

    def __call__(self, tile: Tile) -> Tile:
        joint, coupling, own = named(JointSolution, tile, JOINT), tile["coupling"], tile["status"]
        backend, (n, k) = backend_of(coupling), coupling.shape[:2]
        xp, picks = backend.xp, backend.constant(np.eye(n)[:, list(self.is_shared), None], coupling)
        follows, blank = picks - coupling, has_no_answer(own)
        added = times(follows, joint.root)
        cov = tile["cov"] * outer(tile["cov_units"], tile["cov_units"]) + times(added, transpose(added))
        status = xp.where(is_minimum(own) & (joint.status > own), joint.status, own)
        outputs = factored(cov) | {
            "status": status,
            "scatter": spread(joint.scatter, own.shape[0]),
            "iterations": spread(joint.iterations, own.shape[0]),
            "rank": xp.where(blank, tile["rank"], tile["rank"] - (k - joint.rank)),
            "params": tile["params"],
        }
        if "at_bound" in tile:
            is_resting = times(picks, as_number(joint.at_bound, cov)[:, None, :])[:, 0, :] > 0
            outputs["at_bound"] = tile["at_bound"] | is_resting
        if backend.compiles or not backend.surely_all(joint.rank == k):
            outputs["null_space"] = _joined(tile, backend.stop_gradient(follows), joint.null_space, blank)
        return outputs


def _joined(tile: Tile, follows: Array, shared: Array, blank: Array) -> Array:
    """A problem's own null vectors, and then the shared ones with all that follows them."""
    backend, (n, k) = backend_of(follows), follows.shape[:2]
    xp, moves = backend.xp, times(follows, shared)
    # What follows by rounding alone, in units of its own error, does not follow.
    effects = xp.abs(moves) / xp.where(tile["cov_units"] > 0, tile["cov_units"], xp.inf)[:, None, :]
    is_own = (tile["cov_units"] > 0)[:, None, :]
    moves = xp.where(is_own & (effects <= epsilon(moves) ** 0.5 * norms(effects)), 0.0, moves)
    place = backend.arange(n, follows)[None, :, None] - backend.arange(k, follows)[:, None, None]
    vectors = times(moves, as_number(place == n - tile["rank"], moves))
    vectors = vectors + tile["null_space"] if "null_space" in tile else vectors
    return xp.where(blank, 0.0, orthonormalised(vectors)[0])
