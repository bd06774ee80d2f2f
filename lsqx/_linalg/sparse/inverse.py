"""The pseudo-inverse of a sparse problem, of any rank.

Normal equations cannot tell a weak direction from a free one. So one unknown is *pinned* for each such direction, until
the rest are well conditioned. The rows themselves then say what it costs to move each pin, with all the rest following.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._backend import Foreign
from .factor import COMPLIANCE, RIDGE, Factor, in_own_units, tight_in_any_units
from .matrices import EPS, Matrix, lengths, pattern_of, scaled, scipy, with_entries
from .selected import selected_inverse

LEAST_RCOND = 1e-13  # the sine that rounding leaves in a free direction, after refinement
_WEAK = 1e-5  # a sine, at which normal equations leave the variances six digits
_LOST_PIVOT = 1e3 * RIDGE  # its direction is weak, and moves that unknown by a good share
_FIRST_PROBES, _MOST_ROUNDS = 8, 12  # a free network in space has seven such directions. Each round may double them
_MOST_ENTRIES = 3e7  # of the dense vectors that are held at once
_MANY = 0.05  # of the unknowns. The rounds that would follow cost as much as one dense SVD
_MOST_REFINEMENTS = 10
_ULPS = 100
_CLEAR = 100  # the factor between a variance and what the factor's compliance may have made of it
_MOST_CANCELLED = 1e-9  # the least share of its terms that a variance may be, if it is to keep four digits


class Solution(NamedTuple):
    params: np.ndarray
    forces: np.ndarray
    is_accurate: np.ndarray


class Inverse:
    """Vectors are in the caller's units, with a column for each problem. `rcond` is the sine of a free direction.
    An unknown that is `lost` counts as free, though its column adds to the others' errors."""

    def __init__(
        self,
        A: Matrix,
        C: Matrix,
        held: np.ndarray,
        rcond: float,
        order: np.ndarray | None = None,
        lost: np.ndarray | bool = False,
    ) -> None:
        self.held, self.rcond, self.rows = held, rcond, in_own_units(A, C)
        order = self.rows.order() if order is None else order
        self._unseen = ~held & (lengths(self.rows.moderate) == 0)
        self._factor, self.is_sure = self._pinned(order)
        if len(self._pins) and (is_tight := tight_in_any_units(A)).any():
            self.rows = in_own_units(A, C, is_tight)
            self._factor, self.is_sure = self._pinned(order)
        n, k = len(held), len(self._pins)
        # The weak directions that are determined, and their images, which are orthonormal.
        self._root, self._images = np.zeros((n, 0)), np.zeros((self.rows.moderate.shape[0], 0))
        self._null: np.ndarray | None = None  # the free ones, unless each pin stands for one
        self.free_sine = 0.0  # the largest sine of a direction that counts as free
        if k and not (k > _FIRST_PROBES and self._are_all_free()):
            self._tell_apart()
        self.lost, self._unseen = lost, self._unseen | lost
        self.nullity = (k if self._null is None else self._null.shape[1]) + int(np.count_nonzero(self._unseen))
        self._order, factor = order, self._factor
        may_be_tight = (
            np.any(factor.repeats & factor.is_exact) and not factor.is_exact.all()
        )  # what a constraint repeats
        self.known = (
            int(np.count_nonzero(held)) + (self._softened(~factor.is_exact) if may_be_tight else factor).constraint_rank
        )
        self.condition = max(self._condition, np.max(np.linalg.norm(self._root, axis=0), initial=0))

    def _pinned(self, order: np.ndarray) -> tuple[Factor, bool]:
        held, count, rows = self.held | self._unseen, _FIRST_PROBES, self.rows.sparse_rows
        self._condition = np.inf
        for _ in range(_MOST_ROUNDS):
            factor = Factor(self.rows, order, held)
            self._pins = np.flatnonzero(held & ~self.held & ~self._unseen)
            if not len(pins := np.flatnonzero(factor.pivots < _LOST_PIVOT)):
                sines, weak = _weakest(factor, rows, count, max(_WEAK, 2 * self.rcond))
                if not weak.size:
                    self._condition = 1 / np.min(sines, initial=1)
                    return factor, True
                pins = scipy("linalg").qr(weak.T, mode="r", pivoting=True)[1][: weak.shape[1]]
                if len(pins) == count and self._is_better_dense(count):
                    self._pins, self._condition = np.flatnonzero(~self.held & ~self._unseen), 1 / _WEAK
                    return Factor(self.rows, order, np.ones_like(held)), True
                count = min(2 * count, max(int(_MOST_ENTRIES // max(rows.shape)), 1)) if len(pins) == count else count
            held = held | np.isin(np.arange(len(held)), pins)
        return factor, False

    def _is_better_dense(self, weak: int) -> bool:
        """Where a search still finds so many weak directions, as in a blur, it is quicker to pin every unknown."""
        n, rows = len(self.held), self.rows
        is_affordable = n * max(rows.A.shape) <= _MOST_ENTRIES and not rows.border.shape[0]
        return is_affordable and weak > _FIRST_PROBES and weak >= _MANY * n

    def _softened(self, rows: np.ndarray) -> Factor:
        return Factor(self.rows, self._order, self._factor.held, softened=rows)

    def _moves(self, amounts: np.ndarray) -> np.ndarray:
        """Of the scaled unknowns, when the pins move by these and the others follow."""
        start = np.zeros((len(self.held), amounts.shape[1]))
        start[self._pins] = amounts
        return self._refined(start, 0.0, 0.0, 0.0).params

    def _pulls(self, gradient: np.ndarray) -> np.ndarray:
        """On the pins, when the others follow: the transpose of `_moves`."""
        rows = self.rows
        step, forces = self._factor.step(np.zeros((rows.A.shape[0], 1)), np.zeros((rows.C.shape[0], 1)), gradient)
        return (gradient + rows.unbalanced(-rows.A @ step, forces))[self._pins]

    def _are_all_free(self) -> bool:
        moves = self._moves(_random(len(self._pins), 2))
        images, sizes = (np.linalg.norm(vectors, axis=0) for vectors in (self.rows.moderate @ moves, moves))
        self.free_sine = float(np.max(images / sizes))
        return self.free_sine <= self.rcond

    def _tell_apart(self) -> None:
        k = len(self._pins)
        if k * max(self.rows.moderate.shape) > _MOST_ENTRIES:
            self.is_sure = False
            return
        if self._factor.held.all():
            basis = np.eye(len(self.held))[:, self._pins]
        else:
            basis = np.linalg.qr(self._moves(np.eye(k)))[0] * ~(self.held | self._unseen)[:, None]
            basis = self._refined(basis, 0.0, 0.0, 0.0).params  # the moves are alike, so that magnified their rounding
        images, sines, turn = _svd(self.rows.moderate @ basis)
        is_free, basis = sines <= self.rcond, basis @ turn.T
        self.free_sine = float(np.max(sines[is_free], initial=0))
        self._root, self._images, self._null = (
            basis[:, ~is_free] / sines[~is_free],
            images[:, ~is_free],
            basis[:, is_free],
        )

    def _refined(self, start: np.ndarray, rhs: Foreign, targets: Foreign, gradient: Foreign) -> Solution:
        """Each round solves for what the last one left, which the rows themselves give."""
        rows, params, before = self.rows, start, np.inf
        for _ in range(_MOST_REFINEMENTS):
            residual, misses = rhs - rows.A @ params, targets - rows.C @ params
            step, forces = self._factor.step(residual, misses, gradient)
            left = rows.moderated(residual, misses) - rows.moderate @ step
            if self._root.size:
                step = step + self._root @ (self._images.T @ left + self._root.T @ (gradient + 0 * step))
            params, size = params + step, np.linalg.norm(rows.moderate @ step, axis=0)
            rounding = EPS * np.linalg.norm(params, axis=0)
            if not np.any((size > rounding) & (size < before / 2)):
                break
            before = size
        misfit, chosen = np.linalg.norm(left, axis=0), self._factor.is_too_tight
        # Rows beyond the factor's reach all count alike, which matters only if they disagree.
        strain = COMPLIANCE * np.abs(forces[chosen]) - _WEAK**0.5 * misfit / rows.sizes[chosen, None]
        excess = np.maximum(size - _WEAK * misfit, np.max(strain, axis=0, initial=0))
        return Solution(params, rows.of_constraints(forces), excess <= _ULPS * rounding)

    def solve(self, rhs: np.ndarray, targets: np.ndarray, is_least: bool = True) -> Solution:
        """A least-squares solution, with zero for what is held. If it `is_least`, it is the one of least norm."""
        scale = self.rows.scale[:, None]
        unit = np.max(np.abs(self.rows.moderated(rhs, targets)), axis=0, initial=0)
        unit = np.where(unit > 0, unit, 1)
        found = self._refined(np.zeros((len(scale), rhs.shape[1])), rhs / unit, targets / unit, 0.0)
        if is_least and self.nullity > np.count_nonzero(self._unseen):
            least = self.without_null_part(found.params / scale) * scale
            found = self._refined(least, rhs / unit, targets / unit, 0.0)
        return Solution(found.params / scale * unit, found.forces * unit, found.is_accurate & self.is_sure)

    def without_null_part(self, vectors: np.ndarray) -> np.ndarray:
        """Where the free directions are too many to hold, it is a least-squares problem in the pins' moves."""
        if self._null is not None or len(self._pins) * max(self.rows.A.shape) <= _MOST_ENTRIES / 10:
            basis = self.null_space(with_unseen=False)
            return vectors - basis @ (basis.T @ vectors)
        scale, pins = self.rows.scale[:, None], self._pins

        def moved(amounts: np.ndarray) -> np.ndarray:
            return (self._moves(amounts[:, None] * scale[pins]) / scale)[:, 0]

        def pulled(vector: np.ndarray) -> np.ndarray:
            return (self._pulls(vector[:, None] / scale) * scale[pins])[:, 0]

        solvers = scipy("sparse.linalg")
        operator = solvers.LinearOperator((len(scale), len(pins)), moved, pulled, dtype=float)
        amounts = (solvers.lsmr(operator, vector, atol=_WEAK**2, btol=_WEAK**2)[0] for vector in vectors.T)
        return vectors - np.stack([moved(own) for own in amounts], axis=1)

    def free_descent(self, descent: np.ndarray) -> np.ndarray:
        """A direction in the null space that goes down this slope. In the caller's units, rounding would lose it."""
        scale = self.rows.scale[:, None]
        if self._null is not None:
            return self._null @ (self._null.T @ (descent / scale)) / scale
        return self._moves(self._pulls(descent / scale)) / scale

    def null_space(self, with_unseen: bool = True) -> np.ndarray:
        """An orthonormal basis, in columns."""
        vectors = self._moves(np.eye(len(self._pins))) if self._null is None else self._null
        vectors = vectors * np.any(self.probes != 0, axis=1)[:, None] / self.rows.scale[:, None]
        basis = np.linalg.qr(vectors / np.max(np.abs(vectors), axis=0, initial=0))[0] * np.any(vectors, axis=1)[:, None]
        return np.hstack([basis, np.arange(len(basis))[:, None] == np.flatnonzero(self._unseen & with_unseen)])

    @cached_property
    def _free_moves(self) -> np.ndarray:
        vectors = (
            self._moves(_random(len(self._pins), 2))
            if self._null is None
            else self._null @ _random(self._null.shape[1], 2)
        )
        # A move that the freedom would survive without is rounding.
        noise = min(self.rcond * self._condition, _WEAK) * np.max(np.abs(vectors), axis=0)
        return np.where(np.any(np.abs(vectors) > noise, axis=1)[:, None], vectors, 0.0)

    @property
    def trades(self) -> np.ndarray:
        """The unknowns whose columns the others can make up."""
        return np.any(self._free_moves != 0, axis=1)

    @cached_property
    def probes(self) -> np.ndarray:
        """Two random free directions. What they leave at zero is determined."""
        return np.where(self._unseen[:, None], _random(len(self.held), 2), self._free_moves) / self.rows.scale[:, None]

    def times(self, gradients: np.ndarray) -> np.ndarray:
        """A covariance times these. It is the right one for any quantity that is determined."""
        scale = self.rows.scale[:, None]
        return self._refined(np.zeros_like(gradients), 0.0, 0.0, gradients / scale).params / scale

    @cached_property
    def _selected(self) -> tuple[Matrix, np.ndarray, np.ndarray]:
        """With the dense rows' part. A row that repeats others has a pivot of rounding, which would spoil them."""
        factor = self._softened(self._factor.repeats) if self._factor.repeats.any() else self._factor
        free = 1.0 * ~factor.held
        return scaled(selected_inverse(factor), free, free), factor.reactions[: len(free)], factor.schur

    def errors(self, gradients: Matrix) -> np.ndarray:
        """Of the quantities with these gradients in rows: infinite for those that are not determined. It takes a solve
        for each row whose unknowns do not all meet in some row of the problem, or whose terms cancel."""
        if not self.is_sure:
            return np.full(gradients.shape[0], np.nan)
        rows, (selected, reactions, schur) = scaled(gradients, columns=1 / self.rows.scale), self._selected
        sizes = lengths(rows, of_rows=True)
        rows, ones = scaled(rows, 1 / np.where(sizes > 0, sizes, 1)), pattern_of(rows)
        is_near = _squares(ones, pattern_of(selected)) == np.diff(rows.indptr) ** 2
        coupled = rows @ reactions
        variances = _squares(rows, selected) + np.sum((rows @ self._root) ** 2, axis=1)
        variances -= np.sum(coupled * np.linalg.solve(schur, coupled.T).T, axis=1)
        # That of a tight row is what is left of its unknowns' far larger ones.
        terms = rows.multiply(rows) @ np.abs(selected.diagonal())
        is_slight = variances < _MOST_CANCELLED * terms + _CLEAR * COMPLIANCE * bool(self.rows.border.shape[0])
        # Constraints may hold thousands of single unknowns, and a solve for each would only give zero.
        is_near &= ~is_slight | (np.diff(rows.indptr) <= 1)
        variances[variances <= 10 * COMPLIANCE * bool(self.rows.C.shape[0])] = 0.0
        far, step = np.flatnonzero(~is_near), max(int(_MOST_ENTRIES / 10 // max(self.rows.A.shape)), 1)
        for part in (far[i : i + step] for i in range(0, len(far), step)):
            variances[part] = self._solved_variances(rows[part].T.toarray())
        errors = np.sqrt(np.maximum(variances, 0.0)) * sizes
        along, terms = gradients @ self.probes, with_entries(gradients, np.abs(gradients.data)) @ np.abs(self.probes)
        return np.where(np.any(np.abs(along) > max(EPS**0.5, self.rcond) * terms, axis=1), np.inf, errors)

    def _solved_variances(self, gradients: np.ndarray) -> np.ndarray:
        """The factor lets constraints and the tightest rows give a little. That is taken out, and their own put in."""
        rows, factor = self.rows, self._factor
        moves, is_eased = self._refined(np.zeros_like(gradients), 0.0, 0.0, gradients).params, factor.is_exact
        is_eased = is_eased | factor.is_too_tight
        forces = (rows.border @ moves)[is_eased] / COMPLIANCE
        added, own = COMPLIANCE * np.sum(forces**2, axis=0), (factor.is_too_tight / rows.sizes**2)[is_eased] @ forces**2
        rest = np.sum(gradients * moves, axis=0) - added
        return np.where(rest > added / _CLEAR, rest, 0.0) + own


def _squares(rows: Matrix, matrix: Matrix) -> np.ndarray:
    return np.ravel((rows @ matrix).multiply(rows).sum(axis=1))


def _random(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=shape)


def _svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With a value for each column."""
    rows, k = matrix.shape
    images, values, turn = np.linalg.svd(np.vstack([matrix, np.zeros((max(k - rows, 0), k))]), full_matrices=False)
    return images[:rows], values, turn


def _weakest(factor: Factor, rows: Matrix, count: int, weak: float) -> tuple[np.ndarray, np.ndarray]:
    """By inverse iteration: so many sines, and the directions of those below `weak`. A pivot can hide a free direction,
    and this cannot. The QR is SciPy's, for the reason that `inner` gives."""
    free, qr = np.flatnonzero(~factor.held), partial(scipy("linalg").qr, check_finite=False)
    basis = _random(len(factor.held), min(count, len(free)))
    for _ in range(2):
        solved, basis = factor.of_sparse_part(basis), np.zeros_like(basis)
        basis[free] = qr(solved[free], mode="economic")[0]
    _, sines, turn = _svd(qr(rows @ basis, mode="raw")[1])
    return sines, basis @ turn[sines < weak].T
