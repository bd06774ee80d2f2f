"""Putting the fits of a batch's blocks together."""

import numpy as np

from .._backend import Array, backend_of
from .._driver import Patched, Route, densify
from .storage import SHAREABLE, Stored, stored


class Joined:
    """The stored arrays of a whole batch, filled block by block. What all the problems share is still stored once."""

    def __init__(self, batch: tuple[int, ...]) -> None:
        self._batch = batch
        self._route: Route | None = None
        self._dense: Stored = {}
        self._bases: Stored = {}
        self._patches: dict[str, list[tuple[np.ndarray, Array]]] = {}

    def put(self, index: tuple[slice, ...], data: Stored, route: Route | None) -> None:
        is_first = not self._dense
        self._route = route if is_first or (route and route.name == "fused") else self._route
        backend = backend_of(data["status"])
        with backend.working_on(backend.device_of(data["status"])):
            for key in data:
                if key in self._dense or not self._put_compact(key, index, data):
                    self._put_dense(key, index, stored(data, key))

    def solved(self) -> tuple[Stored, Route | None]:
        return self._dense | {key: self._compact(key) for key in self._bases}, self._route

    def _put_compact(self, key: str, index: tuple[slice, ...], data: Stored) -> bool:
        array, own = data[key], tuple(data["status"].shape)
        base = array.base if isinstance(array, Patched) else array
        if key not in SHAREABLE or base.ndim > SHAREABLE[key] or not own:
            return False
        if not backend_of(base).surely_all(base == self._bases.setdefault(key, base)):
            return False
        if isinstance(array, Patched):
            places = [i + part.start for i, part in zip(np.unravel_index(array.places, own), index)]
            self._patches.setdefault(key, []).append((np.ravel_multi_index(places, self._batch), array.values))
        return True

    def _compact(self, key: str) -> Array:
        if key not in self._patches:
            return self._bases[key]
        places, values = zip(*self._patches[key])
        return Patched(self._bases[key], np.concatenate(places), backend_of(values[0]).xp.concat(values))

    def _put_dense(self, key: str, index: tuple[slice, ...], values: Array) -> None:
        """A block that lacks a null space leaves zeros."""
        backend, shape = backend_of(values), self._batch + tuple(values.shape[len(self._batch) :])
        if key in self._bases:
            earlier = backend.xp.broadcast_to(densify(self._compact(key), self._batch), shape)
            self._dense[key] = backend.xp.asarray(earlier, copy=True)
            del self._bases[key]
        elif key not in self._dense:
            self._dense[key] = backend.full(shape, 0, values)
        self._dense[key] = backend.put_block(self._dense[key], index, values)
