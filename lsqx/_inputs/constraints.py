"""Bounds and constraints as a kernel has them, and their real form."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._backend import Array, backend_of, namespace
from .._driver import Operand
from .._linalg.stacks import finite_or_zero
from .arrays import ArrayLike, is_complex, like_kind

PAIRS_HINT = ". If it holds a pair for each parameter, pass bounds=tuple(zip(*pairs))"


class Bounds(NamedTuple):
    """In a kernel: (n, B or 1) each."""

    lower: Array
    upper: Array

    def touches(self, params: Array) -> Array:
        return (params <= self.lower) | (params >= self.upper)


class Constraints(NamedTuple):
    """In a kernel: d ≤ C params ≤ upper, with C (k, n, B or 1) and the others (k, B or 1)."""

    C: Array
    d: Array
    upper: Array | None = None  # None if all are equalities
    slack: Array = None  # by which rounding may miss each, where that has been worked out

    @property
    def top(self) -> Array:
        return self.d if self.upper is None else self.upper

    def shortfall(self) -> Array:
        """For those on a step, as the next two are: the change in each row that would just meet it."""
        xp = namespace(self.d)
        return xp.where(self.d <= 0, xp.where(self.top >= 0, 0.0, self.top), self.d)

    def are_met(self) -> Array:
        xp = namespace(self.d)
        is_inside = (self.d <= self.slack) & (self.top >= -self.slack) & (self.d <= self.top)
        return xp.all(is_inside & (self.slack < xp.inf), axis=0)

    def resting(self) -> tuple[Array, Array]:
        """Which rows are at a limit or beyond it, and the change that brings each exactly to its nearer one."""
        xp = namespace(self.d)
        nearer = finite_or_zero(xp.where(self.d > -self.top, self.d, self.top))
        return (self.d >= -self.slack) | (self.top <= self.slack), nearer

    def equalities(self, chosen: Array, targets: Array) -> "Constraints":
        """These rows at these values. The others become rows of zeros."""
        xp = namespace(self.C)
        return Constraints(xp.where(chosen[:, None, :], self.C, 0.0), xp.where(chosen, targets, 0.0))


def within(bounds: Bounds | None, params: Array) -> Array:
    """The nearest point that meets the bounds."""
    xp = namespace(params)
    return params if bounds is None else xp.minimum(xp.maximum(params, bounds.lower), bounds.upper)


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


def real_constraints(
    C: Array | None, d: Array | None, complex_unknowns: Sequence[bool], upper: Array | None = None
) -> Constraints | None:
    """For the real unknowns, with two rows for each complex equation. Invalid entries become 0."""
    if C is None:
        return None
    xp, matrix, targets = namespace(C), finite_or_zero(C), None if d is None else finite_or_zero(d)
    if d is not None and upper is not None:
        return Constraints(matrix, xp.where(d < xp.inf, d, 0.0), xp.where(upper > -xp.inf, upper, 0.0))
    if not any(complex_unknowns) or C.shape[1] != len(complex_unknowns):  # it has a column for each real part
        return Constraints(matrix, targets)
    kept = np.flatnonzero([[True, imaginary] for imaginary in complex_unknowns])
    columns = backend_of(matrix).take(real_columns(matrix), kept, 1)
    return Constraints(real_pairs(columns), None if targets is None else real_pairs(targets))


def invalid_constraints(C: Array | None, d: Array | None, upper: Array | None = None) -> Array | bool:
    if C is None:
        return False
    xp = namespace(C)
    is_valid = xp.isfinite(d) if upper is None else (d < xp.inf) & (upper > -xp.inf)
    return ~(xp.all(xp.isfinite(C), axis=(0, 1)) & xp.all(is_valid, axis=0))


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
