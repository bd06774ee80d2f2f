"""One small problem. NumPy takes ten times as long to start an operation on an array as to do it on a number, so a
loop holds what it can as numbers, and Cholesky runs on Python's own floats."""

import math
from collections.abc import Callable
from operator import mul

import numpy as np

from ..eager_loop import stop_if_cancelled
from ..trees import tree_map
from ..types import Array, Nest

_LARGEST = 9  # beyond which LAPACK is quicker
_REALS = (np.float64, float)
Rows = list[list[float]]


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


def suits(*arrays: np.ndarray) -> bool:
    return len(arrays[0]) <= _LARGEST and all(a.shape[-1] == 1 and a.dtype.char == "d" for a in arrays)


def _factor(columns: Rows, ridge: list[float]) -> tuple[Rows, list[float]] | None:
    """Each column of R above its diagonal, and one over that diagonal. Further columns b come back as R⁻ᵀb. What is
    not plainly positive definite is left to the general code."""
    factor, scales = list[list[float]](), list[float]()
    for j, given in enumerate(columns):
        own: list[float] = []
        for entry, earlier, scale in zip(given, factor, scales):
            own.append((entry - sum(map(mul, earlier, own))) * scale)
        factor.append(own)
        if j < len(ridge):
            if not 0 < (pivot := given[j] - sum(map(mul, own, own)) + ridge[j]) < math.inf:
                return None
            scales.append(1 / math.sqrt(pivot))
    return factor, scales


def _back_substituted(factor: Rows, scales: list[float], rhs: list[float]) -> list[float]:
    """R⁻¹ rhs, where it is zero beyond its length."""
    for j in reversed(range(len(rhs))):
        rhs[j] = solved = rhs[j] * scales[j]
        for i, entry in enumerate(factor[j]):
            rhs[i] -= entry * solved
    return rhs


def solve_symmetric(matrix: np.ndarray, ridge: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    if (found := _factor(matrix[..., 0].T.tolist(), ridge.ravel().tolist())) is None:
        return None
    both = np.array([_back_substituted(*found, found[0][-1]), found[1]])[..., None]
    return both[0], both[1]


def invert_symmetric(matrix: np.ndarray) -> np.ndarray | None:
    if (found := _factor(matrix[..., 0].T.tolist(), [0.0] * (n := len(matrix)))) is None:
        return None
    root = np.array([_back_substituted(*found, [0.0] * j + [1.0]) + [0.0] * (n - 1 - j) for j in range(n)])
    return (root.T @ root)[..., None]
