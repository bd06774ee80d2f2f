"""Compiled loops."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..trees import Array


def iterate(step: Callable[[Any, Any], Any], state: Any, data: Any) -> Any:
    def body(old: Any) -> Any:
        new = step(old, data)
        guarded = getattr(old, "self_guarded", ())
        kept = jax.tree.map(partial(jnp.where, old.active), new, old)
        return kept._replace(**{name: getattr(new, name) for name in guarded})

    return lax.while_loop(lambda current: jnp.any(current.active), body, varying_like(state, (state, data)))


def varying_like(state: Any, sources: Any) -> Any:
    """Inside `shard_map` a loop's state must, from the start, be typed as differing between devices."""
    axes = frozenset().union(*(_varying_axes(array) for array in jax.tree.leaves(sources)))
    if not axes:
        return state
    return jax.tree.map(lambda array: lax.pcast(array, tuple(axes - _varying_axes(array)), to="varying"), state)


def _varying_axes(array: Array) -> frozenset[Any]:
    return frozenset(jax.typeof(array).manual_axis_type.varying)
