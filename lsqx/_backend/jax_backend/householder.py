"""QR of a stack by reflections, one column of all its matrices at a time.

On a GPU, JAX's own QR calls cuSOLVER from the host for each matrix in turn.
"""

import jax.numpy as jnp
from jax import lax

from ..types import Array


def householder_qr(matrices: Array, with_q: bool) -> tuple[Array | None, Array]:
    """For (B, m, n) with m ≥ n: Q (B, m, n) and R (B, n, n)."""
    rows, n = matrices.shape[1:]
    row = jnp.arange(rows)
    # With no entry above 1, no square overflows.
    scale = lax.stop_gradient(jnp.max(jnp.abs(matrices), axis=1, keepdims=True))
    scale = jnp.where(scale > jnp.finfo(scale.dtype).tiny, scale, 1.0)

    def eliminate(work: Array, j: Array) -> tuple[Array, Array]:
        normal = _normal(jnp.where(row >= j, lax.dynamic_index_in_dim(work, j, 2, keepdims=False), 0.0), row == j)
        return _reflected(work, normal), normal

    work, normals = lax.scan(eliminate, matrices / scale, jnp.arange(n))
    upper = jnp.triu(work[:, :n]) * scale
    if not with_q:
        return None, upper
    columns = jnp.zeros_like(matrices) + jnp.eye(rows, n, dtype=matrices.dtype)
    return lax.scan(lambda q, normal: (_reflected(q, normal), None), columns, normals, reverse=True)[0], upper


def _normal(column: Array, is_pivot: Array) -> Array:
    """Of the mirror that takes the column (B, m) onto its pivot's axis, with length √2. Zero for an empty column."""
    squares = jnp.sum(column * column, axis=1, keepdims=True)
    is_empty = squares < jnp.finfo(squares.dtype).tiny / jnp.finfo(squares.dtype).eps
    length = jnp.sqrt(jnp.where(is_empty, 1.0, squares))
    pivot = jnp.sum(jnp.where(is_pivot, column, 0.0), axis=1, keepdims=True)
    shift = jnp.where(pivot < 0, -length, length)
    return jnp.where(is_empty, 0.0, (column + jnp.where(is_pivot, shift, 0.0)) * lax.rsqrt(shift * (shift + pivot)))


def _reflected(matrices: Array, normal: Array) -> Array:
    return matrices - normal[:, :, None] * jnp.sum(normal[:, :, None] * matrices, axis=1, keepdims=True)
