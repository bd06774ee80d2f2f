"""Collecting the outputs of tiles into arrays for the whole batch."""

import math
import threading

import numpy as np

from .._backend import NUMPY, Array, Backend, Device, Tile, backend_of
from .._record.kernels.tracer import Layout
from .plan import Patched, Plan
from .tiles import Rows, positions, row_count

_FEW = 64  # problems, whose outputs take less time to copy than aligned memory takes to find


def densify(field: Array | Patched, batch: tuple[int, ...]) -> Array:
    """An ordinary array for a field that may be patched."""
    if not isinstance(field, Patched):
        return field
    owner = backend_of(field.base)
    xp, core = owner.xp, tuple(field.values.shape[1:])
    everyone = xp.broadcast_to(xp.reshape(field.base, (1, *core)), (math.prod(batch), *core))
    patched = owner.put_rows(xp.asarray(everyone, copy=True), field.places, field.values)
    return xp.reshape(patched, batch + core)


def _cleared(array: np.ndarray) -> np.ndarray:
    array.fill(0)
    return array


class Results:
    """The outputs for a whole batch. Threads write tiles of it that do not overlap."""

    def __init__(self, plan: Plan, count: int, store: Backend, device: Device, into: Tile | None = None) -> None:
        """`into` holds the memory for every output, if that has been set aside."""
        self._into = into or {}
        self._plan, self._count, self._store, self._device = plan, count, store, device
        self.real = plan.result_dtype
        self.pending = np.zeros(count, np.int8)  # on the host, which chooses what runs next
        self._lock = threading.Lock()
        self.dense: Tile = {}
        self._bases: Tile = {}
        self._is_first, self._is_for_most = True, False  # of the stage in hand
        self._patches: dict[str, list[tuple[np.ndarray, Array]]] = {}

    def begin_later_stage(self, problems: int) -> None:
        """Patches save memory only while they are few. A stage that takes most problems gets whole arrays to write."""
        self._is_first, self._is_for_most = False, 2 * problems > self._count

    def targets(self, outputs: dict[str, Layout]) -> Tile:
        """The arrays for all problems, of those outputs that a kernel can write where they belong."""
        wholes = {
            key: self._whole(key, layout.shape, layout.dtype)
            for key, layout in outputs.items()
            if key != "pending" and self._plan.output_dtype(layout.dtype) == layout.dtype
        }
        return {key: whole for key, whole in wholes.items() if whole is not None}

    def _whole(self, key: str, core: tuple[int, ...], dtype: np.dtype) -> Array | None:
        """The array for all problems. None for an output that is shared, and patched."""
        is_own = self._count == 1 or self._is_for_most or (self._is_first and key not in self._plan.shared)
        with self._lock:
            if self._into and key not in self.dense:
                self.dense[key] = self._into[key] if self._is_first else _cleared(self._into[key])
            elif is_own and key not in self.dense:
                self.dense[key] = (
                    self._allocate((self._count, *core), dtype) if self._is_first else self._so_far(key, core, dtype)
                )
        return self.dense.get(key)

    def _so_far(self, key: str, core: tuple[int, ...], dtype: np.dtype) -> Array:
        """What the earlier stages have given of an output that they shared or did not have."""
        store, base = self._store, self._bases.pop(key, None)
        whole = store.xp.zeros((self._count, *core), dtype=store.own_dtype(dtype), device=self._device)
        if base is not None:
            whole[...] = base
        for places, values in self._patches.pop(key, ()):
            whole = store.put_rows(whole, places, values)
        return whole

    def write(self, rows: Rows, outputs: Tile) -> None:
        store, outputs = self._store, dict(outputs)
        if "pending" in outputs:
            self.pending[rows] = store.to_host(outputs.pop("pending"))
        is_all = self._is_first and row_count(rows) == self._count <= _FEW and store is NUMPY and not self._into
        for key, values in outputs.items():
            if is_all and len(values) == self._count and key not in self._plan.shared:
                self.dense[key] = values.astype(self._plan.output_dtype(values.dtype), "C")
                continue
            dtype = self._plan.output_dtype(store.numpy_dtype(values.dtype))
            values = store.cast(values, dtype)
            whole = self._whole(key, tuple(values.shape[1:]), dtype)
            if self._is_first and whole is None:
                self._bases[key] = values[0, ...]
            elif whole is None:
                self._patch(key, rows, values)
            elif isinstance(rows, slice):
                whole[rows, ...] = values
            else:
                values = store.xp.broadcast_to(values, (len(rows), *values.shape[1:]))
                with self._lock:
                    self.dense[key] = store.put_rows(self.dense[key], rows, values)

    def _patch(self, key: str, rows: Rows, values: Array) -> None:
        xp = self._store.xp
        base = self._bases.setdefault(key, xp.zeros_like(values[0, ...]))
        values = xp.broadcast_to(values, (row_count(rows), *values.shape[1:]))
        differs = self._store.to_host(xp.any(values != base, axis=tuple(range(1, values.ndim))))
        kept = np.flatnonzero(differs & (self.pending[rows] == 0))
        if len(kept):
            with self._lock:
                self._patches.setdefault(key, []).append((positions(rows)[kept], self._store.take(values, kept, 0)))

    def _allocate(self, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        if self._store is not NUMPY:
            return self._store.xp.empty(shape, dtype=self._store.own_dtype(dtype), device=self._device)
        # JAX adopts host memory without a copy only if it is aligned.
        size = math.prod(shape) * dtype.itemsize
        block = np.empty(size + 64, np.uint8)
        start = -block.ctypes.data % 64
        return block[start : start + size].view(dtype).reshape(shape)

    def _joined(self, parts: list[tuple[np.ndarray, Array]]) -> tuple[np.ndarray, Array]:
        """On the host the whole grows as each part is taken from the list, so they are never held twice."""
        index = np.concatenate([places for places, _ in parts])
        if self._store is not NUMPY:
            return index, self._store.xp.concat([values for _, values in parts])
        whole = np.array(parts.pop(0)[1], order="C")
        while parts:
            filled, values = len(whole), parts.pop(0)[1]
            whole.resize((filled + len(values), *whole.shape[1:]), refcheck=False)
            whole[filled:] = values
        return index, whole

    def collect(self, batch: tuple[int, ...]) -> Tile:
        self.dense |= {key: _cleared(array) for key, array in self._into.items() if key not in self.dense}
        fields = {key: self._store.xp.reshape(a, batch + a.shape[1:]) for key, a in self.dense.items()}
        fields |= self._bases
        for key, parts in self._patches.items():
            fields[key] = Patched(self._bases[key], *self._joined(parts))
        return fields
