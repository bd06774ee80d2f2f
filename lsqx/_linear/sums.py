"""The sums that a chunk of rows adds to the normal equations, each a function of one tile.

χ² is a small difference of these sums, so they are kept in doubled precision: `gram` and `gram_low`, and so on.
"""

from dataclasses import dataclass

import numpy as np

from .._backend import Array, Tile, backend_of, named, namespace
from .._inputs.observations import Weights
from .._linalg.doubled import Doubled, column_products, doubled, exact_apply, exact_dot, sliced_product, slices
from .._linalg.normal import invert_normal
from .._linalg.qr import reduce_rows
from .._linalg.stacks import apply, apply_transposed, as_number, diagonal, dot, power_of_two, spread, with_column
from .._result.status import Fault
from .rows import LinearInputs, WeightedRows, real_equations

FAULT_BASE = 2.0**20  # added to a `Fault` in the state, where it is exact in float32
DOUBLED_SUMS = {"gram": 2, "moment": 1, "squares": 0}  # with the number of axes that one problem has


def pair(sums: Tile, key: str) -> Doubled:
    return Doubled(sums[key], sums[f"{key}_low"])


def unpaired(sums: dict[str, Doubled]) -> Tile:
    return {key: s.high for key, s in sums.items()} | {f"{key}_low": s.low for key, s in sums.items()}


def stored_fault(invalid: Array) -> Array:
    """From the state's `invalid`. A smaller number is a count of invalid chunks, whose cause is not known: −1."""
    xp = namespace(invalid)
    return xp.astype(xp.where(invalid > FAULT_BASE, invalid - FAULT_BASE, -as_number(invalid > 0, invalid)), xp.int8)


def gram_scale(gram: Array) -> Array:
    return power_of_two(namespace(gram).sqrt(diagonal(gram)))


@dataclass(frozen=True)
class Chunk:
    """How to read a tile of rows."""

    n: int  # real unknowns
    as_complex: bool
    looks_in_design: bool  # for missing values
    looks_in_rhs: bool

    def rows(self, inputs: LinearInputs) -> WeightedRows:
        return real_equations(inputs, self.as_complex, self.looks_in_design, self.looks_in_rhs)

    def columns(self, inputs: LinearInputs) -> Array:
        """The real unknown that each entry of the real rows multiplies, clipped to the valid range."""
        columns, xp = inputs.columns, namespace(inputs.columns)
        if self.as_complex:
            pairs = xp.stack([2 * columns, 2 * columns + 1], axis=2)
            columns = xp.reshape(xp.concat([pairs, pairs]), (2 * pairs.shape[0], 2 * pairs.shape[1], pairs.shape[3]))
        return xp.where((columns >= 0) & (columns < self.n), columns, xp.zeros_like(columns))

    def outputs(self, sums: dict[str, Doubled], weights: Weights, inputs: LinearInputs) -> Tile:
        squares = sums["squares"].high
        xp = namespace(squares)
        if inputs.columns is not None:
            outside = (inputs.columns < 0) | (inputs.columns >= self.n // (1 + self.as_complex))
            weights = weights.with_faults([(xp.any(outside, axis=(0, 1)), Fault.COLUMNS)])
        counts = {
            "n_obs": weights.n_obs,
            "weight_sum": weights.total(squares),
            "invalid": xp.where(weights.invalid, as_number(weights.fault, squares) + FAULT_BASE, 0.0),
        }
        batch = max(squares.shape[0], sums["moment"].high.shape[-1])
        pending = spread(xp.zeros_like(squares, dtype=xp.int8), batch)
        return unpaired(sums) | {key: spread(a, batch) for key, a in counts.items()} | {"pending": pending}


@dataclass(frozen=True)
class Provisional:
    """Ordinary products, of residuals about the chunk's own solution.

    The sums are rebuilt from those in doubled precision, so they agree with each other however large an offset
    the data have. That needs a good solution, so an ill-conditioned chunk is left pending.
    """

    chunk: Chunk

    def __call__(self, tile: Tile) -> Tile:
        inputs = named(LinearInputs, tile)
        design, rhs, weights = self.chunk.rows(inputs)
        backend = backend_of(rhs)
        gram, moment = backend.normal_equations(design, rhs)
        cov, reliable = invert_normal(gram)
        params, scale = apply(cov, moment), gram_scale(gram)
        squares, gradient = backend.residual_sums(design, rhs - apply(design, params))
        exact_moment = exact_apply(gram, params, scale).plus(doubled(gradient))
        exact_squares = exact_dot(params, exact_moment, scale).plus(doubled(squares + dot(params, gradient)))
        sums = {"gram": doubled(gram), "moment": exact_moment, "squares": exact_squares}
        is_inaccurate = ~(reliable & backend.xp.isfinite(squares))
        return self.chunk.outputs(sums, weights, inputs) | {
            "pending": backend.xp.astype(is_inaccurate, backend.xp.int8)
        }


@dataclass(frozen=True)
class Direct:
    """The products themselves, of dense or sparse rows: in doubled precision if `exact`."""

    chunk: Chunk
    exact: bool

    def __call__(self, tile: Tile) -> Tile:
        inputs = named(LinearInputs, tile)
        design, rhs, weights = self.chunk.rows(inputs)
        products = _Sparse(self.chunk.columns(inputs), self.chunk.n) if inputs.columns is not None else _Dense()
        terms = {"gram": (products.gram, 0, 0), "moment": (products.moment, 0, 1), "squares": (dot, 1, 1)}
        if self.exact and inputs.columns is None and design.shape[-1] == rhs.shape[-1]:
            cut_rows = slices(with_column(design, rhs))  # one product in place of three
            both = sliced_product(column_products, cut_rows, cut_rows)
            places = {"gram": np.s_[:-1, :-1, :], "moment": np.s_[:-1, -1, :], "squares": np.s_[-1, -1, :]}
            sums = {key: Doubled(both.high[place], both.low[place]) for key, place in places.items()}
        elif self.exact:
            cut = (products.slices(design), slices(rhs))
            sums = {key: sliced_product(multiply, cut[i], cut[j]) for key, (multiply, i, j) in terms.items()}
        else:
            whole = (design, rhs)
            sums = {key: doubled(multiply(whole[i], whole[j])) for key, (multiply, i, j) in terms.items()}
        return self.chunk.outputs(sums, weights, inputs)


class _Dense:
    gram = staticmethod(column_products)
    moment = staticmethod(apply_transposed)
    slices = staticmethod(slices)


@dataclass(frozen=True)
class _Sparse:
    columns: Array  # (m, k, B or 1)
    n: int

    def gram(self, a: Array, b: Array) -> Array:
        cells = self.columns[:, :, None, :] * self.n + self.columns[:, None, :, :]
        sums = _add_by(cells, a[:, :, None, :] * b[:, None, :, :], self.n * self.n)
        return namespace(a).reshape(sums, (self.n, self.n, sums.shape[-1]))

    def moment(self, a: Array, rhs: Array) -> Array:
        return _add_by(self.columns, a * rhs[:, None, :], self.n)

    def slices(self, design: Array) -> tuple[Array, Array, Array]:
        return slices(design, self._column_lengths)

    def _column_lengths(self, design: Array) -> Array:
        xp = namespace(design)
        lengths = xp.sqrt(_add_by(self.columns, design * design, self.n))
        index = spread(xp.reshape(self.columns, (-1, self.columns.shape[-1])), lengths.shape[-1])
        return xp.reshape(xp.take_along_axis(lengths, index, axis=0), (*design.shape[:2], lengths.shape[-1]))


def _add_by(index: Array, values: Array, size: int) -> Array:
    backend = backend_of(values)
    flat_index, flat_values = (backend.xp.reshape(a, (-1, a.shape[-1])) for a in (index, values))
    return backend.scatter_add(flat_index, flat_values, size)


@dataclass(frozen=True)
class Triangular:
    """The plain sums, and a triangular factor of the rows: `root`, `root_rhs` and `root_squares`."""

    chunk: Chunk

    def __call__(self, tile: Tile) -> Tile:
        inputs = named(LinearInputs, tile)
        design, rhs, _ = self.chunk.rows(inputs)
        backend, n = backend_of(rhs), self.chunk.n
        if inputs.columns is not None:
            row_starts = n * backend.arange(rhs.shape[0], rhs)[:, None, None]
            design = _add_by(self.chunk.columns(inputs) + row_starts, design, n * rhs.shape[0])
            design = backend.xp.reshape(design, (rhs.shape[0], n, design.shape[-1]))
        return Direct(self.chunk, exact=False)(tile) | triangulate(design, rhs)


def triangulate(A: Array, b: Array) -> Tile:
    return dict(zip(("root", "root_rhs", "root_squares"), reduce_rows(A, b)))
