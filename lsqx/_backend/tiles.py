"""Reading tiles out of operands, and collecting tiles of results, without a copy of either."""

import math
import threading
from typing import Any

import numpy as np

from .base import Backend
from .numpy_backend import NUMPY
from .plan import Operand, Patched, Plan, Tile
from .registry import backend_of
from .trees import Array

Rows = slice | np.ndarray  # positions in the flattened batch


def row_count(rows: Rows) -> int:
    return rows.stop - rows.start if isinstance(rows, slice) else len(rows)


def positions(rows: Rows) -> np.ndarray:
    return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows


def padded(rows: Rows, size: int) -> Rows:
    """`rows` with the last one repeated up to `size`."""
    lacking = size - row_count(rows)
    return np.pad(positions(rows), (0, lacking), mode="edge") if lacking else rows


def read(operand: Operand, batch: tuple[int, ...], rows: Rows) -> Array:
    """The problems at `rows`, batch first, in the operand's dtype. A shared operand has one row."""
    array, owner = operand.array, backend_of(operand.array)
    xp, core = owner.xp, operand.core_shape
    own = (1,) * (len(batch) - len(operand.batch)) + operand.batch
    if operand.shared:
        part = owner.cast(xp.reshape(array, (1, *core)), operand.dtype)
        return xp.broadcast_to(part, (row_count(rows), *core)) if operand.expand else part
    flattens_freely = owner is not NUMPY or len(batch) == 1 or array.flags.c_contiguous
    if isinstance(rows, slice) and own == batch and flattens_freely:
        return owner.cast(xp.reshape(array, (math.prod(batch), *core))[rows, ...], operand.dtype)
    index = tuple(i % length for i, length in zip(np.unravel_index(positions(rows), batch), own))
    if owner is NUMPY:
        return owner.cast(array.reshape(own + core)[index], operand.dtype)
    part = owner.take(xp.reshape(array, (math.prod(own), *core)), np.ravel_multi_index(index, own), 0)
    return owner.cast(part, operand.dtype)


def batch_last(array: Array) -> Array:
    return backend_of(array).xp.permute_dims(array, (*range(1, array.ndim), 0))


def batch_first(array: Array) -> Array:
    return backend_of(array).xp.permute_dims(array, (array.ndim - 1, *range(array.ndim - 1)))


def densify(field: Array | Patched, batch: tuple[int, ...]) -> Array:
    """An ordinary array for a field that may be patched."""
    if not isinstance(field, Patched):
        return field
    owner = backend_of(field.base)
    xp, core = owner.xp, tuple(field.values.shape[1:])
    everyone = xp.broadcast_to(xp.reshape(field.base, (1, *core)), (math.prod(batch), *core))
    patched = owner.put_rows(xp.asarray(everyone, copy=True), field.places, field.values)
    return xp.reshape(patched, batch + core)


class Results:
    """The outputs for a whole batch. Threads write tiles of it that do not overlap."""

    def __init__(self, plan: Plan, count: int, store: Backend) -> None:
        self._plan, self._count, self._store = plan, count, store
        self._lock = threading.Lock()
        self.dense: Tile = {}
        self._bases: Tile = {}
        self._patches: dict[str, list[tuple[np.ndarray, Array]]] = {}

    def write(self, rows: Rows, outputs: Tile) -> None:
        store = self._store
        for key, values in outputs.items():
            values = store.cast(values, self._plan.output_dtype(store.numpy_dtype(values.dtype)))
            if isinstance(rows, slice):
                self._write_first(key, rows, values)
            elif key in self.dense or self._count == 1:
                self._write_again(key, rows, values)
            else:
                self._patch(key, rows, values, outputs["pending"] == 0)

    def _write_first(self, key: str, rows: slice, values: Array) -> None:
        if key in self._plan.shared and self._count > 1:
            self._bases[key] = values[0, ...]
            return
        with self._lock:
            if key not in self.dense:
                self.dense[key] = self._allocate(values)
        self.dense[key][rows, ...] = values

    def _write_again(self, key: str, rows: np.ndarray, values: Array) -> None:
        values = self._store.xp.broadcast_to(values, (len(rows), *values.shape[1:]))
        with self._lock:
            target = self.dense[key] if key in self.dense else self._allocate(values)
            self.dense[key] = self._store.put_rows(target, rows, values)

    def _patch(self, key: str, rows: np.ndarray, values: Array, final: Array) -> None:
        xp = self._store.xp
        base = self._bases.setdefault(key, xp.zeros_like(values[0, ...]))
        values = xp.broadcast_to(values, (len(rows), *values.shape[1:]))
        differs = self._store.to_host(final & xp.any(values != base, axis=tuple(range(1, values.ndim))))
        kept = np.flatnonzero(differs)
        if len(kept):
            with self._lock:
                self._patches.setdefault(key, []).append((rows[kept], self._store.take(values, kept, 0)))

    def _allocate(self, like: Array) -> Array:
        shape = (self._count, *like.shape[1:])
        if self._store is not NUMPY:
            return self._store.xp.empty(shape, dtype=like.dtype, device=like.device)
        # JAX adopts host memory without a copy only if it is aligned.
        size = math.prod(shape) * like.itemsize
        block = np.empty(size + 64, np.uint8)
        start = -block.ctypes.data % 64
        return block[start : start + size].view(like.dtype).reshape(shape)

    def collect(self, batch: tuple[int, ...]) -> dict[str, Any]:
        xp = self._store.xp
        fields = {key: xp.reshape(a, batch + tuple(a.shape[1:])) for key, a in self.dense.items()}
        fields.pop("pending", None)
        fields |= self._bases
        for key, parts in self._patches.items():
            index, values = zip(*parts)
            fields[key] = Patched(self._bases[key], np.concatenate(index), xp.concat(values))
        return fields
