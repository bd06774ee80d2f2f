"""The factor of a problem's normal equations, bordered by the rows that those cannot hold.

A constraint or a very tight row enters the normal matrix at an ordinary weight. The rest of its weight goes through a
multiplier, which is eliminated straight after the last of its unknowns, so no pivoting is needed. A row with very many
entries would fill the matrix in, so it stays outside, in a small dense system.
"""

import copy
from typing import NamedTuple

import numpy as np

from .matrices import Matrix, lengths, row_of_each, scaled, scipy, stacked
from .ordering import WITHOUT_PIVOTS, order_for

RIDGE = 1e-14  # on columns of length 1: above the rounding of a pivot, and refinement takes it out again
COMPLIANCE = 1e-13  # the same for a constraint that repeats others
_REPEATED = 1e-10  # a multiplier's pivot below this is that of such a constraint
_TIGHT = 1e3  # times the median length of a row
_LARGE = 0.03  # of that length: an entry whose square costs the other rows three digits
_FAINT = 1e-3  # of the other columns in a constraint. Its unknown's variance then stands well clear of the compliance
_MOST_LINKS = 4  # of a chain of ever fainter columns, which loses that factor at each
_MOST_DENSE = 500  # rows, each of which costs a solve and a dense column


class Scaled(NamedTuple):
    """The rows A and the constraints C, on unknowns times `scale`. A's `special` rows and then C are the `border`."""

    A: Matrix
    C: Matrix
    scale: np.ndarray
    special: np.ndarray
    border: Matrix  # with rows of length 1
    sizes: np.ndarray  # their lengths as they were
    shares: np.ndarray  # and those that they have among the `moderate` rows
    is_dense: np.ndarray
    moderate: Matrix  # the ordinary rows, and the border at an ordinary weight. It has the same rank

    def moderated(self, residual: np.ndarray, misses: np.ndarray) -> np.ndarray:
        """The right-hand sides (m, p) and (k, p), for the moderate rows."""
        return np.vstack([residual[~self.special], self.targets(residual, misses) * self.shares[:, None]])

    def targets(self, residual: np.ndarray, misses: np.ndarray) -> np.ndarray:
        return np.vstack([residual[self.special], misses]) / self.sizes[:, None]

    def of_constraints(self, forces: np.ndarray) -> np.ndarray:
        """Their multipliers, from the border's forces."""
        return (forces / self.sizes[:, None])[np.count_nonzero(self.special) :]

    def unbalanced(self, residual: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """The slope that is left on each unknown. A tight row's own residual is too rough to tell its pull."""
        return self.A.T @ (residual * ~self.special[:, None]) - self.border.T @ forces

    @property
    def sparse_rows(self) -> Matrix:
        return (
            self.moderate[np.r_[np.ones(np.count_nonzero(~self.special), bool), ~self.is_dense]]
            if self.is_dense.any()
            else self.moderate
        )

    def order(self) -> np.ndarray:
        return order_for(self.sparse_rows)


def tight_rows(A: Matrix) -> np.ndarray:
    """A single large entry does normal equations no harm, since its unknown's unit takes it up."""
    sizes = lengths(A, of_rows=True)
    least = _TIGHT * np.median(sizes[sizes > 0] if sizes.any() else 0)
    if not (is_long := sizes > least).any():
        return is_long
    return is_long & (np.bincount(row_of_each(A), np.abs(A.data) > _LARGE * least, len(sizes)) > 1)


def tight_in_any_units(A: Matrix) -> np.ndarray:
    """A search among limits must know them all, or it takes the force on a tight row's unknowns for rounding. A
    column's unit is the mean of its lesser entries, which leaves out those of the tight rows."""
    sizes, n = np.abs(A.data), A.shape[1]

    def means(chosen: np.ndarray) -> np.ndarray:
        return np.bincount(A.indices, sizes * chosen, n) / np.maximum(np.bincount(A.indices, chosen, n), 1)

    units = means((sizes > 0) & (sizes <= 1.01 * means(sizes > 0)[A.indices]))
    return tight_rows(A) | tight_rows(scaled(A, columns=_inverse(units)))


def in_own_units(A: Matrix, C: Matrix, is_tight: np.ndarray | None = None) -> Scaled:
    m, counts = A.shape[0], np.r_[np.diff(A.indptr), np.diff(C.indptr)]
    is_dense = counts > 2 * np.sqrt(A.nnz + C.nnz) + 100
    is_dense &= np.count_nonzero(is_dense) <= _MOST_DENSE
    special = is_dense[:m] if is_tight is None else is_dense[:m] | is_tight
    scale = lengths(A if is_tight is None else scaled(A, 1.0 * ~is_tight))
    scale = _raised(scale, C) if C.nnz else scale
    if special.any() or C.shape[0]:  # an unknown that no ordinary row sees takes its unit from the others
        others = stacked(A[special], C)
        seen = lengths(scaled(others, columns=_inverse(scale, 0.0)), of_rows=True)
        is_data = np.arange(len(seen)) < np.count_nonzero(special)  # which has a unit of its own
        beside = np.where(scale > 0, 0.0, lengths(scaled(others, _inverse(seen, 0.0) + (is_data & (seen == 0)))))
        usual = np.max(beside if beside.any() else scale, initial=0)  # for those deep in a gap, as in `column_scales`
        deep = usual * lengths(scaled(others, _inverse(lengths(others, of_rows=True))))
        scale = np.where(scale > 0, scale, np.where(beside > 0, beside, deep))
    scale = np.where(scale > 0, scale, 1.0)
    A, C = (scaled(matrix, columns=1 / scale) for matrix in (A, C))
    border = stacked(A[special], C)
    sizes = 1 / _inverse(lengths(border, of_rows=True))
    is_exact, is_dense = np.arange(len(sizes)) >= special.sum(), is_dense[np.r_[special, np.ones(C.shape[0], bool)]]
    shares, border = np.where(is_exact, 1.0, np.minimum(sizes / (2 - is_dense), 1)), scaled(border, 1 / sizes)
    moderate = stacked(A[~special], scaled(border, shares)) if len(sizes) else A
    return Scaled(A, C, scale, special, border, sizes, shares, is_dense, moderate)


def _raised(scale: np.ndarray, C: Matrix) -> np.ndarray:
    """The lengths, with that of a faint column raised where it rules a constraint, which then determines its unknown.
    Too long a unit spoils the factor, so the column must be faint both in the caller's units and by that row alone."""
    sizes, rows, columns = np.abs(C.data), row_of_each(C), C.indices

    def largest(values: np.ndarray, index: np.ndarray, count: int) -> np.ndarray:
        found = np.zeros(count)
        np.maximum.at(found, index, values)
        return found

    weights = sizes * _inverse(largest(sizes, rows, C.shape[0]))[rows]
    for _ in range(_MOST_LINKS):
        entries = sizes * _inverse(scale, 0.0)[columns]
        is_top = entries == largest(entries, rows, C.shape[0])[rows]
        second, longest = (largest(own * ~is_top, rows, C.shape[0]) for own in (entries, scale[columns] * weights))
        least = _FAINT * np.minimum(sizes * _inverse(second, 0.0)[rows], weights * longest[rows])
        raised = np.maximum(scale, largest(least * is_top * (entries > 0), columns, len(scale)))
        if np.all(raised <= 2 * scale):
            break
        scale = raised
    return scale


def _inverse(values: np.ndarray, of_zero: float = 1.0) -> np.ndarray:
    return np.where(values > 0, 1 / np.where(values > 0, values, 1), of_zero)


def _bordered(
    rows: Matrix, ridge: np.ndarray, border: Matrix, compliance: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, Matrix]:
    """The order of the unknowns and the multipliers, and the whole matrix in that order, by columns."""
    sparse, n, places, last = scipy(), len(order), np.argsort(order), np.zeros(border.shape[0])
    np.maximum.at(last, row_of_each(border), places[border.indices])
    order = np.argsort(np.r_[places, last + 0.5], kind="stable")
    places, size = np.argsort(order).astype(rows.indices.dtype), len(order)

    def placed(matrix: Matrix) -> Matrix:
        return sparse.csr_array((matrix.data, places[matrix.indices], matrix.indptr), shape=(matrix.shape[0], size))

    # To renumber the rows' columns costs far less than to reorder their product.
    rows = placed(stacked(rows, sparse.diags(np.sqrt(ridge), format="csr")))
    matrix = rows.T @ rows
    if size > n:
        multipliers = placed(sparse.eye(size - n, size, n, format="csr"))
        half = multipliers.T @ (placed(border) - scaled(multipliers, compliance / 2))
        matrix = matrix + half + half.T
    return order, matrix.tocsr().T


class Factor:
    """For the unknowns that are not `held`. Vectors are in the scaled unknowns, with a column for each problem.
    The rows of the border that are `softened` count only as ordinary ones."""

    def __init__(
        self,
        rows: Scaled,
        order: np.ndarray,
        held: np.ndarray,
        damping: np.ndarray | float = 0.0,
        softened: np.ndarray | bool = False,
    ) -> None:
        self.rows, self.held, free = rows, held, 1.0 * ~held
        self._shares = np.where(rows.is_dense, 0.0, rows.shares)
        is_exact = np.arange(len(rows.sizes)) >= np.count_nonzero(rows.special)
        # The share of each row's weight, and so of its force, that goes through its multiplier.
        self._excess = excess = np.where(is_exact, 1.0, 1 - (self._shares / rows.sizes) ** 2)
        compliance = np.where(softened, 1.0, np.where(is_exact, 0.0, rows.sizes**-2.0 / excess))
        self.is_too_tight, compliance = ~is_exact & (compliance < COMPLIANCE), np.maximum(compliance, COMPLIANCE)
        own, border = (scaled(matrix, columns=free) for matrix in (rows.sparse_rows, rows.border))
        inner, outer = border[~rows.is_dense], border[rows.is_dense]
        ridge = np.where(held, 1.0, np.maximum(damping, RIDGE))
        self.order, matrix = _bordered(own, ridge, inner, compliance[~rows.is_dense], order)
        self.is_exact, self._outer, self._compliance = is_exact, outer, compliance
        self._factorise(matrix)

    def _factorise(self, matrix: Matrix) -> None:
        n, size, outer, is_dense = len(self.held), len(self.order), self._outer, self.rows.is_dense
        self.matrix, self.lu = matrix, scipy("sparse.linalg").splu(matrix, "NATURAL", **WITHOUT_PIVOTS)
        pivots = np.empty(size)
        pivots[self.order] = self.lu.U.diagonal()[self.lu.perm_c]
        self.pivots = np.where(self.held, np.inf, pivots[:n])
        self.reactions = self._solved(np.vstack([outer.T.toarray(), np.zeros((size - n, outer.shape[0]))]))
        self.schur = outer @ self.reactions[:n] + np.diag(self._compliance[is_dense])
        self.repeats = np.zeros(len(is_dense), bool)  # what earlier rows of the border say
        self.repeats[~is_dense] = -pivots[n:] < _REPEATED

    def damped(self, damping: np.ndarray) -> "Factor":
        """With so much more. For wide rows, their products cost more than the factorisation does."""
        other, added = copy.copy(self), np.r_[damping, np.zeros(len(self.order) - len(damping))]
        other._factorise(self.matrix + scipy().diags(added[self.order], format="csc"))
        return other

    @property
    def constraint_rank(self) -> int:
        is_dense = self.rows.is_dense
        block = self.schur[np.ix_(*[self.is_exact[is_dense]] * 2)]
        units = np.sqrt(np.maximum(np.diag(block), 1.0))
        values = np.linalg.eigvalsh(block / units / units[:, None])
        return int(np.count_nonzero(self.is_exact & ~is_dense & ~self.repeats) + np.count_nonzero(values > _REPEATED))

    def _solved(self, rhs: np.ndarray) -> np.ndarray:
        solution = np.empty_like(rhs)
        solution[self.order] = self.lu.solve(rhs[self.order]) if rhs.size else 0
        return solution

    def of_sparse_part(self, gradient: np.ndarray) -> np.ndarray:
        padding = np.zeros((len(self.order) - len(gradient), gradient.shape[1]))
        return self._solved(np.vstack([gradient * ~self.held[:, None], padding]))[: len(gradient)]

    def step(
        self, residual: np.ndarray, misses: np.ndarray, gradient: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The minimum of |A x − residual|² − 2 gradientᵀx with C x = misses; and the border's forces."""
        rows, n, is_dense = self.rows, len(self.held), self.rows.is_dense
        targets, ordinary = rows.targets(residual, misses), residual * ~rows.special[:, None]
        descent = gradient + rows.A.T @ ordinary + rows.border.T @ (targets * self._shares[:, None] ** 2)
        solution = self._solved(np.vstack([descent * ~self.held[:, None], targets[~is_dense]]))
        forces = np.zeros_like(targets)
        if is_dense.any():
            forces[is_dense] = np.linalg.solve(self.schur, self._outer @ solution[:n] - targets[is_dense])
            solution -= self.reactions @ forces[is_dense]
        forces[~is_dense] = solution[n:]
        return solution[:n], forces / self._excess[:, None]
