"""The verdict on a joint fit's shared unknowns, their errors, and what those add to each problem's.

Arrays have a batch of 1, except in `Completion`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._backend import Array, Tile, backend_of, named, namespace
from ..._inputs.constraints import Bounds
from ..._linalg.cholesky import invert_upper
from ..._linalg.normal import in_safe_range
from ..._linalg.pivoting import independent_columns, square_root
from ..._linalg.pseudo_inverse import orthonormalised
from ..._linalg.stacks import (
    apply_transposed,
    as_number,
    count,
    dot,
    epsilon,
    norms,
    outer,
    spread,
    times,
    transpose,
)
from ..._result.outputs import factored
from ..._result.status import Status, first_status, has_no_answer, is_minimum
from ..careful.edges import as_start, just_inside
from ..known.densities import Density
from ..rank import surely_free
from ..scatter import Pulls, scatter
from .basis import LEAST_SINE_POWER
from .elimination import Sums
from .shared import BORDERLINE, Ending, JointOptions, inverse_of, with_prior

JOINT = "joint "  # before the keys of a `JointSolution` in a tile
_MOST_BLUR = 0.01  # of a variance
_NEGLIGIBLE = 1e-4  # of the noise's variance: the gain from moving a hundredth of a standard error
_FAR = 1e3  # times the data: a term that has changed by more, along a free direction, was not free on the way


class JointSolution(NamedTuple):
    """All that the problems need to know of each other."""

    common: Array
    inside: Array  # where the columns that are lost on a cusp were read
    is_lost: Array
    root: Array  # times its transpose, the inverse of the shared system
    null_space: Array
    rank: Array
    at_bound: Array
    scatter: Array
    status: Array
    iterations: Array
    running_away: Array


def beside_cusps(common: Array, bounds: Bounds, ending: Ending, setting: JointOptions) -> Array:
    """Where to read a shared unknown's column, should that be lost. One with a prior never is."""
    is_wanted = bounds.lower < bounds.upper
    is_wanted = is_wanted if setting.prior is None else is_wanted & (setting.prior.root == 0)
    start = namespace(common).where(ending.start == 0, as_start(ending.nudged), ending.start)
    return backend_of(common).stop_gradient(just_inside(common, is_wanted, start, bounds)[0])


def solution(common: Array, sums: Sums, bounds: Bounds, ending: Ending, setting: JointOptions) -> JointSolution:
    """`sums` are those for errors, in the ending's basis."""
    xp, k, eps = namespace(common), common.shape[0], epsilon(common)
    pulls = Pulls(*(sums.pulls[i, :] for i in range(len(Pulls._fields)))) if sums.pulls.shape[0] > 1 else None
    known = xp.ones_like(sums.dof) if setting.is_absolute else None
    sums = with_prior(sums, common, ending.basis, setting.prior, scatter(pulls, sums.cost, sums.dof, known))
    size = sums.y_squares if isinstance(setting.loss, Density) else sums.cost  # see `Problem.size_of`
    back = invert_upper(ending.basis)
    whole = times(square_root(sums.matrix, xp.full_like(sums.cost, eps**LEAST_SINE_POWER)), back)
    lengths, inside_lengths = (
        xp.sqrt(backend_of(common).stop_gradient(squares)) for squares in (sums.squares, sums.inside_squares)
    )
    is_lost = (lengths == 0) & (inside_lengths > 0)
    factor = xp.where(is_lost, 0.0, whole)
    rcond, is_fixed = surely_free(setting.accuracy.jacobian), bounds.lower == bounds.upper
    inverse = inverse_of(factor, lengths, rcond, is_fixed)
    # A lost one that only repeats the others leaves their errors as they were.
    beside = inverse_of(whole, inside_lengths, rcond, is_fixed)
    root = xp.where(beside.rank == inverse.rank + count(is_lost), beside.w, inverse.w)
    most, fewest = (
        count(independent_columns(xp.where(is_fixed, 0.0, factor), xp.full_like(size, own * rcond), lengths))
        for own in BORDERLINE
    )
    dof = sums.dof - xp.astype(inverse.rank - inverse.constraint_rank, sums.dof.dtype)
    # Problems that hop between minima make the cost ragged, so the steps may fail within rounding of the minimum.
    gain = apply_transposed(inverse.w, xp.where(bounds.touches(common), 0.0, apply_transposed(back, sums.descent)))
    variance = (size + eps * sums.y_squares) / xp.where(dof > 1, dof, 1.0)
    is_there = (ending.status == 0) | (
        (ending.status == int(Status.STALLED)) & (dot(gain, gain) <= _NEGLIGIBLE * variance)
    )
    # After probes far away, the problems' last fits may have found other minima than those that the steps saw.
    has_slipped = sums.cost - ending.cost > size / 2 + eps * (sums.y_squares + sums.own_terms * eps**0.5)
    is_crossed = xp.any(bounds.lower > bounds.upper, axis=0)  # each problem's own bounds may still be in order
    is_far = xp.abs(common - ending.start) * lengths > _FAR * xp.sqrt(sums.y_squares)
    has_run = is_far & xp.any(inverse.null_space != 0, axis=1)
    runs_away = xp.any(ending.running_away, axis=0)
    cases = [
        (is_crossed, Status.INFEASIBLE),
        (runs_away | has_slipped, Status.STALLED),
        (~in_safe_range(sums.y_squares + size), Status.ILL_CONDITIONED),
        (xp.any(xp.sum(inverse.w * inverse.w, axis=1) * sums.blur > _MOST_BLUR, axis=0), Status.ILL_CONDITIONED),
        ((most > fewest) | xp.any(has_run, axis=0), Status.ILL_CONDITIONED),
        (inverse.rank < k, Status.RANK_DEFICIENT),
    ]
    return JointSolution(
        common,
        beside_cusps(common, bounds, ending, setting),
        is_lost,
        root,
        inverse.null_space,
        inverse.rank,
        bounds.touches(common),
        scatter(pulls, sums.cost, dof, known),
        xp.where(is_there | is_crossed | runs_away, first_status(cases, sums.cost), xp.astype(ending.status, xp.int8)),
        ending.iterations,
        ending.running_away,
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
        follows = xp.where(joint.is_lost[None, ...], picks, follows)  # it moves alone, having no effect
        cov = tile["cov"] * outer(tile["cov_units"], tile["cov_units"]) + times(added, transpose(added))
        status = xp.where(is_minimum(own) & (joint.status > own), joint.status, own)
        outputs = factored(cov) | {
            "status": status,
            "scatter": spread(joint.scatter, own.shape[0]),
            "iterations": spread(joint.iterations, own.shape[0]),
            "rank": xp.where(blank, tile["rank"], tile["rank"] - (k - joint.rank)),
            "params": tile["params"],
        }
        for key, flags in {"at_bound": joint.at_bound, "running_away": joint.running_away}.items():
            if key in tile:
                outputs[key] = tile[key] | (times(picks, as_number(flags, cov)[:, None, :])[:, 0, :] > 0)
        if backend.compiles or not backend.surely_all(joint.rank == k):
            outputs["null_space"] = _joined(tile, backend.stop_gradient(follows), joint.null_space, blank)
        return outputs


def _joined(tile: Tile, follows: Array, shared: Array, blank: Array) -> Array:
    """A problem's own null vectors, and then the shared ones with all that follows them."""
    backend, (n, k) = backend_of(follows), follows.shape[:2]
    xp, moves = backend.xp, times(follows, shared)
    # What follows by rounding alone, beside its terms or in units of its own error, does not follow.
    moves = xp.where(xp.abs(moves) <= epsilon(moves) ** 0.5 * times(xp.abs(follows), xp.abs(shared)), 0.0, moves)
    effects = xp.abs(moves) / xp.where(tile["cov_units"] > 0, tile["cov_units"], xp.inf)[:, None, :]
    is_own = (tile["cov_units"] > 0)[:, None, :]
    moves = xp.where(is_own & (effects <= epsilon(moves) ** 0.5 * norms(effects)), 0.0, moves)
    place = backend.arange(n, follows)[None, :, None] - backend.arange(k, follows)[:, None, None]
    vectors = times(moves, as_number(place == n - tile["rank"], moves))
    vectors = vectors + tile["null_space"] if "null_space" in tile else vectors
    return xp.where(blank, 0.0, orthonormalised(vectors)[0])
