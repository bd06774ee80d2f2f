"""Cutting a call whose arrays are not all in memory into calls whose arrays are."""

import itertools
import math
from collections.abc import Iterator

from ..arrays import ArrayLike, as_array, as_unread, broadcast_batch
from ..calls import Axes, Call, HoldsArrays, arrays_in
from ..containers.deferred import SLAB_ENTRIES, Deferred
from ..containers.kinds import is_file

Index = tuple[slice, ...]


def has_unread(call: HoldsArrays) -> bool:
    return any(is_file(value) or isinstance(value, Deferred) for _, value, _ in arrays_in(call))


def unread(call: Call) -> Call:
    return call.map_arrays(lambda name, value, axes: as_unread(value, name))


def _lead(array: ArrayLike, axes: Axes) -> tuple[int, ...]:
    return tuple(array.shape[: max(array.ndim - len(axes), 0)])


def batch_of(call: HoldsArrays) -> tuple[int, ...]:
    """Of a call that has been through `unread`."""
    return broadcast_batch({f"{name} ({i})": _lead(a, axes) for i, (name, a, axes) in enumerate(arrays_in(call))})


def along_batch(call: Call) -> Iterator[tuple[Index, Call]]:
    """Each part with its place in the batch. What all the problems share is read once."""
    batch = batch_of(call)
    call = call.map_arrays(lambda name, a, axes: a if math.prod(_lead(a, axes)) > 1 else as_array(a, name))
    large = [(array, len(_lead(array, axes))) for _, array, axes in arrays_in(call) if isinstance(array, Deferred)]
    entries = max((math.prod(array.shape[lead:]) for array, lead in large), default=1)
    chunks = [a.chunk_shape[:lead] for a, lead in large if lead == len(batch)]
    lengths = _slab_shape(batch, chunks[0] if chunks else (1,) * len(batch), max(SLAB_ENTRIES // max(entries, 1), 1))
    for corner in itertools.product(*(range(0, max(total, 1), step) for total, step in zip(batch, lengths))):
        index = tuple(slice(start, min(start + step, total)) for start, step, total in zip(corner, lengths, batch))

        def cut(name: str, array: ArrayLike, axes: Axes, index: Index = index) -> ArrayLike:
            lead = _lead(array, axes)
            own = tuple(part if n > 1 else slice(None) for part, n in zip(index[len(index) - len(lead) :], lead))
            return _read(array, own, name)

        yield index, call.map_arrays(cut)


def _slab_shape(batch: tuple[int, ...], chunk: tuple[int, ...], most: int) -> list[int]:
    """Of at most so many problems: whole chunks of the file if they fit, and else whole rows of them."""
    lengths = [max(min(pair), 1) for pair in zip(chunk, batch)]
    for axis in range(len(batch)):
        lengths[axis] = max(min(lengths[axis], most // math.prod(lengths[axis + 1 :])), 1)
    for axis in reversed(range(len(batch))):
        lengths[axis] = max(min(lengths[axis] * max(most // math.prod(lengths), 1), batch[axis]), 1)
    return lengths


def is_tall(call: HoldsArrays) -> bool:
    """Whether one problem's share of a file is more than a slab."""
    return any(
        isinstance(array, Deferred) and math.prod(array.shape[len(_lead(array, axes)) :]) > SLAB_ENTRIES
        for _, array, axes in arrays_in(call)
    )


def along_rows(call: Call) -> Iterator[Call]:
    found = [(a, a.ndim - len(axes)) for _, a, axes in arrays_in(call) if "row" in axes and a.ndim >= len(axes)]
    rows = max((array.shape[place] for array, place in found), default=0)
    if not rows or any(array.shape[place] not in (1, rows) for array, place in found):
        yield call.map_arrays(lambda name, array, axes: as_array(array, name))  # and the usual checks will speak
        return
    step = max(SLAB_ENTRIES * rows // max(1, *(math.prod(array.shape) for array, _ in found)), 1)
    for start in range(0, rows, step):

        def cut(name: str, array: ArrayLike, axes: Axes, start: int = start) -> ArrayLike:
            place = array.ndim - len(axes)
            is_cut = "row" in axes and place >= 0 and array.shape[place] == rows
            return _read(array, (*[slice(None)] * place, slice(start, min(start + step, rows))) if is_cut else (), name)

        yield call.map_arrays(cut)


def _read(array: ArrayLike, index: Index, name: str) -> ArrayLike:
    return as_array(array[index] if isinstance(array, Deferred) else array[(*index, ...)] if index else array, name)
