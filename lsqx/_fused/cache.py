"""Kernels that have been built, by this process or by an earlier one.

The key is what a kernel does, literals included, and never which function it came from. So a value that a model
closes over cannot meet a stale kernel.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from .._record.kernels.kernel_graph import NotTraceable
from . import disk
from .disk import Entry
from .key import key_of


class Storable(Protocol):
    @staticmethod
    def target() -> object:
        """What decides the code, besides the arguments of `build` and lsqx itself."""

    @staticmethod
    def build(ufuncs: list[np.ufunc], *arguments: Any) -> Entry:
        """The entry knows each ufunc by its place in the list, to which any others but NumPy's are added."""

    def __init__(self, entry: Entry, ufuncs: list[np.ufunc]) -> None: ...


Built = TypeVar("Built", bound=Storable)
MOST_KERNELS = 64  # in memory
# It makes the context in which a kernel is built, for a caller who wants to be told of that.
announcing: ContextVar[Callable[[], contextlib.AbstractContextManager[object]]] = ContextVar(
    "announcing", default=contextlib.nullcontext
)


class _Slot:
    """Threads that want one kernel wait for one build, and no other thread waits."""

    def __init__(self) -> None:
        self.found: object = None  # the kernel, or why there can be none
        self._locks: dict[int, threading.Lock] = {}

    @property
    def lock(self) -> threading.Lock:
        """One for each process, since a forked child lacks the thread that may have held its parent's."""
        return self._locks.setdefault(os.getpid(), threading.Lock())


_ANY = _Slot()  # its lock keeps two threads from each making a slot for one kernel


@functools.lru_cache(maxsize=MOST_KERNELS)
def _built(kind: type, *arguments: Hashable) -> _Slot:
    return _Slot()


def compiled(kind: type[Built], *arguments: Hashable) -> Built:
    with _ANY.lock:
        slot = _built(kind, *arguments)
    with slot.lock:
        if slot.found is None:
            slot.found = _loaded_or_built(kind, arguments)
    if isinstance(slot.found, str):
        raise NotTraceable(slot.found)
    return cast(Built, slot.found)


def _loaded_or_built(kind: type[Storable], arguments: tuple[Hashable, ...]) -> Storable | str:
    folder = disk.private_folder()
    key = folder and key_of(kind, kind.target(), *arguments)
    ufuncs = list(key.ufuncs) if key else []
    entry = disk.read(folder, key.digest) if folder and key else None
    if entry is None:
        try:
            with announcing.get()():
                entry = kind.build(ufuncs, *arguments)
        except NotTraceable as error:
            entry = Entry({"refusal": str(error)})
        if folder and key and len(ufuncs) == len(key.ufuncs):
            disk.write(folder, key.digest, entry)
    return entry.facts["refusal"] if "refusal" in entry.facts else kind(entry, ufuncs)
