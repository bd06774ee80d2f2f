"""A division whose slope stays in range. JAX's own holds the divisor's square, which float32 cannot for a Lorentzian
of 10 GHz."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ..types import Array


@jax.custom_jvp
def quotient(numerator: Array, divisor: Array) -> Array:
    return lax.div(numerator, divisor)


def _slope_of_quotient(operands: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    value, (above, below) = quotient(*operands), tangents
    change = above if isinstance(below, SymbolicZero) else -value * below
    change = change if isinstance(above, SymbolicZero) or isinstance(below, SymbolicZero) else change + above
    return value, jnp.broadcast_to(change * quotient(jnp.ones_like(operands[1]), operands[1]), value.shape)


quotient.defjvp(_slope_of_quotient, symbolic_zeros=True)
