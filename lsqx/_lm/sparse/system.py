"""The step's linear solve by a sparse factor. Arrays have a batch of 1, and a point's matrix is a box for its rows."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._backend import Array
from ..._inputs.constraints import Bounds
from ..._linalg.sparse.faces import Face, Limits, by_earlier_factor, face_of
from ..._linalg.sparse.factor import in_own_units
from ..._linalg.sparse.inverse import LEAST_RCOND, Inverse
from ..._linalg.sparse.matrices import Matrix, inner, lengths, pattern_of, scaled
from ..._model.sparse.curves import SparseCurve
from ..iteration.step import Step
from ..iteration.systems import Normal, Point, Subproblem, System
from ..losses import terms
from ..objective import Objective
from ..problem import Problem

# Of one step's search among the limits. Only after one that was cut short are there enough to break a cycle.
_FEW_ROUNDS, _MOST_ROUNDS = 12, 60
_FREE, _LEAST_FREE = 30, 1e-10  # times the Jacobian's error, and at least: the sine of a free direction
_HELD_BACK = 0.01  # of the squared change that a step makes, which the damping may be without mattering


class Rows(NamedTuple):
    """Weighted."""

    jacobian: Matrix
    residual: np.ndarray


def rows_in(matrix: Array) -> Rows | None:
    return matrix[0]


def _boxed(rows: Rows | None) -> Array:
    box = np.empty(1, object)
    box[0] = rows
    return box


class Memory:
    """What one step's factor leaves for the next. The order is found again only if the Jacobian has gained an entry."""

    face: Face | None = None
    sides: np.ndarray | None = None
    was_cut_short = False
    inverse: tuple[Matrix, np.ndarray, Inverse] | None = None  # with its Jacobian and the limits that hold

    def __init__(self) -> None:
        self._pattern: Matrix | None = None

    def order(self, jacobian: Matrix, C: Matrix) -> np.ndarray:
        known = self._pattern
        whole = pattern_of(jacobian) if known is None else known + pattern_of(jacobian)
        if known is None or whole.nnz > known.nnz:
            self._pattern, self._order = whole, in_own_units(whole, C).order()
        return self._order


@dataclass(frozen=True, eq=False)
class Sparse(Normal):
    limits: Limits  # the bounds, with equal ones for what is fixed, and any linear constraints
    memory: Memory
    curve: SparseCurve
    follows_weak: bool = False  # directions, even where the Jacobian's error could have made them
    hides = True

    @property
    def rcond(self) -> float:
        return LEAST_RCOND if self.follows_weak else max(_FREE * self.curve.accuracy.jacobian, _LEAST_FREE)

    def is_only_weak(self, inverse: Inverse) -> bool:
        """Whether a direction that it drops has more effect than the Jacobian's error can explain."""
        return inverse.free_sine > max(self.curve.accuracy.jacobian, _LEAST_FREE)

    def blank(self, zeros: Array) -> Array:
        return _boxed(None)

    def evaluate(self, objective: Objective, params: Array, problem: Problem, smoothing: Array | None) -> Point:
        curve, n = self.curve, len(params)
        values = curve.values(params, {})
        parts = terms(objective.loss, objective.real_rows(values, problem), problem, smoothing)
        if not np.isfinite(cost := parts.cost()):
            return Point(cost, _boxed(None), np.zeros_like(params), hidden_size=np.zeros(1))
        roots = None if parts.root is None else np.broadcast_to(parts.root, values.shape)[:, 0]
        jacobian = scaled(
            curve.jacobian(params[:, 0], values[:, 0]), roots, 1.0 * (self.limits.lower < self.limits.upper)[:n]
        )
        hidden = np.zeros(1) if curve.hidden is None else curve.hidden * (1.0 if roots is None else roots)
        rows = _boxed(Rows(jacobian, parts.residual[:, 0]))
        return Point(cost, rows, lengths(jacobian)[:, None], hidden_size=np.sum(hidden**2, keepdims=True))

    def squared_change(self, matrix: Array, step: Array) -> Array:
        rows = rows_in(matrix)
        return np.zeros(1) if rows is None else np.sum((rows.jacobian @ step) ** 2, axis=0)

    def descent(self, matrix: Array, step: Array | None = None) -> Array:
        if (rows := rows_in(matrix)) is None:
            return np.zeros((self.limits.C.shape[1], 1))
        return rows.jacobian.T @ (rows.residual[:, None] - (0.0 if step is None else rows.jacobian @ step))

    def predicted_reduction(self, matrix: Array, step: Array) -> Array:
        return 2 * np.sum(step * self.descent(matrix), axis=0) - self.squared_change(matrix, step)

    def face(self, rows: Rows, params: np.ndarray, damping: np.ndarray) -> Face:
        """The search goes on from where the last one ended."""
        memory, limits = self.memory, self.limits.about(params)
        order, rounds = memory.order(rows.jacobian, limits.C), _MOST_ROUNDS if memory.was_cut_short else _FEW_ROUNDS
        search = partial(face_of, rows.jacobian, rows.residual, limits, damping, order)
        # A mesh that starts on its bounds comes free by one layer in each round, though none may hold in the end.
        free = search(1, -1 * (limits.lower == limits.upper)) if memory.was_cut_short else None
        face = free if free is not None and free.is_minimum else search(rounds, memory.sides)
        memory.sides, memory.was_cut_short = face.sides, not face.is_minimum
        return face

    def inverse(self, jacobian: Matrix, resting: np.ndarray) -> Inverse:
        """With these limits as equalities. The verdict often needs the very one that the last step did."""
        memory, C, n = self.memory, self.limits.C, jacobian.shape[1]
        known, memory.inverse = memory.inverse, None
        if not (known and known[0] is jacobian and np.array_equal(known[1], resting) and known[2].rcond == self.rcond):
            known = None  # so that its factor is freed first
            known = (
                jacobian,
                resting,
                Inverse(jacobian, C[resting[n:]], resting[:n], self.rcond, memory.order(jacobian, C)),
            )
        memory.inverse = known
        return known[2]

    def _undamped(self, rows: Rows, limits: Limits, face: Face) -> Face:
        """Normal equations bear no less damping, so directions that are weaker still take the pseudo-inverse."""
        (jacobian, residual), n, resting = rows, len(face.step), face.sides != 0
        inverse = self.inverse(jacobian, resting)
        left, none = residual - jacobian @ face.step, np.zeros((np.count_nonzero(resting[n:]), 1))
        step = face.step[:, None] + inverse.solve(left[:, None], none, is_least=False).params
        # With so little damping, rounding carries a step far along a free direction, and that may be curved.
        step = inverse.without_null_part(step)[:, 0]
        is_inside = resting | ((limits.values(step) >= limits.lower) & (limits.values(step) <= limits.upper))
        return face._replace(step=step) if is_inside.all() else face

    def _scale(self, rows: Rows, scale: np.ndarray) -> np.ndarray:
        """An unknown that no residual sees takes its unit from the constraints."""
        if not self.limits.C.shape[0] or (is_seen := lengths(rows.jacobian) > 0).all():
            return scale
        return np.where(is_seen, scale, in_own_units(rows.jacobian, self.limits.C).scale)

    def bounded_step(self, _: System, subproblem: Subproblem, params: Array, __: Bounds | None) -> Step:
        if (rows := rows_in(subproblem.matrix)) is None:
            return Step(np.full_like(params, np.nan), np.ones(1), None, False, None)
        scale, self.memory.inverse = self._scale(rows, subproblem.scale[:, 0]), None
        squares = scale**2
        damping, earlier = subproblem.damping * squares, self.memory.face
        face = earlier and by_earlier_factor(*rows, self.limits.about(params[:, 0]), damping, earlier)
        if face is None:
            earlier = self.memory.face = None  # so that two factors are never held at once
            face = self.face(rows, params[:, 0], damping)
            self.memory.face = face if face.is_minimum else None
        misfit, limits = inner(rows.residual, rows.residual) ** 0.5, self.limits.about(params[:, 0])
        is_held_back = inner(damping, face.step**2) > _HELD_BACK * np.sum((rows.jacobian @ face.step) ** 2)
        if is_held_back and face.is_minimum and subproblem.damping <= self.least_damping(params):
            face = self._undamped(rows, limits, face)
        # A search that was cut short may end outside the constraints, and such a trial is not to be taken.
        is_allowed = face.is_minimum or self.limits.are_met(params[:, 0] + face.step, scale, misfit)
        pivot = np.minimum(np.min(face.factor.pivots * face.factor.rows.scale**2 / squares, keepdims=True), 1)
        return Step(np.where(is_allowed, face.step, np.nan)[:, None], pivot, None, face.is_minimum, None)
