"""Kernels that have been built.

The key is what a kernel does, literals included, and a model is recorded anew in each call. So a value that the model
closes over cannot meet a stale kernel.
"""

import functools
import os
import threading
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

from .._record.kernels.kernel_graph import NotTraceable

Built = TypeVar("Built")
MOST_KERNELS = 64
_building = threading.Lock()  # threads that arrive together wait for one build
if hasattr(os, "register_at_fork"):
    # A child has no other thread, so a build that was under way would hold this lock, and llvmlite's own, for ever.
    os.register_at_fork(before=_building.acquire, after_in_parent=_building.release, after_in_child=_building.release)


@functools.lru_cache(maxsize=MOST_KERNELS)
def _built(build: Callable[..., object], *key: Hashable) -> object:
    try:
        return build(*key)
    except NotTraceable as error:
        return str(error)


def compiled(build: Callable[..., Built], *key: Hashable) -> Built:
    """`build(*key)`, or what it gave before."""
    with _building:
        found = _built(build, *key)
    if isinstance(found, str):
        raise NotTraceable(found)
    return cast(Built, found)
