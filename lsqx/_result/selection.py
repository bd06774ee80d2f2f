"""Taking a part of a batch, by NumPy's indexing."""

from typing import Any

import numpy as np

from .._backend import Array, Nest, backend_of, require
from .._driver import Patched, densify
from .._inputs.containers.kinds import is_dask, is_labelled
from .storage import SHAREABLE, Stored, stored

Index = Any  # whatever NumPy takes between square brackets


def entries(index: Index) -> tuple[Index, ...]:
    return index if isinstance(index, tuple) else (index,)


def on_host(index: Index) -> tuple[Index, ...]:
    def brought(entry: Index) -> Index:
        if is_labelled(entry) or is_dask(entry):
            entry = entry.compute()
            entry = entry.data if is_labelled(entry) else entry
        return backend_of(entry).to_host(entry) if hasattr(entry, "dtype") else entry

    return tuple(map(brought, entries(index)))


def coordinates(batch: tuple[int, ...], index: Index) -> list[np.ndarray]:
    """Of the chosen problems, along each axis. The work is in proportion to their number, not the batch's."""
    index = on_host(index)
    return [np.asarray(np.broadcast_to(along, batch)[index]) for along in np.indices(batch, sparse=True)]


def places(batch: tuple[int, ...], index: Index) -> np.ndarray:
    """The positions of the chosen problems in the flattened batch."""
    if not batch:
        return np.asarray(np.zeros((), int)[on_host(index)])
    chosen = coordinates(batch, index)
    return np.asarray(np.ravel_multi_index(chosen, batch)) if chosen[0].size else chosen[0]


def selected(data: Stored, index: Index) -> Stored:
    index = entries(index)
    if not any(hasattr(entry, "dtype") and backend_of(entry).is_traced(entry) for entry in index):
        return taken(data, places(tuple(data["status"].shape), index))
    index += (...,) * all(entry is not ... for entry in index)
    arrays = {key: stored(data, key) for key in data}
    return {key: a[index + (slice(None),) * (a.ndim - data["status"].ndim)] for key, a in arrays.items()}


def selected_aux(aux: Nest, status: Array, index: Index) -> Nest:
    """Only `jax.vmap` gives a batch one, and then all its arrays lead with the batch axes."""
    if aux is None or not status.ndim:
        return aux
    tree = require("jax", "jax").tree
    index = entries(index) + (...,) * all(entry is not ... for entry in entries(index))
    return tree.map(lambda a: a[index + (slice(None),) * (a.ndim - status.ndim)] if hasattr(a, "ndim") else a, aux)


def taken(data: Stored, chosen: np.ndarray) -> Stored:
    """The problems at these places, in their shape. What all share is still stored once."""
    backend, rank, flat = backend_of(data["status"]), data["status"].ndim, chosen.ravel()

    def take(key: str, array: Array) -> Array:
        if isinstance(array, Patched):
            kept, order = np.flatnonzero(np.isin(flat, array.places)), np.argsort(array.places)
            rows = order[np.searchsorted(array.places, flat[kept], sorter=order)]
            patched = Patched(array.base, kept, backend.take(array.values, rows, 0))
            return array.base if not len(kept) else patched if chosen.ndim else densify(patched, (1,))[0, ...]
        if array.ndim == SHAREABLE.get(key):
            return array
        array = stored(data, key)
        core, count = tuple(array.shape[rank:]), int(np.prod(array.shape[:rank]))
        return backend.xp.reshape(backend.take(backend.xp.reshape(array, (count, *core)), flat, 0), chosen.shape + core)

    with backend.working_on(backend.device_of(data["status"])):
        return {key: take(key, array) for key, array in data.items()}
