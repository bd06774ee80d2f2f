"""Compiled loops."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ..types import Nest
from .equations import is_key


def iterate(step: Callable[[Nest, Nest], Nest], state: Nest, data: Nest) -> Nest:
    def body(old: Nest) -> Nest:
        new = step(old, data)
        guarded = getattr(old, "frozen_when_inactive", ())
        # A lone problem is active for as long as its loop runs, and XLA then has no masks to compile.
        active = old.active if old.active.size > 1 else True
        kept = jax.tree.map(functools.partial(jnp.where, active), new, old)
        return kept._replace(**{name: getattr(new, name) for name in guarded})

    return lax.while_loop(lambda current: jnp.any(current.active), body, varying_like(state, (state, data)))


def varying_like(state: Nest, sources: Nest) -> Nest:
    """Inside `shard_map` a loop's state, and a primitive's operands, must all be typed as differing between devices."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    # It is false, but of a type that differs wherever a source does.
    numbers = (array for array in jax.tree.leaves(sources) if not is_key(array))
    never = functools.reduce(jnp.logical_or, (jnp.any(jnp.ravel(a)[:0] != 0) for a in numbers), jnp.asarray(False))
    return jax.tree.map(lambda a: a if is_key(a) else jnp.where(never, jnp.zeros_like(a), a), state)
