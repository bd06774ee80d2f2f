"""A call with Dask arrays, as one task for each block. Results travel in arrays of objects, one for each block."""

import math
import sys
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._backend import Array, Foreign, require
from ..._inputs.arrays import ArrayLike, as_array, as_unread, broadcast_batch
from ..._inputs.calls import Axes, Call, HoldsArrays, arrays_in
from ..._inputs.containers.deferred import Deferred
from ..._inputs.containers.kinds import is_dask, is_file
from ..._inputs.warn import as_one_call
from ..._stored import stored_as

Chunks = tuple[tuple[int, ...], ...]
_Found = TypeVar("_Found")
_SMALL_BLOCK = 32 << 20  # bytes


@stored_as("Slot")
@dataclass(frozen=True)
class Slot:
    """Stands for a block in the arguments of a task."""

    number: int
    ndim: int = 1  # so that a tuple of these is still read as several predictors


@stored_as("Split")
class Split(NamedTuple, Generic[Call]):
    template: Call
    arrays: list[Foreign]  # each with all the batch axes, of which any may have length 1, or with none
    axes: list[Axes]
    chunks: Chunks  # of the batch


def is_lazy(call: HoldsArrays) -> bool:
    return "dask" in sys.modules and any(_holds_dask(value) for _, value, _ in arrays_in(call))


def _holds_dask(value: ArrayLike, depth: int = 2) -> bool:
    """Whether it is a Dask array, or a short nest that holds one."""
    if isinstance(value, tuple | list) and depth:
        return any(_holds_dask(item, depth - 1) for item in value[:64])
    return is_dask(value)


def _dask() -> ModuleType:
    return require("dask.array", "dask")


def split_call(call: Call, chunks: Chunks | None = None) -> Split[Call]:
    da, roles, shapes = _dask(), [], {}
    arrays: list[Foreign] = []

    def take(name: str, value: Foreign, axes: Axes) -> Foreign:
        if isinstance(value, Deferred) or (is_file(value) and value.shape):
            value = _from_source(as_unread(value, name))
        if not isinstance(value, da.Array):
            value = as_array(value, name)
            if value.ndim < len(axes) or (value.ndim == len(axes) and "row" not in axes):
                return value
        elif any(math.isnan(length) for length in value.shape):
            raise ValueError(f"{name} has chunks of unknown size; call compute_chunk_sizes() on it first")
        axes = axes[max(len(axes) - value.ndim, 0) :]
        shapes[f"{name}[{len(arrays)}]" if name in shapes else name] = tuple(value.shape[: value.ndim - len(axes)])
        arrays.append(value)
        roles.append(axes)
        return Slot(len(arrays) - 1)

    template = call.map_arrays(take)
    own = () if chunks is None else tuple(map(sum, chunks))
    batch = broadcast_batch({"the fit": own} | shapes)
    if chunks is not None and batch != own:
        raise ValueError(f"the batch shape {batch} goes beyond that of the lazy fit, {own}")
    arrays = [a[(None,) * (len(batch) - len(shape))] if shape else a for a, shape in zip(arrays, shapes.values())]
    lazy = [a for a, shape in zip(arrays, shapes.values()) if shape and isinstance(a, da.Array)]
    return Split(template, arrays, roles, _batch_chunks(batch, lazy) if chunks is None else chunks)


def _from_source(array: Deferred) -> Foreign:
    """netCDF's library is not safe in threads, hence the lock."""
    lazy = (
        _dask().from_array(array.source, name=False, asarray=False, lock=is_file(array.source)).transpose(array.order)
    )
    return lazy.rechunk(dict.fromkeys(range(1 - array.merged, 0), -1)).reshape(array.shape)


def _batch_chunks(batch: tuple[int, ...], lazy: list[Foreign]) -> Chunks:
    """Those of the largest lazy argument, cut finer if joining its observations would make the blocks too large."""
    chunks, rank = [(length,) for length in batch], len(batch)
    for array in sorted(lazy, key=lambda a: a.size):
        limit = max(math.prod(array.chunksize) * array.dtype.itemsize, _SMALL_BLOCK)
        if math.prod(array.chunksize[:rank] + array.shape[rank:]) * array.dtype.itemsize > limit:
            array = array.rechunk(("auto",) * rank + (-1,) * (array.ndim - rank), block_size_limit=limit)
        chunks = [own if sum(own) == length else kept for own, kept, length in zip(array.chunks, chunks, batch)]
    return tuple(chunks)


def filled(template: Call, blocks: Sequence[Array]) -> Call:
    return template.map_arrays(lambda name, value, axes: blocks[value.number] if isinstance(value, Slot) else value)


def boxed(value: object, ndim: int) -> np.ndarray:
    box = np.empty((1,) * ndim, object)
    box[(0,) * ndim] = value
    return box


@stored_as("Task")
class BlockTask:
    """Hides the arguments from Dask, which would search them for tasks."""

    def __init__(self, function: Callable[..., object], template: HoldsArrays, ndim: int, takes_box: bool) -> None:
        self._function, self._template, self._ndim, self._takes_box = function, template, ndim, takes_box

    def __call__(self, *blocks: Array) -> np.ndarray:
        earlier = [blocks[-1].item()] if self._takes_box else []
        with as_one_call(vars(self).setdefault("_said", {})):
            return boxed(self._function(*earlier, filled(self._template, blocks)), self._ndim)


def map_call(
    function: Callable[..., object], split: Split, rows: tuple[int, ...] = (), boxes: Foreign = None
) -> Foreign:
    """A result for each block of the batch and, if `rows` gives their chunks, of the rows.

    With `boxes`, the function first gets the block's earlier result.
    """
    da = _dask()
    outer = tuple(f"batch {i}" for i in range(len(split.chunks))) + ("row",) * bool(rows)
    pairs: list[Foreign] = []
    for number, (array, axes) in enumerate(zip(split.arrays, split.axes)):
        lead = array.ndim - len(axes)
        wanted = [c if sum(c) == length else (1,) for c, length in zip(split.chunks, array.shape[:lead])]
        index = list(outer[:lead])
        for axis, length in zip(axes, array.shape[lead:]):
            by_rows = axis == "row" and bool(rows) and length == sum(rows)
            wanted.append(rows if by_rows else (length,))
            index.append("row" if by_rows else f"{axis} of {number}")
        if not isinstance(array, da.Array):
            array = da.from_array(array, tuple(wanted), name=False, asarray=False)
        pairs += [array.rechunk(tuple(wanted)), tuple(index)]
    if boxes is not None:
        pairs += [boxes, outer + ("merged",) * (boxes.ndim - len(outer))]
    return da.blockwise(
        BlockTask(function, split.template, len(outer), boxes is not None),
        outer,
        *pairs,
        name=f"lsqx-solve-{uuid.uuid4().hex}",
        adjust_chunks=dict.fromkeys(outer, 1),
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0,) * len(outer), object),
    )


def empty_call(function: Callable[..., _Found], split: Split, most_rows: int | None = None) -> _Found:
    """The call on no problems, which checks the arguments now and tells the names, shapes and types."""
    blanks = []
    for array, axes in zip(split.arrays, split.axes):
        lead = array.ndim - len(axes)
        core = [min(n, most_rows or n) if axis == "row" else n for axis, n in zip(axes, array.shape[lead:])]
        if isinstance(array, _dask().Array) or lead or most_rows:
            array = np.ones((0,) * max(len(split.chunks), 1) + tuple(core), array.dtype)
        blanks.append(array)
    return function(filled(split.template, blanks))
