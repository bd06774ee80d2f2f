"""The argument `constraints=(C, d)`, and its real form."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend import Array, Operand, Tile, backend_of, namespace
from .._linalg.stacks import finite_or_zero
from .arrays import as_array, is_complex, like_kind


def check_constraints(constraints: Any, n: int) -> dict[str, Array]:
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
    if targets.ndim == 0:
        targets = namespace(targets).broadcast_to(targets, (k,))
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


def real_constraints(tile: Tile, complex_unknowns: Sequence[bool]) -> tuple[Array | None, Array | None]:
    """C and d for the real unknowns, with two rows for each complex equation. Non-finite entries become 0."""
    if "C" not in tile:
        return None, None
    matrix, targets = finite_or_zero(tile["C"]), finite_or_zero(tile["d"]) if "d" in tile else None
    if not any(complex_unknowns):
        return matrix, targets
    kept = np.flatnonzero([[True, imaginary] for imaginary in complex_unknowns])
    columns = backend_of(matrix).take(real_columns(matrix), kept, 1)
    return real_pairs(columns), None if targets is None else real_pairs(targets)


def invalid_constraints(tile: Tile) -> Array | bool:
    if "C" not in tile:
        return False
    xp = namespace(tile["C"])
    return ~(xp.all(xp.isfinite(tile["C"]), axis=(0, 1)) & xp.all(xp.isfinite(tile["d"]), axis=0))


def check_real_constraints(constraints: dict[str, Array]) -> None:
    if any(is_complex(array) for array in constraints.values()):
        raise TypeError("constraints are complex, but all the parameters are real")
