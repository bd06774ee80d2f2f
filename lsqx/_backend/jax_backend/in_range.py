"""A division and a power whose slopes stay in float32's range wherever their values do.

JAX's own slope of a quotient holds the divisor's square, which is too large for a Lorentzian of 10 GHz. That of `x**y`
holds `x**(y - 1)`, which XLA rounds to zero before the value, in the tail of a Crystal Ball.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ..types import Array


def _is_narrow(array: Array) -> bool:
    return jnp.finfo(array.dtype).bits <= 32


def quotient(numerator: Array, divisor: Array) -> Array:
    return _quotient(numerator, divisor) if _is_narrow(divisor) else lax.div(numerator, divisor)


@jax.custom_jvp
def _quotient(numerator: Array, divisor: Array) -> Array:
    return lax.div(numerator, divisor)


def _slope_of_quotient(operands: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    value, (above, below) = _quotient(*operands), tangents
    change = above if isinstance(below, SymbolicZero) else -value * below
    change = change if isinstance(above, SymbolicZero) or isinstance(below, SymbolicZero) else change + above
    return value, jnp.broadcast_to(change * _quotient(jnp.ones_like(operands[1]), operands[1]), value.shape)


def are_real_alike(base: Array, exponent: Array) -> bool:
    return base.dtype == exponent.dtype and jnp.issubdtype(base.dtype, jnp.floating)


def power(base: Array, exponent: Array) -> Array:
    return _power(base, exponent) if are_real_alike(base, exponent) else lax.pow(base, exponent)


@jax.custom_jvp
def _power(base: Array, exponent: Array) -> Array:
    return lax.pow(base, exponent)


def _slope_of_power(operands: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    (base, exponent), value = operands, _power(*operands)
    change, is_large = jnp.zeros_like(value), jnp.abs(base) > 1
    if not isinstance(tangents[0], SymbolicZero):
        own = exponent * _power(jnp.where(is_large | ((exponent == 0) & (base == 0)), 1.0, base), exponent - 1)
        change += tangents[0] * jnp.where(is_large, exponent / jnp.where(is_large, base, 1.0) * value, own)
    if not isinstance(tangents[1], SymbolicZero):
        # A negative base needs a whole exponent, which must be fixed. Its NaN would spoil the other slopes.
        change += tangents[1] * (jnp.log(jnp.where(base > 0, base, 1.0)) * value)
    return value, change


_quotient.defjvp(_slope_of_quotient, symbolic_zeros=True)
_power.defjvp(_slope_of_power, symbolic_zeros=True)
