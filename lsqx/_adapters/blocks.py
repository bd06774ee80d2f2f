"""A call with Dask arrays, as one task for each block. Results travel in arrays of objects, one for each block."""

import math
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend import require
from .._inputs.arrays import as_array, broadcast_batch
from .allocator import reusing_freed_memory
from .arguments import Axes, map_arrays

Chunks = tuple[tuple[int, ...], ...]
_SMALL_BLOCK = 32 << 20  # bytes


class _Slot(NamedTuple):
    """Stands for a block in the arguments of a task."""

    number: int


class Split(NamedTuple):
    template: dict[str, Any]
    arrays: list[Any]  # each with all the batch axes, of which any may have length 1, or with none
    axes: list[Axes]
    chunks: Chunks  # of the batch


def _dask() -> Any:
    return require("dask.array", "dask")


def split_call(arguments: dict[str, Any], chunks: Chunks | None = None) -> Split:
    da, roles, shapes = _dask(), [], {}
    arrays: list[Any] = []

    def take(name: str, value: Any, axes: Axes) -> Any:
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
        return _Slot(len(arrays) - 1)

    template = map_arrays(take, arguments)
    own = () if chunks is None else tuple(map(sum, chunks))
    batch = broadcast_batch({"the fit": own} | shapes)
    if chunks is not None and batch != own:
        raise ValueError(f"the batch shape {batch} goes beyond that of the lazy fit, {own}")
    arrays = [a[(None,) * (len(batch) - len(shape))] if shape else a for a, shape in zip(arrays, shapes.values())]
    lazy = [a for a, shape in zip(arrays, shapes.values()) if shape and isinstance(a, da.Array)]
    return Split(template, arrays, roles, _batch_chunks(batch, lazy) if chunks is None else chunks)


def _batch_chunks(batch: tuple[int, ...], lazy: list[Any]) -> Chunks:
    """Those of the largest lazy argument, cut finer if joining its observations would make the blocks too large."""
    chunks, rank = [(length,) for length in batch], len(batch)
    for array in sorted(lazy, key=lambda a: a.size):
        limit = max(math.prod(array.chunksize) * array.dtype.itemsize, _SMALL_BLOCK)
        if math.prod(array.chunksize[:rank] + array.shape[rank:]) * array.dtype.itemsize > limit:
            array = array.rechunk(("auto",) * rank + (-1,) * (array.ndim - rank), block_size_limit=limit)
        chunks = [own if sum(own) == length else kept for own, kept, length in zip(array.chunks, chunks, batch)]
    return tuple(chunks)


def _filled(value: Any, blocks: Any) -> Any:
    if isinstance(value, _Slot):
        return blocks[value.number]
    if type(value) in (tuple, list):
        return type(value)(_filled(item, blocks) for item in value)
    return {key: _filled(item, blocks) for key, item in value.items()} if type(value) is dict else value


def boxed(value: Any, ndim: int) -> np.ndarray:
    box = np.empty((1,) * ndim, object)
    box[(0,) * ndim] = value
    return box


class _Task:
    """Hides the arguments from Dask, which would search them for tasks."""

    def __init__(self, function: Callable[..., Any], template: dict[str, Any], ndim: int, takes_box: bool) -> None:
        self._function, self._template, self._ndim, self._takes_box = function, template, ndim, takes_box

    def __call__(self, *blocks: Any) -> np.ndarray:
        earlier = [blocks[-1].item()] if self._takes_box else []
        with reusing_freed_memory():
            return boxed(self._function(*earlier, **_filled(self._template, blocks)), self._ndim)


def map_call(function: Callable[..., Any], split: Split, rows: tuple[int, ...] = (), boxes: Any = None) -> Any:
    """A result for each block of the batch and, if `rows` gives their chunks, of the rows.

    With `boxes`, the function first gets the block's earlier result.
    """
    da = _dask()
    outer = tuple(f"batch {i}" for i in range(len(split.chunks))) + ("row",) * bool(rows)
    pairs: list[Any] = []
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
        _Task(function, split.template, len(outer), boxes is not None),
        outer,
        *pairs,
        name=f"lsqx-solve-{uuid.uuid4().hex}",
        adjust_chunks=dict.fromkeys(outer, 1),
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0,) * len(outer), object),
    )


def empty_call(function: Callable[..., Any], split: Split, most_rows: int | None = None) -> Any:
    """The call on no problems, which checks the arguments now and tells the names, shapes and types."""
    blanks = []
    for array, axes in zip(split.arrays, split.axes):
        lead = array.ndim - len(axes)
        core = [min(n, most_rows or n) if axis == "row" else n for axis, n in zip(axes, array.shape[lead:])]
        if isinstance(array, _dask().Array) or lead or most_rows:
            array = np.ones((0,) * max(len(split.chunks), 1) + tuple(core), array.dtype)
        blanks.append(array)
    return function(**_filled(split.template, blanks))
