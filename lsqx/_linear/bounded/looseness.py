"""Which limits hold nothing at an answer, and how far a move from it may go."""

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import Constraints
from ..._linalg.pseudo_inverse import PseudoInverse, column_scales, constraint_rcond
from ..._linalg.qr import triangular_factor
from ..._linalg.stacks import (
    apply,
    as_number,
    diagonal_matrix,
    identity,
    join,
    nonzero_or_one,
    norms,
    times,
    transpose,
)
from ..._lm.problem import Problem
from .region import inverse_if_determined


def is_determined(design: Array, lengths: Array, limits: Constraints | None, fixed: Array, rcond: Array) -> Array:
    """By the data and the equalities alone."""
    xp, stop = namespace(design), backend_of(design).stop_gradient
    equalities = limits and limits.equalities(limits.d == limits.top, limits.d).C
    scale = column_scales(lengths, equalities)
    blocks = [xp.where(fixed, 0.0, design / scale), diagonal_matrix(as_number(fixed, design))]
    if equalities is not None:
        equalities = xp.where(fixed, 0.0, equalities / scale)
        blocks.append(equalities / nonzero_or_one(norms(transpose(equalities)))[:, None, :])
    return inverse_if_determined(triangular_factor(stop(join(blocks))), rcond)[1]


def loose_moves(design: Array, face: PseudoInverse, on_face: Constraints | None, rcond: Array) -> tuple[Array, Array]:
    """For each unknown and then each constraint, the move in which it leaves its limit while the free unknowns make up
    for it; and whether that costs nothing. Such a limit holds nothing."""
    moves = identity(design.shape[1], design) / face.scale[:, None, :]
    if on_face is not None:
        moves = join([moves - times(face.lift, times(on_face.C, moves)), face.lift], axis=1)
    moves = moves - times(face.w, times(transpose(face.q), times(design, moves)))
    sizes = norms(moves * face.scale[:, None, :])
    is_loose = norms(times(design, moves)) <= rcond * sizes
    if on_face is None:
        return moves, is_loose
    # At a corner where more limits meet than there are unknowns, a move may break another.
    normals, k = on_face.C / nonzero_or_one(norms(transpose(on_face.C / face.scale)))[:, None, :], on_face.C.shape[0]
    own = join([namespace(design).zeros_like(normals), identity(k, design)], axis=1)
    keeps_others = norms(times(normals, moves) * (1 - own)) <= constraint_rcond(face.scale) * sizes
    return moves, is_loose & (sizes > 0) & keeps_others


def room_for(params: Array, problem: Problem, scale: Array, rcond: Array, moves: Array) -> Array:
    """How far each of these (n, p, B), of length 1 in units of `scale`, may go before it clearly meets a limit."""
    xp, bounds, limits = namespace(params), problem.bounds, problem.constraints
    assert bounds is not None and limits is not None
    rates, values = join([moves, times(limits.C, moves)]), join([params, apply(limits.C, params)])
    below, above = values - join([bounds.lower, limits.d]), join([bounds.upper, limits.top]) - values
    gaps = xp.where(rates > 0, above[:, None, :], below[:, None, :])
    is_clear = xp.abs(rates) > rcond**0.5 * join([1 / scale, norms(transpose(limits.C / scale))])[:, None, :]
    return xp.min(xp.where(is_clear, xp.where(gaps > 0, gaps, 0.0) / nonzero_or_one(xp.abs(rates)), xp.inf), axis=0)
