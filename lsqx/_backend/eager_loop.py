"""Loops for libraries that run one operation at a time."""

import ctypes
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from .trees import tree_map
from .types import Array, Nest

# Only the main thread receives Ctrl-C. It tells the workers through this flag, which machine code can read too.
cancelled: ContextVar[ctypes.c_bool] = ContextVar("cancelled")


def stop_if_cancelled() -> None:
    if cancelled.get(None):
        raise KeyboardInterrupt


def iterate(backend: Any, step: Callable[[Nest, Nest], Nest], state: Nest, data: Nest, between_reads: int) -> Nest:
    """Step until no problem is active, and drop the finished ones at each look at the host."""
    xp = backend.xp
    places = np.arange(state.active.shape[0])
    finished = []
    while True:
        stop_if_cancelled()
        active = backend.to_host(state.active)
        remaining = np.count_nonzero(active)
        if remaining == 0:
            break
        if remaining < len(places):
            done, kept = np.flatnonzero(~active), np.flatnonzero(active)
            finished.append((places[done], _select(backend, state, done, state.active)))
            state, data = _select(backend, (state, data), kept, state.active)
            places = places[kept]
        state = step(state, data)
        for _ in range(between_reads - 1):
            state = tree_map(partial(xp.where, state.active), step(state, data), state)
    if not finished:
        return state
    finished.append((places, state))
    order = np.argsort(np.concatenate([where for where, _ in finished]))
    joined = tree_map(lambda *parts: xp.concat(parts, axis=-1), *(part for _, part in finished))
    return _select(backend, joined, order, joined.active)


def _select(backend: Any, tree: Nest, index: np.ndarray, like: Array) -> Nest:
    chosen = backend.constant(index, like, backend.xp.int32)
    count = like.shape[0]
    return tree_map(lambda a: backend.xp.take(a, chosen, axis=-1) if a.shape[-1] == count else a, tree)


def scan(backend: Any, step: Callable[[Nest, Nest], Nest], state: Nest, items: Nest, length: int) -> Nest:
    emitted = []
    for position in range(length):
        stop_if_cancelled()
        state, output = step(state, tree_map(partial(_item, position), items))
        emitted.append(output)
    return state, tree_map(lambda *outputs: backend.xp.stack(outputs), *emitted)


def _item(position: int, array: Array) -> Array:
    return array[position, ...]
