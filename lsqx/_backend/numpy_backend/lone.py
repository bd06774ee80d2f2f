"""One small problem. NumPy takes ten times as long to start an operation on an array as to do it on a number, so a
loop holds what it can as numbers, and a solve is as few calls as can be."""

from collections.abc import Callable

import numpy as np

from ..eager_loop import stop_if_cancelled
from ..trees import tree_map
from ..types import Array, Nest

_LARGEST = 32  # unknowns, beyond which a whole inverse takes longer than the calls that it saves
_REALS = (np.float64, float)


def iterate(step: Callable[[Nest, Nest], Nest], state: Nest, data: Nest) -> Nest:
    state, data = _as_numbers((state, data))
    while state.active:
        stop_if_cancelled()
        state = step(state, data)
    return tree_map(lambda leaf: leaf if leaf.ndim else np.array([leaf]), state)


def _as_numbers(nest: Nest) -> Nest:
    """A dict is a model's, and stays as it is."""
    if isinstance(nest, tuple):
        return tuple.__new__(type(nest), map(_as_numbers, nest))
    return nest[0] if type(nest) is np.ndarray and nest.shape == (1,) else nest


def where(test: Array, a: Array, b: Array) -> Array:
    if type(test) is np.bool_:
        kind, other = type(a), type(b)
        if kind in _REALS and other in _REALS:
            return np.float64(a if test else b)
        if kind is other is np.ndarray and a.shape == b.shape and a.dtype == b.dtype:
            return a if test else b
        if test and kind is np.ndarray and other is float and a.dtype.kind == "f":
            return a
    return np.where(test, a, b)


def maximum(a: Array, b: Array) -> Array:
    return (a if a >= b or a != a else b) if type(a) is type(b) is np.float64 else np.maximum(a, b)


def minimum(a: Array, b: Array) -> Array:
    return (a if a <= b or a != a else b) if type(a) is type(b) is np.float64 else np.minimum(a, b)


def inverse_factor(matrix: np.ndarray, ridge: np.ndarray | None = None) -> np.ndarray | None:
    """R⁻¹, for the square part of (n, k, 1). None for a batch, and for what is not plainly positive definite."""
    n = len(matrix)
    if n > _LARGEST or matrix.shape[-1] != 1 or (ridge is not None and ridge.shape != (n, 1)):
        return None
    square = matrix[:, :n, 0].copy()
    if ridge is not None:
        square.reshape(-1)[:: n + 1] += ridge[:, 0]
    try:
        # The LU factorisation of an upper triangle exchanges no rows: it is back substitution.
        return np.linalg.inv(np.linalg.cholesky(square).T)
    except np.linalg.LinAlgError:
        return None
