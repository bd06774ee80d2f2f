"""Small algebra on stacks of vectors (n, B) and matrices (k, n, B). A batch axis of length 1 broadcasts."""

import functools

import numpy as np

from .._backend import Array, backend_of, namespace


def limits(array: Array) -> np.finfo:
    return _limits(backend_of(array).numpy_dtype(array.dtype))


def epsilon(array: Array) -> float:
    return _epsilon(backend_of(array).numpy_dtype(array.dtype))


_limits = functools.cache(np.finfo)
_epsilon = functools.cache(lambda dtype: float(np.finfo(dtype).eps))


def as_number(mask: Array, like: Array) -> Array:
    return namespace(like).astype(mask, like.dtype)


def count(mask: Array) -> Array:
    xp = namespace(mask)
    return xp.sum(xp.astype(mask, xp.int32), axis=0, dtype=xp.int32)


def first_of(mask: Array) -> Array:
    """The mask (n, B) with only its first true entry."""
    xp = namespace(mask)
    return mask & (xp.cumulative_sum(xp.astype(mask, xp.int32), axis=0) == 1)


def uneven(like: Array) -> Array:
    """(n, 1) numbers from 1/2 to 3/2, with no pattern that a model could share."""
    return backend_of(like).constant((0.5 + np.sqrt(np.arange(2.5, like.shape[0] + 2)) * 7 % 1)[:, None], like)


def spread(array: Array, batch: int) -> Array:
    """`array` with a batch axis of this length."""
    return array if array.shape[-1] == batch else namespace(array).broadcast_to(array, (*array.shape[:-1], batch))


def held_like(values: Array, like: Array) -> Array:
    """Values (B,), as a number if `like` is one. See `iterate_on_numbers`."""
    return values[0] if type(like) is np.float64 and type(values) is np.ndarray and values.ndim else values


def join(arrays: list[Array], axis: int = 0) -> Array:
    if len(batches := {array.shape[-1] for array in arrays}) > 1:
        arrays = [spread(array, max(batches)) for array in arrays]
    return namespace(arrays[0]).concat(arrays, axis=axis)


def with_column(matrix: Array, column: Array) -> Array:
    return join([matrix, column[:, None, :]], axis=1)


def transpose(matrix: Array) -> Array:
    return namespace(matrix).permute_dims(matrix, (1, 0, 2))


def times(a: Array, b: Array) -> Array:
    return backend_of(a).product(a, b)


def apply(matrix: Array, vector: Array) -> Array:
    return backend_of(matrix).product(matrix, vector[:, None, :])[:, 0, :]


def apply_transposed(matrix: Array, vector: Array) -> Array:
    return apply(transpose(matrix), vector)


def dot(a: Array, b: Array) -> Array:
    return namespace(a).sum(a * b, axis=0)


def outer(a: Array, b: Array) -> Array:
    return a[:, None, :] * b[None, ...]


def diagonal_mask(n: int, like: Array) -> Array:
    index = backend_of(like).arange(n, like)
    return (index[:, None] == index[None, :])[..., None]


def upper_triangle(matrix: Array) -> Array:
    backend = backend_of(matrix)
    rows, columns = (backend.arange(length, matrix) for length in matrix.shape[:2])
    return backend.xp.where((rows[:, None] <= columns[None, :])[..., None], matrix, 0.0)


def identity(n: int, like: Array) -> Array:
    return as_number(diagonal_mask(n, like), like)


def diagonal_matrix(vector: Array) -> Array:
    return namespace(vector).where(diagonal_mask(vector.shape[0], vector), vector[None, ...], 0.0)


def diagonal(matrix: Array) -> Array:
    rows, width, batch = matrix.shape
    return namespace(matrix).reshape(matrix, (rows * width, batch))[:: width + 1, :][: min(rows, width), :]


def nonzero_or_one(array: Array) -> Array:
    return namespace(array).where(array > 0, array, 1.0)


def power_of_two(size: Array) -> Array:
    """The power of two in (size / 2, size], or 1 for no size. Scaling by it rounds nothing."""
    xp = namespace(size)
    size = backend_of(size).stop_gradient(size)
    eps = epsilon(size)
    size = xp.where((size > float(limits(size).tiny) / eps) & xp.isfinite(size), size, 1.0)
    return (xp.nextafter(size, 2 * size) - size) / eps


def norms(matrix: Array) -> Array:
    """Lengths along the first axis, without overflow. They serve as scales, and carry no derivative."""
    xp = namespace(matrix)
    matrix = backend_of(matrix).stop_gradient(matrix)
    if matrix.shape[0] == 0:
        return xp.sum(matrix, axis=0)
    if (native := backend_of(matrix).native_norms(matrix)) is not None:
        return native
    top = nonzero_or_one(xp.max(xp.abs(matrix), axis=0))
    ratios = matrix / top
    return top * xp.sqrt(xp.sum(ratios * ratios, axis=0))


def finite_or_zero(array: Array) -> Array:
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, xp.zeros_like(array))
