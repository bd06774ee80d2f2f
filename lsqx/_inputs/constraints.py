"""Bounds, and the argument `constraints=(C, d)` with its real form."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._backend import Array, backend_of, namespace
from .._driver import Operand
from .._linalg.stacks import finite_or_zero
from .arrays import ArrayLike, as_array, is_complex, like_kind
from .containers.masks import masked_as_nan
from .limits import check_dense

PAIRS_HINT = ". If it holds a pair for each parameter, pass bounds=tuple(zip(*pairs))"


class Bounds(NamedTuple):
    """In a kernel: (n, B or 1) each."""

    lower: Array
    upper: Array

    def touches(self, params: Array) -> Array:
        return (params <= self.lower) | (params >= self.upper)


class Constraints(NamedTuple):
    """In a kernel: C params = d, with C (k, n, B or 1) and d (k, B or 1)."""

    C: Array
    d: Array


def within(bounds: Bounds | None, params: Array) -> Array:
    """The nearest point that meets the bounds."""
    xp = namespace(params)
    return params if bounds is None else xp.minimum(xp.maximum(params, bounds.lower), bounds.upper)


def check_constraints(constraints: ArrayLike, n: int) -> dict[str, Array]:
    """C as (..., k, n) and d as (..., k), or nothing."""
    if constraints is None:
        return {}
    if not isinstance(constraints, tuple | list) or len(constraints) != 2:
        raise TypeError(
            f"constraints must be a pair (C, d) that means C @ params = d, not {type(constraints).__name__}"
        )
    matrix, targets = as_array(constraints[0], "constraints' C"), as_array(constraints[1], "constraints' d")
    if matrix.ndim == 0 or matrix.shape[-1] != n:
        raise ValueError(f"constraints' C has shape {tuple(matrix.shape)}, but (..., k, {n}) was expected")
    if matrix.ndim == 1:
        matrix = matrix[None, :]
        targets = targets if targets.ndim and targets.shape[-1] == 1 else targets[..., None]
    k = matrix.shape[-2]
    check_dense("the number of constraints", k)
    if targets.ndim == 0:
        targets = namespace(targets).broadcast_to(masked_as_nan(targets), (k,))
    if targets.shape[-1] != k:
        raise ValueError(
            f"constraints' d has shape {tuple(targets.shape)}, but C has {k} rows: (..., {k}) was expected"
        )
    return {"C": matrix, "d": targets} if k else {}


def constraint_operands(constraints: dict[str, Array], work: np.dtype) -> dict[str, Operand]:
    return {key: Operand(a, 2 if key == "C" else 1, like_kind(work, a)) for key, a in constraints.items()}


def real_pairs(values: Array) -> Array:
    """(n, ...) complex as (2n, ...) real, each real part followed by its imaginary part."""
    xp = namespace(values)
    parts = [xp.real(values), xp.imag(values)] if is_complex(values) else [values, xp.zeros_like(values)]
    return xp.reshape(xp.stack(parts, axis=1), (2 * values.shape[0], *values.shape[1:]))


def real_columns(matrix: Array, conjugate: Array | None = None) -> Array:
    """The complex coefficients (k, 2n, B) of each unknown's real and imaginary part, in A z + B conj(z)."""
    backend = backend_of(matrix)
    xp = backend.xp
    dtype = np.result_type(backend.numpy_dtype(matrix.dtype), np.complex64)
    plus = minus = backend.cast(matrix, dtype)
    if conjugate is not None:
        plus, minus = plus + backend.cast(conjugate, dtype), plus - backend.cast(conjugate, dtype)
    return xp.reshape(xp.stack([plus, 1j * minus], axis=2), (plus.shape[0], 2 * plus.shape[1], plus.shape[2]))


def real_constraints(C: Array | None, d: Array | None, complex_unknowns: Sequence[bool]) -> Constraints | None:
    """For the real unknowns, with two rows for each complex equation. Non-finite entries become 0."""
    if C is None:
        return None
    matrix, targets = finite_or_zero(C), None if d is None else finite_or_zero(d)
    if not any(complex_unknowns):
        return Constraints(matrix, targets)
    kept = np.flatnonzero([[True, imaginary] for imaginary in complex_unknowns])
    columns = backend_of(matrix).take(real_columns(matrix), kept, 1)
    return Constraints(real_pairs(columns), None if targets is None else real_pairs(targets))


def invalid_constraints(C: Array | None, d: Array | None) -> Array | bool:
    if C is None:
        return False
    xp = namespace(C)
    return ~(xp.all(xp.isfinite(C), axis=(0, 1)) & xp.all(xp.isfinite(d), axis=0))


def check_real_constraints(constraints: dict[str, Array]) -> None:
    if any(is_complex(array) for array in constraints.values()):
        raise TypeError("constraints are complex, but all the parameters are real")


def bounds_as_pair(bounds: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            if not hasattr(pair, "__len__") or len(pair) != 2:
                raise ValueError(f"bounds[{name!r}] must be a pair (lower, upper), not {pair!r}")
        return {name: pair[0] for name, pair in bounds.items()}, {name: pair[1] for name, pair in bounds.items()}
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        came = f"{len(bounds)} items" if hasattr(bounds, "__len__") else repr(bounds)
        raise ValueError(f"bounds must be (lower, upper) or {{name: (lower, upper)}}, not {came}{PAIRS_HINT}")
    return bounds[0], bounds[1]
