"""JAX's counterparts of SciPy's special functions."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import jax.scipy.special

from ..types import Array

_FAR, _TERMS = 8, 18  # beyond this x, so many terms of erfcx's asymptotic series reach float64's rounding


def counterpart(name: str) -> Callable[..., Array] | None:
    """It takes integers where SciPy's does."""
    function = _erfcx if name == "erfcx" else getattr(jax.scipy.special, {"psi": "digamma"}.get(name, name), None)
    return function and functools.partial(_on_reals, function)


def _on_reals(function: Callable[..., Array], *operands: Array) -> Array:
    return function(*(operand * 1.0 for operand in operands))


def _erfcx(x: Array) -> Array:
    """JAX's own is zero just before it changes to this series, where XLA has flushed erfc(x)."""
    is_far = x > _FAR
    inverse = 1 / jnp.where(is_far, x, _FAR)
    series = functools.reduce(lambda tail, k: 1 - (k - 0.5) * inverse**2 * tail, range(_TERMS, 0, -1), 1.0)
    near = jnp.where(is_far, 0.0, x)
    return jnp.where(is_far, series * inverse / math.sqrt(math.pi), jnp.exp(near * near) * jax.scipy.special.erfc(near))
