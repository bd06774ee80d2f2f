"""What lsqx needs beyond the array API standard, written for any eager library that follows it."""

import contextlib
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from . import eager_loop, extremes
from .band import Band
from .types import Array, Device, DType, Namespace, Scalar, Ufunc

State = TypeVar("State")
Data = TypeVar("Data")  # what a loop reads but does not change
_BAND_BLOCK = 32  # rows that are multiplied together, at least: enough for BLAS to be fast
_DTYPE_NAMES = [
    "float64",
    "float32",
    "complex128",
    "complex64",
    "bool",
    "int8",
    "int16",
    "int32",
    "int64",
    "uint8",
    "uint16",
    "uint32",
    "uint64",
]


class Backend:
    """Subclasses replace a method only with a faster equivalent. Stacks have the batch on their last axis."""

    name = "array API"
    compiles = False
    groups_tiles = False
    is_gpu = False
    steps_between_reads = 4  # a look at the host stalls a device
    tile_bytes = 1 << 28  # working memory that a tile may take

    def __init__(self, xp: Namespace) -> None:
        self.xp = xp

    # Types and places

    def numpy_dtype(self, dtype: DType) -> np.dtype:
        return np.dtype(next(name for name in _DTYPE_NAMES if getattr(self.xp, name) == dtype))

    def own_dtype(self, dtype: np.dtype) -> DType:
        return getattr(self.xp, dtype.name)

    def widest_float(self, device: Device) -> np.dtype:
        names = self.xp.__array_namespace_info__().dtypes(device=device, kind="real floating")
        return np.dtype("float64" if "float64" in names else "float32")

    def device_of(self, array: Array) -> Device:
        return array.device

    def working_on(self, device: Device) -> contextlib.AbstractContextManager[object]:
        """The context for all arithmetic. Overflow and NaN are data here, not grounds for a warning."""
        return np.errstate(all="ignore")

    def thread_settings(self) -> Callable[[], contextlib.AbstractContextManager[object]]:
        """Makes contexts that give another thread this thread's settings of the library."""
        return contextlib.nullcontext

    def from_host(self, values: np.ndarray, device: Device) -> Array:
        return self.xp.asarray(values, device=device)

    def to_host(self, array: Array) -> np.ndarray:
        return np.from_dlpack(array)

    def all_to_host(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        return [self.to_host(array) for array in arrays]

    def rows_of_each(self, arrays: Sequence[Array], rows: np.ndarray) -> list[Array]:
        return [self.take(array, rows, 0) for array in arrays]

    def are_on_one_cpu(self, arrays: Sequence[Array]) -> bool:
        """Whether the host will be able to read them in place, once they have values."""
        return False

    def as_host_view(self, array: Array) -> np.ndarray | None:
        """The array's own memory, if the host can read it."""
        return None

    def cast(self, array: Array, dtype: np.dtype) -> Array:
        return self.xp.astype(array, self.own_dtype(dtype), copy=False)

    def constant(self, values: Array, like: Array, dtype: DType = None) -> Array:
        """Host values beside `like`, by default in its dtype."""
        host = np.asarray(values, dtype=self.numpy_dtype(like.dtype if dtype is None else dtype))
        return self.from_host(host, self.device_of(like))

    def full(self, shape: tuple[int, ...], value: Scalar, like: Array, dtype: DType = None) -> Array:
        return self.xp.full(shape, value, dtype=like.dtype if dtype is None else dtype, device=like.device)

    def arange(self, count: int, like: Array) -> Array:
        return self.xp.arange(count, dtype=self.xp.int32, device=like.device)

    def contiguous(self, array: Array) -> Array:
        return array

    # Values and derivatives

    def is_traced(self, array: Array) -> bool:
        return False

    def has_values(self, array: Array) -> bool:
        """An array that is not being traced has, even while others are."""
        return True

    def surely_all(self, mask: Array) -> bool:
        """True only if that can be known now. It permits a shortcut and never changes an answer."""
        return bool(self.xp.all(mask))

    def stop_gradient(self, array: Array) -> Array:
        return array

    def with_finite_slopes(
        self, function: Callable[..., Array], operands: Sequence[Array], is_root: bool, both_ways: bool = True
    ) -> Array:
        """An elementwise function's value, with no derivative where it is singular. A root is so at zero too."""
        return function(*operands)

    def power(self, base: Array, exponent: Array) -> Array:
        """With slopes that are finite wherever they can be, for a backend that differentiates."""
        return self.xp.pow(base, exponent)

    def quotient(self, numerator: Array, divisor: Array) -> Array:
        """For a backend that differentiates it. Either may be a number."""
        return numerator / divisor

    def gradient(self, function: Callable[[Array], Array], params: Array) -> Array:
        """Of a function from (n, B) to (B,), for each problem. Only a backend that differentiates is asked."""
        raise NotImplementedError

    def hessian(self, function: Callable[[Array], Array], params: Array) -> Array:
        raise NotImplementedError

    def root(
        self, balance: Callable[[Array], Array], solve: Callable[[Array], tuple[Array, Data]], start: Array
    ) -> tuple[Array, Data]:
        """What `solve` finds from `start`, (k, 1). Its derivatives are those that keep `balance` at zero."""
        return solve(start)

    def materialised(self, array: Array) -> Array:
        """A mask, or values of at least 0, with a hint to XLA to store and not recompute them."""
        return array

    def has_ufunc(self, ufunc: Ufunc) -> bool:
        return True

    def call_ufunc(self, ufunc: Ufunc, *operands: Array) -> Array:
        """A function that only NumPy's dispatch knows, such as one of scipy.special."""
        like = next(operand for operand in operands if hasattr(operand, "device"))
        on_host = (self.to_host(operand) if hasattr(operand, "device") else operand for operand in operands)
        return self.from_host(ufunc(*on_host), like.device)

    # Products

    def matmul(self, a: Array, b: Array) -> Array:
        """The standard's matmul (batch first), at full precision."""
        return self.xp.matmul(a, b)

    def scaled_on_both_sides(self, matrices: Array, factors: Array) -> Array:
        """diag(f) · M · diag(f), with the batch first."""
        return matrices * (factors[..., :, None] * factors[..., None, :])

    def product(self, a: Array, b: Array) -> Array:
        """(i, k, B) times (k, j, B)."""
        xp = self.xp
        if a.shape[-1] == 1:
            flat = xp.reshape(b, (b.shape[0], b.shape[1] * b.shape[2]))
            return xp.reshape(self.matmul(a[..., 0], flat), (a.shape[0], *b.shape[1:]))
        if self.multiplies_elementwise(a, b):
            return self.elementwise_product(a, b)
        stacked = self.matmul(xp.permute_dims(a, (2, 0, 1)), xp.permute_dims(b, (2, 0, 1)))
        return xp.permute_dims(stacked, (1, 2, 0))

    def multiplies_elementwise(self, a: Array, b: Array) -> bool:
        return bool(min(a.shape[0], b.shape[1]) == 1)

    def elementwise_product(self, a: Array, b: Array) -> Array:
        return self.xp.sum(a[:, :, None, :] * b[None, ...], axis=1)

    def less_products(self, start: Array, a: Sequence[Array], b: Sequence[Array]) -> Array:
        """start − Σ a[i] · b[i]."""
        return start - self.xp.sum(self.xp.stack(a) * self.xp.stack(b), axis=0) if a else start

    def gram(self, columns: Sequence[Array]) -> Array:
        """All inner products of k columns that broadcast to (m, B), as (k, k, B)."""
        xp = self.xp
        stack = xp.stack(xp.broadcast_arrays(*columns))
        return self.product(stack, xp.permute_dims(stack, (1, 0, 2)))

    def spelt_out(self, values: Array, rows: int) -> Array:
        """A few values, which broadcast to (rows, B), as a small vector that may be taken apart."""
        return self.xp.broadcast_to(values, (rows, values.shape[-1]))

    def expanded(self, entries: Sequence[Array], places: Sequence[Array], n: int) -> Array:
        """Sparse rows as n columns, (n, m, B). Each entry is (m, B), and has whole numbers (m, 1) for its column."""
        xp = self.xp
        columns = xp.astype(self.arange(n, places[0]), places[0].dtype)[:, None, None]
        parts = [xp.where(place == columns, entry, xp.zeros_like(entry)) for entry, place in zip(entries, places)]
        return sum(parts[1:], parts[0])

    def sparse_gram(self, entries: Sequence[Array], places: Sequence[Array], n: int) -> Array:
        """All inner products of those columns."""
        stack = self.expanded(entries, places, n)
        return self.product(stack, self.xp.permute_dims(stack, (1, 0, 2)))

    def normal_equations(self, design: Array, rhs: Array) -> tuple[Array, Array]:
        """AᵀA and Aᵀb, for A (m, n, B) and b (m, B)."""
        transposed = self.xp.permute_dims(design, (1, 0, 2))
        return self.product(transposed, design), self.product(transposed, rhs[:, None, :])[:, 0, :]

    def residual_sums(self, design: Array, residual: Array) -> tuple[Array, Array]:
        """rᵀr and Aᵀr."""
        row = residual[None, ...]
        return self.product(row, residual[:, None, :])[0, 0, :], self.product(row, design)[0, ...]

    # What a model's record mixes its entries with

    def band_product(self, matrix: Array, band: Band, values: Array) -> Array:
        """A real (rows, columns, 1) times (columns, B)."""
        size = band.rows if self.is_gpu or self.compiles else max(_BAND_BLOCK, band.width)
        blocks = []
        for first in range(0, band.rows, size):
            end = min(first + size, band.rows)
            columns = slice(band.start(first), band.start(end - 1) + band.width)
            blocks.append(self.matmul(matrix[first:end, columns, 0], values[columns, :]))
        return self.xp.concat(blocks) if blocks[1:] else blocks[0]

    def convolve(self, a: Array, b: Array, start: int, length: int) -> Array:
        """A stretch of the full convolution of real (k, B) and (l, B)."""
        fft, needed = self.xp.fft, max(start + length, a.shape[0] + b.shape[0] - 1 - start, a.shape[0], b.shape[0])
        size = min(base << ((needed - 1) // base).bit_length() for base in (2, 3, 5))
        spectrum = fft.rfft(a, n=size, axis=0) * fft.rfft(b, n=size, axis=0)
        return fft.irfft(spectrum, n=size, axis=0)[start : start + length, :]

    def stack_numbers(self, *entries: Array) -> Array:
        """Arrays (1, B or 1) as one (k, B or 1)."""
        dtype = self.xp.result_type(*(entry.dtype for entry in entries))
        return self.xp.concat(
            self.xp.broadcast_arrays(*(self.xp.astype(entry, dtype, copy=False) for entry in entries))
        )

    def fold(self, values: Array, name: str, run: int) -> Array:
        """The `sum`, `max` or `min` of each run of rows."""
        return getattr(self.xp, name)(self.xp.reshape(values, (-1, run, values.shape[-1])), axis=1)

    def recurrence(self, factors: Array, terms: Array) -> Array:
        """y[i] = factors[i] · y[i − 1] + terms[i]. Each pass over the whole array doubles how far back a row sees."""
        xp, reach, (factors, terms) = self.xp, 1, self.xp.broadcast_arrays(factors, terms)
        while reach < terms.shape[0]:
            terms = xp.concat([terms[:reach, :], factors[reach:, :] * terms[:-reach, :] + terms[reach:, :]])
            factors, reach = xp.concat([factors[:reach, :], factors[reach:, :] * factors[:-reach, :]]), 2 * reach
        return terms

    def lookup(self, table: Array, index: Array) -> Array:
        """Entries of (k, B), at the whole numbers (..., B), each moved within the ends. NaN gives the first."""
        xp, last = self.xp, table.shape[0] - 1
        places = xp.astype(xp.where(index > 0, xp.where(index < last, index, float(last)), 0.0), xp.int32)
        if table.shape[-1] == 1:
            return xp.reshape(xp.take(table[:, 0], xp.reshape(places, (-1,)), axis=0), index.shape)
        places = xp.reshape(places, (-1, index.shape[-1]))
        found = (
            xp.take(table, places[:, 0], axis=0) if index.shape[-1] == 1 else xp.take_along_axis(table, places, axis=0)
        )
        return xp.reshape(found, (*index.shape[:-1], table.shape[-1]))

    # The library's own factorisations, batch first.

    def prefers_native(self, n: int, like: Array) -> bool:
        """Whether they serve better than ours, for matrices of size `n`, as many as the last axis of `like` has."""
        return False

    def native_norms(self, matrix: Array) -> Array | None:
        """Lengths along the first axis, without overflow, and NaN for what is not finite."""
        return None

    def native_solve_symmetric(self, matrix: Array, ridge: Array) -> tuple[Array, Array] | None:
        """As `_linalg` has it, with the batch last. None means that that serves better."""
        return None

    def native_invert_symmetric(self, matrix: Array) -> Array | None:
        return None

    def native_cholesky(self, matrices: Array) -> Array:
        """Lower factors, NaN for a member that is not positive definite."""
        raise NotImplementedError

    def native_solve_triangular(self, matrices: Array, rhs: Array, lower: bool) -> Array:
        raise NotImplementedError

    def native_qr(self, matrices: Array, with_q: bool) -> tuple[Array | None, Array] | None:
        """None means that ours serves better."""
        return None

    def native_solve_toeplitz(self, column: Array, row: Array, rhs: Array) -> Array | None:
        """By Levinson's recursion, with the batch last and NaN where that fails. None means that ours serves better."""
        return None

    # Indexing

    def put_rows(self, target: Array, index: np.ndarray, values: Array) -> Array:
        """`target` with the rows at `index` replaced. It may be changed in place."""
        source = np.arange(target.shape[0])
        source[index] = target.shape[0] + np.arange(len(index))
        return self.take(self.xp.concat([target, values]), source, 0)

    def put_block(self, target: Array, index: tuple[slice, ...], values: Array) -> Array:
        """`target` with a block of its first axes replaced. The array that was passed is spent."""
        target[(*index, ...)] = values
        return target

    def take(self, array: Array, index: np.ndarray, axis: int) -> Array:
        return self.xp.take(array, self.from_host(index.astype(np.int32), self.device_of(array)), axis=axis)

    def extremes(self, values: Array, status: Array) -> tuple[Array, Array]:
        """Entries of (B, k) that include each column's extremes, as (kinds, candidates, k), and their rows.

        The first kind are the rows whose `status` is zero, and any second the others. NaN stands for no candidate.
        """
        return extremes.candidates(self.to_host(values), self.to_host(status))

    def previous_row(self, array: Array) -> Array:
        """For each observation of (m, B), the one before it. Before the first is zero."""
        return self.xp.concat([self.xp.zeros_like(array[:1, :]), array[:-1, :]])

    def scatter_add(self, index: Array, values: Array, size: int) -> Array:
        """Sums of `values` (m, ..., B) by `index` (m, B or 1), as (size, ..., B)."""
        xp = self.xp
        hits = xp.astype(self.arange(size, index)[:, None, None] == index[None, ...], values.dtype)
        flat = xp.reshape(values, (values.shape[0], -1, values.shape[-1]))
        sums = self.product(hits, flat)
        return xp.reshape(sums, (size, *values.shape[1:-1], sums.shape[-1]))

    # Loops

    def iterate(self, step: Callable[[State, Data], State], state: State, data: Data, brief: bool = False) -> State:
        """Repeat `step(state, data)` on each problem while its `state.active` holds.

        `brief` says that one step is usually enough. The state may name in `frozen_when_inactive` the fields that a
        step leaves alone in a problem that is not active.
        """
        return eager_loop.iterate(self, step, state, data, 1 if brief else self.steps_between_reads)

    def iterate_on_numbers(self, step: Callable[[State, Data], State], state: State, data: Data, like: Array) -> State:
        """The same, for a step that takes a number in place of any array (1,). `like` has the batch and the type."""
        return self.iterate(step, state, data)

    def scan(
        self, step: Callable[[State, Array], tuple[State, Array]], state: State, items: Array, length: int
    ) -> tuple[State, Array]:
        """Carry `state` along the first axis of `items`, and stack what each step emits."""
        return eager_loop.scan(self, step, state, items, length)
