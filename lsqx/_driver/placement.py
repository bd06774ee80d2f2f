"""Where a call computes, and where its results live."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._backend import NUMPY, Array, Backend, Device, Tile, backend_named, backend_of
from .._stored import stored_as

Progress = Callable[[int, int], object]


@stored_as("Compile")
class Compile(NamedTuple):
    """The argument `compile`."""

    requested: bool | None  # None: if it pays
    problems: int | None = None  # in the whole batch, if the call is one block of it
    is_eager: bool = False  # many such calls are to come, so any kernel will pay
    is_likely: bool = False  # many have come, so a model is recorded in the form that a kernel needs

    @property
    def wants_kernel(self) -> bool:
        return bool(self.requested) or self.is_eager or self.is_likely


_NEVER, _ALWAYS = Compile(False), Compile(True)
_MOST_THREADS = 1024  # each holds a tile's working memory, and no machine gains from more


@dataclass(frozen=True)
class Placement:
    backend: Backend  # does the arithmetic
    storage: Backend  # holds the data and the results
    device: Device = None
    traced: bool = False  # some input has no value yet, so the whole solve must be one program
    workers: int = 1
    progress: Progress | None = None
    compile: Compile = _NEVER
    is_on_one_cpu: bool = False  # of a backend that compiles: as far as can be told, the host can read all the arrays

    @property
    def host(self) -> "Placement | None":
        """Where fused kernels would work on the arrays of a backend that compiles, if they may."""
        if not self.is_on_one_cpu or self.compile.requested is False:
            return None
        return Placement(NUMPY, NUMPY, None, self.traced, self.workers, None if self.traced else self.progress, _ALWAYS)

    def without_fusion(self) -> "Placement":
        return replace(self, compile=_NEVER)

    def entered(self) -> contextlib.AbstractContextManager[object]:
        is_widened = self.is_streamed and self.backend.compiles
        return self._in_double_precision() if is_widened else self.backend.working_on(self.device)

    @contextlib.contextmanager
    def _in_double_precision(self) -> Iterator[None]:
        engine: Any = self.backend
        with engine.working_on(self.device), engine.double_precision():
            yield

    @property
    def is_streamed(self) -> bool:
        """Host data are sent through another backend."""
        return self.backend is not self.storage

    @property
    def widest_float(self) -> np.dtype:
        return self.storage.widest_float(self.device)

    @property
    def tile_bytes(self) -> int:
        if self.backend is NUMPY:
            return self.backend.tile_bytes
        with self.backend.working_on(self.device):
            return self.backend.tile_bytes

    def place(self, array: Array, dtype: np.dtype | None = None) -> Array:
        """`array`, in `dtype` if one is given, where the arithmetic is done."""
        if type(array) is np.ndarray and self.backend is NUMPY:
            return np.asarray(array, dtype)
        owner = backend_of(array)
        array = array if dtype is None else owner.cast(array, dtype)
        return array if owner is self.backend else self.backend.from_host(array, self.device)

    def place_all(self, tile: Tile) -> Tile:
        return {key: self.place(array) for key, array in tile.items()}


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_compile(compile: object) -> Compile:
    if not isinstance(compile, Compile | bool | np.bool_ | None):
        raise TypeError(f"compile must be True, False or None, not {compile!r}")
    return compile if isinstance(compile, Compile) else Compile(None if compile is None else bool(compile))


def find_placement(
    arrays: Iterable[Array],
    backend: str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
    compile: Compile | bool | None = False,
) -> Placement:
    """The placement for a call with these inputs, the data first."""
    if workers is not None and (not isinstance(workers, int | np.integer) or (workers < 1 and workers != -1)):
        raise ValueError(f"workers must be a positive integer, or None or -1 for all cores, not {workers!r}")
    on_device = [array for array in arrays if type(array) is not np.ndarray and backend_of(array) is not NUMPY]
    owners = list(dict.fromkeys(backend_of(array) for array in on_device))
    if len(owners) > 1:
        names = " and ".join(owner.name for owner in owners)
        raise TypeError(f"the arguments mix {names} arrays; move them all to one backend")
    storage = owners[0] if owners else NUMPY
    engine = storage if backend is None else backend_named(backend)
    if storage is not NUMPY and engine is not storage:
        raise TypeError(f"backend={backend!r} is for host data, but the arguments hold {storage.name} arrays")
    device = storage.device_of(on_device[0]) if on_device else None
    traced = any(storage.is_traced(array) for array in on_device)
    threads = available_cores() if workers in (None, -1) else min(int(workers or 1), _MOST_THREADS)
    is_on_one_cpu = storage.compiles and storage.are_on_one_cpu(on_device)
    return Placement(engine, storage, device, traced, threads, progress, check_compile(compile), is_on_one_cpu)
