"""The problems of a sparse `lstsq` that have the same weights, solved by one factor."""

from typing import NamedTuple

import numpy as np

from ..._linalg.sparse.faces import Face, Limits, face_of
from ..._linalg.sparse.factor import in_own_units, tight_in_any_units, tight_rows
from ..._linalg.sparse.interior import Interior, by_interior_points
from ..._linalg.sparse.inverse import Inverse, Solution
from ..._linalg.sparse.matrices import EPS, Matrix, lengths, scaled
from ..._result.status import Status
from ..solution import MOST_LOSS
from .reader import System

_FEW_ROUNDS, _MOST_ROUNDS = 8, 60  # of one search among the bounds, each a factorisation
# On columns of length 1. A search with much damping ends soon, and leaves the next one little to change.
_DAMPINGS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
_PLAIN = 1e-6  # a share that no rounding explains
_ULPS = 1e4  # of the terms of the residuals, below which a force is rounding


class Answer(NamedTuple):
    system: System  # for its errors
    params: np.ndarray
    forces: np.ndarray
    status: Status
    rank: int
    known: int = 0  # the directions that constraints and bounds determine
    steps: int = 0


def solve_directly(A: Matrix, rhs: np.ndarray, limits: Limits, rcond: float) -> list[Answer]:
    """`rhs` and the limits have a row for each problem. They all have their equalities in the same places."""
    n, is_equal = A.shape[1], limits.lower[0] == limits.upper[0]
    order = in_own_units(A, limits.C).order()
    held, equalities = np.where(is_equal[:n], limits.lower[:, :n], 0.0).T, limits.C[is_equal[n:]]
    system = _system(A, equalities, is_equal[:n], rcond, order)
    found = system.inverse.solve(rhs.T - A @ held, limits.lower[:, n:].T[is_equal[n:]] - equalities @ held)
    answers = []
    for i, params in enumerate((found.params + held).T):
        own, forces = Limits(limits.C, limits.lower[i], limits.upper[i]), np.zeros(limits.C.shape[0])
        values, forces[is_equal[n:]] = own.values(params), found.forces[:, i]
        if np.all(is_equal | ((values >= own.lower) & (values <= own.upper))):
            answers.append(_answer(system, params, forces, own, rhs[i], found.is_accurate[i]))
        else:
            answers.append(_within(system, rhs[i], own, params, order))
    return answers


def _system(A: Matrix, C: Matrix, held: np.ndarray, rcond: float, order: np.ndarray) -> System:
    return System(A, C, held, rcond).with_inverse(Inverse(A, C, held, rcond, order))


def _answer(
    system: System, params: np.ndarray, forces: np.ndarray, limits: Limits, rhs: np.ndarray, is_accurate: bool
) -> Answer:
    inverse = system.inverse
    status = Status.RANK_DEFICIENT if inverse.nullity else Status.SUCCESS
    status = status if is_accurate and inverse.condition * EPS < MOST_LOSS else Status.ILL_CONDITIONED
    status = Status.ILL_CONDITIONED if _is_astray(system.A, rhs, params, limits) else status
    if not limits.are_met(
        params, inverse.rows.scale, _misfit(system.A, rhs, params)
    ):  # a tight row that disagrees can pull a constraint a little
        status = Status.ILL_CONDITIONED if tight_rows(system.A).any() and not is_accurate else Status.INFEASIBLE
    return Answer(system, params, forces, status, len(params) - inverse.nullity, inverse.known)


def _is_astray(A: Matrix, rhs: np.ndarray, params: np.ndarray, limits: Limits) -> bool:
    """Whether the answer plainly misses a constraint, or is vaster than the data and the limits ask for. Where an
    unknown has had a poor unit, either passes for rounding."""
    (C, lower, upper), n, own = limits, len(params), lengths(A)
    if not C.shape[0] or not own.any():
        return False
    values, size = C @ params, float(np.linalg.norm(rhs))
    slack = _PLAIN * lengths(C, of_rows=True) * (np.max(np.abs(params)) + size / own.max())
    reaches = np.r_[1 / own, lengths(scaled(C, columns=np.where(own > 0, 1 / own, 0.0)), of_rows=True)]
    asked = np.abs(np.clip(0, lower, upper)) / np.where(reaches > 0, reaches, np.inf)
    is_vast = _PLAIN * np.linalg.norm(A @ params) > size + np.linalg.norm(asked) > 0 and own.all()
    return bool(is_vast or np.any((values < lower[n:] - slack) | (values > upper[n:] + slack)))


def _misfit(A: Matrix, rhs: np.ndarray, params: np.ndarray) -> float:
    return float(np.linalg.norm((rhs - A @ params)[~tight_rows(A)]))


def _searched(A: Matrix, rhs: np.ndarray, limits: Limits, is_tight: np.ndarray, order: np.ndarray) -> Face | Interior:
    """From zero. Block pivoting is exact, and quick if the columns are unlike, or from a face that is nearly right."""
    n, rows = A.shape[1], in_own_units(A, limits.C, is_tight)

    def pivoted(damping: float, rounds: int, near: Face | Interior | None) -> Face:
        return face_of(A, rhs, limits, damping * rows.scale**2, order, rounds, near and near.sides)

    if (face := pivoted(_DAMPINGS[-1], _FEW_ROUNDS, None)).is_minimum:
        return face
    if np.all(limits.lower[n:] == limits.upper[n:]):
        inside = by_interior_points(rows, rhs, limits, order)
        return face if (face := pivoted(_DAMPINGS[-1], _FEW_ROUNDS, inside)).is_minimum else inside
    for damping in _DAMPINGS:
        face = pivoted(damping, _MOST_ROUNDS, None if damping == _DAMPINGS[0] else face)
    return face


def _on_face(
    free: System, rhs: np.ndarray, limits: Limits, sides: np.ndarray, near: np.ndarray, order: np.ndarray
) -> tuple[System, np.ndarray, Solution]:
    """The face's system, the point `near` on its bounds, and the undamped step from there."""
    n, is_held, targets = len(near), sides != 0, np.where(sides < 0, limits.lower, limits.upper)
    point, resting = np.where(is_held[:n], targets[:n], near), limits.C[is_held[n:]]
    system, misses = (
        _system(free.A, resting, is_held[:n], free.rcond, order),
        targets[n:][is_held[n:]] - resting @ point,
    )
    return system, point, system.inverse.solve((rhs - free.A @ point)[:, None], misses[:, None])


def _within(free: System, rhs: np.ndarray, limits: Limits, start: np.ndarray, order: np.ndarray) -> Answer:
    """The errors are the free problem's if that determines the unknowns, and otherwise those of the face."""
    A, n, is_tight = free.A, len(start), tight_in_any_units(free.A)
    scale = in_own_units(A, free.C, is_tight).scale
    # The free solution of a blur is vast, and a search from there would lose the answer's digits.
    starts = (np.clip(start * share, limits.lower[:n], limits.upper[:n]) for share in (not free.inverse.nullity, 0))
    start = min(starts, key=lambda point: _misfit(A, rhs, point))
    face = _searched(A, rhs - A @ start, limits.about(start), is_tight, order)
    sides, searched = face.sides.copy(), start + face.step
    for _ in range(_FEW_ROUNDS):
        is_held = sides != 0
        system, searched, found = _on_face(free, rhs, limits, sides, searched, order)
        exact, forces = searched + found.params[:, 0], np.zeros(limits.C.shape[0])
        params, forces[is_held[n:]] = np.clip(exact, limits.lower[:n], limits.upper[:n]), found.forces[:, 0]
        noise = _ULPS * EPS * (np.max(np.abs(rhs[~is_tight]), initial=0) + np.max(np.abs(params) * scale))
        if not (is_beyond := np.abs(exact - params) * scale > noise).any():
            break
        # The search may have missed a weak direction. It is followed to its first bound, as Lawson and Hanson do.
        shares = np.where(is_beyond, (params - searched) / np.where(is_beyond, exact - searched, 1.0), np.inf)
        first = np.argmin(shares)
        nearer = searched + max(shares[first], 0.0) * (exact - searched)
        if not limits.are_met(nearer, scale, _misfit(A, rhs, nearer)):
            break
        searched, sides[first] = nearer, np.sign(exact[first] - params[first])
    misfit = _misfit(A, rhs, searched)
    is_exact = np.max(np.abs(exact - params) * scale) <= noise and limits.are_met(params, scale, misfit)
    params = params if is_exact else np.clip(searched, limits.lower[:n], limits.upper[:n])
    if not free.inverse.nullity:
        system = free
    else:
        # The search's own forces include its damping's, which grow with the way that it came.
        residual, damping = rhs - A @ params, _DAMPINGS[-1] * scale**2
        pressed = np.abs(face_of(A, residual, limits.about(params), damping, order, 1, sides).forces)
        holds = pressed > noise + _DAMPINGS[-1] ** 0.5 * np.max(np.abs(residual), initial=0)
        holds |= limits.lower == limits.upper
        system = _system(A, limits.C[holds[n:]], holds[:n], free.rcond, order) if np.any(holds != is_held) else system
    answer = _answer(system, params, forces, limits, rhs, found.is_accurate[0] and is_exact)
    if not limits.are_met(searched, scale, misfit) and not limits.are_met(params, scale, misfit):
        answer = answer._replace(status=Status.INFEASIBLE)
    return answer if face.is_minimum else answer._replace(status=Status.MAX_ITER)
