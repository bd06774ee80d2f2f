"""The linear problem at one point, with its Jacobian as dense columns or as sparse rows."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, backend_of
from .._linalg.stacks import apply, apply_transposed, finite_or_zero, join, times, transpose, with_column
from .._model.curve import Columns, stacked_columns
from .losses import Terms


class Sparsity(NamedTuple):
    places: list[Array]  # (m, 1) for each of a row's entries: its unknown
    n: int
    chosen: np.ndarray | None = None  # the only unknowns that count


class Linearisation(NamedTuple):
    """`columns · factors · step ≈ residual`. With a `sparsity`, the columns are only each row's few entries.

    A prior's rows are kept apart, since they have a length, factors and zeros of their own. A method leaves them out
    unless it says otherwise.
    """

    values: Array
    terms: Terms
    columns: Columns
    factors: Array | None
    sparsity: Sparsity | None = None
    prior: "Linearisation | None" = None

    @property
    def parts(self) -> list["Linearisation"]:
        return [self] if self.prior is None else [self._replace(prior=None), self.prior]

    def cost(self) -> Array:
        """With the prior's."""
        return self.terms.cost() if self.prior is None else self.terms.cost() + self.prior.cost()

    def fields(self) -> Array:
        """The columns without their factors, (m, n, B)."""
        if self.sparsity is None:
            return stacked_columns(self.columns, self.terms.residual)
        backend, (places, n, chosen) = backend_of(self.values), self.sparsity
        fields = stacked_columns(backend.expanded(self.columns, places, n), self.terms.residual)
        return fields if chosen is None else backend.take(fields, chosen, 1)

    def scaled(self, array: Array) -> Array:
        """(..., n, B) times the factors, which is cheaper after a pass over the observations than in it."""
        return array if self.factors is None else array * self.factors

    def jacobian(self) -> Array:
        return self.scaled(self.fields())

    def rows(self) -> Array:
        """[J | r], (m, n + 1, B), with zero for whatever is not finite. The prior's follow the data's."""
        own = with_column(finite_or_zero(self.jacobian()), finite_or_zero(self.terms.residual))
        return own if self.prior is None else join([own, self.prior.rows()])

    def change(self, step: Array) -> Array:
        """The change in each row that the step is predicted to make, J step."""
        backend, step = backend_of(step), self.scaled(step)
        if self.sparsity is None:
            return apply(self.fields(), step)
        table = backend.stack_numbers(*(step[i : i + 1, :] for i in range(step.shape[0])))
        return sum(entry * backend.lookup(table, place) for entry, place in zip(self.columns, self.sparsity.places))

    def descent(self, rows: Array) -> Array:
        """The direction in which residuals `rows` would push the unknowns, Jᵀ rows."""
        if self.sparsity is None:
            return self.scaled(apply_transposed(self.fields(), rows))
        return self.scaled(self._replace(terms=self.terms._replace(residual=rows)).gram()[:-1, -1, :])

    def gram(self) -> Array:
        """The Gram matrix of [fields | r], of shape (n + 1, n + 1, B)."""
        backend, residual = backend_of(self.values), self.terms.residual
        if self.sparsity is not None:
            places, n, chosen = self.sparsity
            gram = backend.sparse_gram([*self.columns, residual], [*places, backend.xp.full_like(places[0], n)], n + 1)
            return (
                gram if chosen is None else backend.take(backend.take(gram, np.r_[chosen, n], 0), np.r_[chosen, n], 1)
            )
        if isinstance(self.columns, list):
            return backend.gram([*self.columns, residual])
        rows = with_column(self.fields(), residual)
        return times(transpose(rows), rows)

    def of_unknowns(self, chosen: np.ndarray) -> "Linearisation":
        """The linearisation in these unknowns alone, which is cheaper to factorise."""
        backend, columns = backend_of(self.values), self.columns
        factors = None if self.factors is None else backend.take(self.factors, chosen, 0)
        own = self._replace(factors=factors, prior=self.prior and self.prior.of_unknowns(chosen))
        if self.sparsity is not None:
            return own._replace(sparsity=self.sparsity._replace(chosen=chosen))
        columns = [columns[i] for i in chosen] if isinstance(columns, list) else backend.take(columns, chosen, 0)
        return own._replace(columns=columns)
