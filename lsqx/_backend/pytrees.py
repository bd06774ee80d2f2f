"""Making classes JAX pytrees, without being the one to import JAX."""

import sys
import threading
from typing import Any

from .closures import reachable
from .trees import Array

_registered: set[type] = set()
_lock = threading.Lock()


def register_pytree(cls: Any) -> None:
    """Call it whenever an instance is made. The class has `_flatten` and `_unflatten`."""
    if cls in _registered or not hasattr(sys.modules.get("jax"), "tree_util"):
        return
    with _lock:
        if cls not in _registered:
            sys.modules["jax"].tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)
            _registered.add(cls)


def tracers_in(function: Any) -> list[Array]:
    """The traced JAX values that a function closes over."""
    if not hasattr(sys.modules.get("jax"), "core"):
        return []
    from .jax_backend import JAX

    if not JAX.is_traced(None):
        return []
    return [value for _, value in reachable(function) if isinstance(value, sys.modules["jax"].core.Tracer)]


def jax_arrays_in(tree: Any, functions: Any) -> list[Array]:
    """The JAX arrays in a pytree, and those that the functions close over."""
    if not hasattr(sys.modules.get("jax"), "core"):
        return []
    jax = sys.modules["jax"]
    values = (*jax.tree.leaves(tree), *(value for _, value in reachable(functions)))
    return [value for value in values if isinstance(value, jax.Array | jax.core.Tracer)]
