"""Making classes JAX pytrees, without being the one to import JAX."""

import sys
import threading
from typing import Any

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
