"""NumPy: cache-sized tiles, cheap calls, and LAPACK for a few large matrices."""

import contextlib
import importlib.util
import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace

import numpy as np

from ..base import Backend, Data, State
from ..types import Array, Device, DType, Scalar, Ufunc
from . import lone


def _stack(arrays: Sequence[Array], axis: int = 0) -> Array:
    return np.array(arrays) if axis == 0 else np.stack(arrays, axis)


def _reduction(ufunc: np.ufunc) -> Callable[..., Array]:
    reduce: Callable[..., Array] = ufunc.reduce
    return lambda array, axis=None, dtype=None, keepdims=False: reduce(array, axis, dtype, None, keepdims)


def _full_like(array: Array, value: Scalar, dtype: DType = None) -> Array:
    full = np.empty_like(array, dtype)
    full.fill(value)
    return full


def _broadcast_to(array: Array, shape: tuple[int, ...]) -> Array:
    return array if type(array) is np.ndarray and array.shape == shape else np.broadcast_to(array, shape)


def _lean_namespace() -> SimpleNamespace:
    """NumPy without the Python wrappers that cost more than a small operation, and hold the GIL."""
    lean: dict[str, object] = {
        "sum": _reduction(np.add),
        "any": _reduction(np.logical_or),
        "all": _reduction(np.logical_and),
        "max": _reduction(np.maximum),
        "min": _reduction(np.minimum),
        "stack": _stack,
        "where": lone.where,
        "maximum": lone.maximum,
        "minimum": lone.minimum,
        "abs": abs,
        "full_like": _full_like,
        "zeros_like": lambda array, dtype=None: _full_like(array, 0, dtype),
        "ones_like": lambda array, dtype=None: _full_like(array, 1, dtype),
        "broadcast_to": _broadcast_to,
        "round": lambda array: array.round(),
        "permute_dims": lambda array, axes: array.transpose(axes),
        "reshape": lambda array, shape: array.reshape(shape),
        "astype": lambda array, dtype, copy=False: array.astype(dtype, copy=copy),
        "take": lambda array, index, axis=None: array.take(index, axis),
    }
    return SimpleNamespace(**{**vars(np), "linalg": np.linalg, "fft": np.fft, **lean})


def _each_member(function: Callable[..., Array], failed: Array, *stacks: Array) -> Array:
    """LAPACK's wrapper raises for the whole stack when one member fails, so then ask for each alone."""
    try:
        return function(*stacks)
    except np.linalg.LinAlgError:
        if len(failed) == 1:
            return np.full(failed.shape, np.nan, failed.dtype)
        members = zip(failed, *(np.broadcast_to(s, (len(failed), *s.shape[1:])) for s in stacks))
        return np.concatenate([_each_member(function, *(a[None] for a in member)) for member in members])


class _Working:
    def __enter__(self) -> None:
        self._quiet = np.errstate(all="ignore")
        self._quiet.__enter__()
        # With a buffer longer than a row, NumPy copies broadcast operands. Leaving `errstate` restores the size.
        np.setbufsize(256)

    def __exit__(self, *_: object) -> None:
        self._quiet.__exit__(None, None, None)


_FEW_ENTRIES = 512  # on which one slow function is quicker than several fast ones
_CACHED_ENTRIES = 1 << 15  # of a block that stays in the second-level cache
# Unknowns from which a call of SciPy for each system beats our steps on the batch: for one system, and for any number.
_SHORT_TOEPLITZ, _LONG_TOEPLITZ = 16, 150


class NumPyBackend(Backend):
    name = "numpy"
    steps_between_reads = 1
    # Larger than a core's own cache, since longer operations let the threads pass the GIL less often.
    tile_bytes = 48 << 20

    def __init__(self) -> None:
        super().__init__(_lean_namespace())

    def numpy_dtype(self, dtype: DType) -> np.dtype:
        return dtype

    def own_dtype(self, dtype: np.dtype) -> DType:
        return dtype

    def widest_float(self, device: Device) -> np.dtype:
        return np.dtype("float64")

    def working_on(self, device: Device) -> contextlib.AbstractContextManager[object]:
        return _Working()

    def surely_all(self, mask: Array) -> bool:
        return bool(np.count_nonzero(mask) == mask.size) if type(mask) is np.ndarray else super().surely_all(mask)

    def from_host(self, values: np.ndarray, device: Device) -> Array:
        return values

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def as_host_view(self, array: Array) -> np.ndarray | None:
        return array

    def cast(self, array: Array, dtype: np.dtype) -> Array:
        if type(array) is not np.ndarray and isinstance(array, np.ma.MaskedArray):
            return np.asarray(np.ma.filled(array.astype(dtype), np.nan if dtype.kind in "fc" else 0))
        return np.asarray(array, dtype=dtype)

    def full(self, shape: tuple[int, ...], value: Scalar, like: Array, dtype: DType = None) -> Array:
        full = np.empty(shape, like.dtype if dtype is None else dtype)
        full.fill(value)
        return full

    def contiguous(self, array: Array) -> Array:
        return np.ascontiguousarray(array)

    def product(self, a: Array, b: Array) -> Array:
        if a.shape[-1] == b.shape[-1] == 1:
            return (a[..., 0] @ b[..., 0])[..., None]
        result = super().product(a, b)
        # Small matrices go on to arithmetic across the batch; long ones, to further products.
        return np.ascontiguousarray(result) if max(result.shape[:2]) <= 20 else result

    def scaled_on_both_sides(self, matrices: Array, factors: Array) -> Array:
        """NumPy is slow along short last axes, so the products are made in blocks, with the batch last."""
        n = factors.shape[-1]
        step = _CACHED_ENTRIES // max(n * n, 1)
        if step < n or factors.size < step * n or matrices.shape != (*factors.shape, n):
            return super().scaled_on_both_sides(matrices, factors)
        rows, flat = factors.reshape(-1, n), matrices.reshape(-1, n * n)
        result = np.empty(flat.shape, np.result_type(matrices, factors))
        for block in (slice(start, start + step) for start in range(0, len(rows), step)):
            columns = rows[block].T.copy()
            np.multiply(flat[block], (columns[:, None] * columns).reshape(n * n, -1).T, out=result[block])
        return result.reshape(matrices.shape)

    def multiplies_elementwise(self, a: Array, b: Array) -> bool:
        batch_is_contiguous = all(x.strides[-1] == x.itemsize or x.shape[-1] == 1 for x in (a, b)) and a.shape[-1] >= 16
        return bool(batch_is_contiguous and min(a.shape[0], b.shape[1]) <= 8)

    def elementwise_product(self, a: Array, b: Array) -> Array:
        return np.einsum("ikb,kjb->ijb", a, b)

    def gram(self, columns: Sequence[Array]) -> Array:
        rows, count = map(max, zip(*[column.shape for column in columns]))
        k = len(columns)
        dtype = columns[-1].dtype
        if count >= 64 and k <= 8:
            sums = np.empty((k, k, count), dtype)
            for i, a in enumerate(columns):
                for j, b in enumerate(columns[: i + 1]):
                    sums[i, j] = sums[j, i] = _column_products(a, b, rows)
            return sums
        stack = np.empty((k, count, rows), dtype)
        for i, column in enumerate(columns):
            stack[i] = column.T
        if count == 1:
            return (stack[:, 0] @ stack[:, 0].T)[..., None]
        return np.matmul(stack.transpose(1, 0, 2), stack.transpose(1, 2, 0)).transpose(1, 2, 0)

    def expanded(self, entries: Sequence[Array], places: Sequence[Array], n: int) -> Array:
        rows, count = np.broadcast_shapes(*(array.shape for array in (*entries, *places)))
        stack = np.zeros((count, n, rows), np.result_type(*entries))  # as BLAS will want it
        for entry, place in zip(entries, places):
            stack[:, place[:, 0].astype(np.intp), np.arange(rows)] += entry.T
        return stack.transpose(1, 2, 0)

    def prefers_native(self, n: int, like: Array) -> bool:
        return n > 20 or (n > 5 and like.shape[-1] <= 24)

    def native_norms(self, matrix: Array) -> Array | None:
        if matrix.shape[-1] > 1 or matrix.size > _FEW_ENTRIES or matrix.dtype.kind != "f":
            return None
        lengths = np.hypot.reduce(matrix, 0, initial=0)
        return lengths + (lengths - lengths)

    def native_solve_symmetric(self, matrix: Array, ridge: Array) -> tuple[Array, Array] | None:
        if (root := lone.inverse_factor(matrix, ridge)) is None:
            return None
        return root @ (root.T @ matrix[:, -1]), root.diagonal()[:, None]

    def native_invert_symmetric(self, matrix: Array) -> Array | None:
        return None if (root := lone.inverse_factor(matrix)) is None else (root @ root.T)[..., None]

    def native_cholesky(self, matrices: Array) -> Array:
        return _each_member(np.linalg.cholesky, matrices, matrices)

    def native_solve_triangular(self, matrices: Array, rhs: Array, lower: bool) -> Array:
        # The LU factorisation of an upper triangle exchanges no rows: it is back substitution.
        if lower:
            return _each_member(np.linalg.solve, rhs, matrices[:, ::-1, ::-1], rhs[:, ::-1])[:, ::-1]
        return _each_member(np.linalg.solve, rhs, matrices, rhs)

    def native_qr(self, matrices: Array, with_q: bool) -> tuple[Array | None, Array] | None:
        return np.linalg.qr(matrices) if with_q else (None, np.linalg.qr(matrices, "r"))

    def native_solve_toeplitz(self, column: Array, row: Array, rhs: Array) -> Array | None:
        parts = np.broadcast_arrays(column.T, row.T, rhs.T)
        count, n = parts[0].shape
        if n < min(_SHORT_TOEPLITZ + 2 * count, _LONG_TOEPLITZ) or importlib.util.find_spec("scipy") is None:
            return None
        solve, solutions = (
            importlib.import_module("scipy.linalg").solve_toeplitz,
            np.full((count, n), np.nan, rhs.dtype),
        )
        for solution, own_column, own_row, own_rhs in zip(solutions, *parts):
            with contextlib.suppress(np.linalg.LinAlgError):
                solution[:] = solve((own_column, own_row), own_rhs, check_finite=False)
        return solutions.T

    def iterate_on_numbers(self, step: Callable[[State, Data], State], state: State, data: Data, like: Array) -> State:
        is_lone = like.shape[-1] == 1 and like.dtype == np.float64
        return lone.iterate(step, state, data) if is_lone else self.iterate(step, state, data)

    def call_ufunc(self, ufunc: Ufunc, *operands: Array) -> Array:
        return ufunc(*operands)

    def put_rows(self, target: Array, index: np.ndarray, values: Array) -> Array:
        target[index] = values
        return target

    def scatter_add(self, index: Array, values: Array, size: int) -> Array:
        count = max(index.shape[-1], values.shape[-1])
        inner = values.shape[1:-1]
        flat = np.broadcast_to(values, (len(values), *inner, count)).reshape(len(values), math.prod(inner), count)
        bins = (index.astype(np.intp) * count + np.arange(count)).ravel()
        sums = [np.bincount(bins, flat[:, i].ravel(), size * count) for i in range(flat.shape[1])]
        stacked = np.array(sums, values.dtype).reshape(-1, size, count)
        return stacked.swapaxes(0, 1).reshape(size, *inner, count)


def _column_products(a: Array, b: Array, rows: int) -> Array:
    if len(a) == len(b) == 1:
        return rows * a[0] * b[0]
    if len(a) == 1 or len(b) == 1:
        return np.add.reduce(a, 0) * np.add.reduce(b, 0)
    return np.einsum("mb,mb->b", a, b)


NUMPY = NumPyBackend()
