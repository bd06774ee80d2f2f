"""The shared unknowns of a joint fit: the usual iteration on their small system, and each problem's joint errors.

Arrays have a batch of 1, except in `Completion`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._backend import Array, Tile, backend_of, named, namespace
from ..._inputs.constraints import Bounds, within
from ..._linalg.cholesky import invert_upper
from ..._linalg.normal import in_safe_range
from ..._linalg.pivoting import independent_columns, square_root
from ..._linalg.pseudo_inverse import PseudoInverse, basic_inverse, orthonormalised, pseudo_inverse
from ..._linalg.stacks import (
    apply,
    apply_transposed,
    as_number,
    count,
    diagonal_matrix,
    dot,
    epsilon,
    nonzero_or_one,
    norms,
    outer,
    spread,
    times,
    transpose,
)
from ..._model.curve import Accuracy, Curve
from ..._result.outputs import factored
from ..._result.status import Status, first_status, has_no_answer, is_minimum
from ..iteration.controller import Controller, last_point
from ..iteration.damping import Method
from ..iteration.state import Run, State
from ..iteration.systems import Orthogonal, Point, no_point
from ..known.densities import Density
from ..losses import ROBUST, Loss
from ..objective import Objective
from ..problem import Prior, Problem
from ..rank import surely_free
from ..scatter import Pulls, scatter
from ..weak import falls_along
from .basis import LEAST_SINE_POWER, basis_for, point_of
from .elimination import Sums

JOINT = "joint "  # before the keys of a `JointSolution` in a tile
_APART = 0.8  # a factor between starts that were equal
_MOST_BLUR = 0.01  # of a variance
_NEGLIGIBLE = 1e-4  # of the noise's variance: the gain from moving a hundredth of a standard error
_SOLVED_TO = 1e-11  # of its cost, which is as well as each problem's is known
# Times rcond. The steps may stop at such a sine, by their own scales, though the unknowns were still running away.
_BORDERLINE = (0.25, 10)
_FAR = 1e3  # times the data: a term that has changed by more, along a free direction, was not free on the way

# The sums over all the problems, for values of the shared unknowns, a smoothing of the loss and a basis.
Evaluate = Callable[[Array, Array, Array | None], Sums]


class JointOptions(NamedTuple):
    loss: Loss
    loss_scale: Array
    method: Method
    tol: Array
    max_iter: Array
    rows: int  # of all the problems
    is_absolute: bool  # the noise is known
    has_twins: bool  # among the starts
    accuracy: Accuracy  # of the model
    prior: Prior | None = None  # with a row for each shared unknown


def with_prior(
    sums: Sums, common: Array, basis: Array | None, prior: Prior | None, factor: Array | float = 1.0
) -> Sums:
    """A prior on a shared unknown counts once, and not in each problem. `factor` is on its information alone."""
    if prior is None:
        return sums
    rows, residual = diagonal_matrix(prior.root), (prior.mean - common) * prior.root
    rows = rows if basis is None else times(rows, basis)
    return sums._replace(
        matrix=sums.matrix + factor * factor * times(transpose(rows), rows),
        descent=sums.descent + apply_transposed(rows, residual),
        squares=sums.squares + (factor * prior.root) ** 2,
        cost=sums.cost + dot(residual, residual),
        dof=sums.dof + as_number(count(prior.root > 0), sums.dof),
    )


@dataclass(frozen=True)
class _Eliminated(Orthogonal):
    sums: Evaluate = field(kw_only=True)
    hides = True

    def evaluate(self, objective: Objective, params: Array, problem: Problem, smoothing: Array | None) -> Point:
        smoothing = namespace(params).ones_like(params[0, :]) if smoothing is None else smoothing
        point = point_of(partial(self.sums, params, smoothing), no_point(self, params, "linear"))
        # Terms of this size would round the cost as much as the problems' own tolerance blurs it.
        blur = (_SOLVED_TO / objective.rounding(params).values) ** 2 * objective.misfit(point.cost, problem)
        return point._replace(hidden_size=point.hidden_size + blur)

    def _factor(self, rows: Array, lengths: Array) -> tuple[Array, Array]:
        """A column is judged by the length that it had before the elimination, which is the unit of these rows."""
        return super()._factor(rows, namespace(rows).ones_like(lengths))


class _EliminatedCurve(Curve):
    def __init__(self, accuracy: Accuracy) -> None:
        self.accuracy = accuracy


class Ending(NamedTuple):
    status: Array
    iterations: Array
    basis: Array  # for the sums at the answer
    start: Array


def minimised(of_data: Evaluate, start: Array, bounds: Bounds, setting: JointOptions) -> tuple[Array, Ending]:
    def sums(common: Array, smoothing: Array, basis: Array | None) -> Sums:
        return with_prior(of_data(common, smoothing, basis), common, basis, setting.prior)

    backend, k = backend_of(start), start.shape[0]
    xp, zero = backend.xp, backend.xp.zeros_like(start[0, :])
    objective = Objective(
        _EliminatedCurve(setting.accuracy),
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
    system, start = _Eliminated(surely_free(setting.accuracy.jacobian), sums=sums), within(bounds, start)
    start = _apart_if_better(sums, start, bounds) if setting.has_twins else start
    state = Controller(objective, system, setting.method).minimise(start, xp.astype(zero, xp.int32), zero == 0, run)
    cases = [
        (~state.converged & ~state.stalled, Status.MAX_ITER),
        (_hides_a_slope(system, state, problem, bounds), Status.ILL_CONDITIONED),
        (state.stalled, Status.STALLED),
    ]
    upper = state.point.matrix[:, :k, :]
    basis = basis_for(times(transpose(upper), upper))
    return last_point(state)[0], Ending(first_status(cases, zero), state.iterations, basis, start)


def _inverse(factor: Array, lengths: Array, rcond: float, held: Array) -> PseudoInverse:
    """The rank is judged by the `lengths` that the columns had before the elimination."""
    xp, least = namespace(factor), namespace(factor).full_like(lengths[0, :], rcond)
    factor = xp.where(held, 0.0, factor)
    kept = basic_inverse(factor, least, lengths=lengths)
    rows = times(transpose(kept.q), factor)
    # Beside what is left of its column, rounding would look like a part that the column has in these directions.
    rounding = xp.where(~kept.independent & (xp.abs(rows) <= rcond * lengths), rows, 0.0)
    return pseudo_inverse(rows - backend_of(rows).stop_gradient(rounding), least, held=held)


def _hides_a_slope(system: _Eliminated, state: State, problem: Problem, bounds: Bounds) -> Array:
    """Whether the cost falls, from the answer, along a direction that the steps took for free."""
    (params, cost), point, xp = last_point(state), state.point, namespace(state.params)
    held = bounds.touches(params)
    null_space = _inverse(point.matrix[:, :-1, :], point.norms, system.rcond, held).null_space
    basis = null_space / nonzero_or_one(norms(null_space * point.norms[:, None, :]))
    descent = system.descent(point.matrix, params - state.params)
    direction, end = apply(basis, apply_transposed(basis, descent)), point._replace(cost=cost)

    def cost_at(ahead: Array, *_: object) -> Array:
        return system.sums(ahead, xp.ones_like(cost), None).cost

    is_wanted = state.converged | state.stalled
    return falls_along(cost_at, state._replace(params=params, point=end), descent, direction, is_wanted, problem)


def _apart_if_better(sums: Evaluate, start: Array, bounds: Bounds) -> Array:
    """Two equal rates make their terms one, on a saddle of symmetry. But two lines' centres may well be equal."""
    backend, k = backend_of(start), start.shape[0]
    xp, is_earlier = backend.xp, backend.constant(np.tri(k, k, -1)[..., None], start)
    twins = xp.sum(as_number(start[:, None, :] == start[None, :, :], start) * is_earlier, axis=1)
    apart = within(bounds, start * _APART**twins)
    together, parted = (sums(values, xp.ones_like(start[0, :]), None).cost for values in (start, apart))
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
    """`sums` are those for errors, in the ending's basis."""
    xp, k, eps = namespace(common), common.shape[0], epsilon(common)
    pulls = Pulls(*(sums.pulls[i, :] for i in range(len(Pulls._fields)))) if sums.pulls.shape[0] > 1 else None
    known = xp.ones_like(sums.dof) if setting.is_absolute else None
    sums = with_prior(sums, common, ending.basis, setting.prior, scatter(pulls, sums.cost, sums.dof, known))
    size = sums.y_squares if isinstance(setting.loss, Density) else sums.cost  # see `Problem.size_of`
    back = invert_upper(ending.basis)
    factor = times(square_root(sums.matrix, xp.full_like(sums.cost, eps**LEAST_SINE_POWER)), back)
    lengths = xp.sqrt(backend_of(common).stop_gradient(sums.squares))
    rcond, is_fixed = surely_free(setting.accuracy.jacobian), bounds.lower == bounds.upper
    inverse = _inverse(factor, lengths, rcond, is_fixed)
    most, fewest = (
        count(independent_columns(xp.where(is_fixed, 0.0, factor), xp.full_like(size, own * rcond), lengths))
        for own in _BORDERLINE
    )
    dof = sums.dof - xp.astype(inverse.rank - inverse.constraint_rank, sums.dof.dtype)
    # Problems that hop between minima make the cost ragged, so the steps may fail within rounding of the minimum.
    gain = apply_transposed(inverse.w, xp.where(bounds.touches(common), 0.0, apply_transposed(back, sums.descent)))
    variance = (size + eps * sums.y_squares) / xp.where(dof > 1, dof, 1.0)
    is_there = (ending.status == 0) | (
        (ending.status == int(Status.STALLED)) & (dot(gain, gain) <= _NEGLIGIBLE * variance)
    )
    is_crossed = xp.any(bounds.lower > bounds.upper, axis=0)  # each problem's own bounds may still be in order
    is_far = xp.abs(common - ending.start) * lengths > _FAR * xp.sqrt(sums.y_squares)
    has_run = is_far & xp.any(inverse.null_space != 0, axis=1)
    cases = [
        (is_crossed, Status.INFEASIBLE),
        (~in_safe_range(sums.y_squares + size), Status.ILL_CONDITIONED),
        (xp.any(xp.sum(inverse.w * inverse.w, axis=1) * sums.blur > _MOST_BLUR, axis=0), Status.ILL_CONDITIONED),
        ((most > fewest) | xp.any(has_run, axis=0), Status.ILL_CONDITIONED),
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
