"""Kernels that have been built.

The key is what a kernel does, literals included, and a model is recorded anew in each call. So a value that the model
closes over cannot meet a stale kernel.
"""

import functools
import threading

from .._record.kernel_graph import NotTraceable
from .compiled import CompiledKernel, Signature

MOST_KERNELS = 64
_building = threading.Lock()  # threads that arrive together wait for one build


@functools.lru_cache(maxsize=MOST_KERNELS)
def _built(signature: Signature) -> CompiledKernel | str:
    try:
        return CompiledKernel(signature)
    except NotTraceable as error:
        return str(error)


def compiled(signature: Signature) -> CompiledKernel:
    with _building:
        found = _built(signature)
    if isinstance(found, str):
        raise NotTraceable(found)
    return found
