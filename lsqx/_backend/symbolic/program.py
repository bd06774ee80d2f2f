"""A record, made ready to run on tiles."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..base import Backend
from ..plan import Tile
from ..trees import Array
from .symbols import Symbol


def in_order(outputs: Sequence[Symbol]) -> list[Symbol]:
    """All that the outputs depend on, each after its operands."""
    order, seen = [], set()
    todo = [(symbol, False) for symbol in reversed(outputs)]
    while todo:
        symbol, ready = todo.pop()
        if ready:
            order.append(symbol)
        elif id(symbol) not in seen:
            seen.add(id(symbol))
            todo.append((symbol, True))
            todo.extend((o, False) for o in reversed(symbol.operands) if isinstance(o, Symbol))
    return order


class Program:
    """Inputs are keyed by a position in the parameters (n, B) or by a name in the tile (m or 1, B or 1)."""

    def __init__(self, outputs: Sequence[Symbol], backend: Backend) -> None:
        order = in_order(outputs)
        slots = {id(symbol): slot for slot, symbol in enumerate(order)}
        last_use = {id(o): slot for slot, symbol in enumerate(order) for o in symbol.operands}
        kept = {id(symbol) for symbol in outputs}
        self._backend = backend
        self._outputs = [slots[id(symbol)] for symbol in outputs]
        self._memory: list[Any] = [None] * len(order)
        self._inputs = [(slots[id(s)], s.operands[0]) for s in order if s.operation == "input"]
        self._numbers = [(slots[id(s)], s.operands[0]) for s in order if s.operation == "number"]
        self._steps = []
        for slot, symbol in enumerate(order):
            if symbol.operation not in ("input", "number"):
                sources = [slots[id(o)] if isinstance(o, Symbol) else self._store(o) for o in symbol.operands]
                # Freeing each temporary at its last use lets the next one reuse memory that is still in cache.
                spent = [slots[id(o)] for o in symbol.operands if isinstance(o, Symbol) and id(o) not in kept]
                spent = [s for s in spent if last_use[id(order[s])] == slot]
                self._steps.append((slot, _function(symbol.operation, backend), sources, spent))

    def _store(self, literal: Any) -> int:
        self._memory.append(literal)
        return len(self._memory) - 1

    def __call__(self, params: Array, tile: Tile) -> list[Array]:
        backend, memory = self._backend, list(self._memory)
        for slot, key in self._inputs:
            memory[slot] = params[key : key + 1, :] if isinstance(key, int) else tile[key]
        for slot, number in self._numbers:
            memory[slot] = backend.full((1, 1), 0.0, params) + number
        for slot, function, sources, spent in self._steps:
            if function is None:  # a test, used as a number
                memory[slot] = backend.xp.astype(memory[sources[0]], params.dtype)
            else:
                memory[slot] = function(*[memory[source] for source in sources])
            for source in spent:
                memory[source] = None
        return [memory[slot] for slot in self._outputs]


def _function(operation: Any, backend: Backend) -> Callable[..., Array] | None:
    xp = backend.xp

    def narrow(array: Array, dtype: np.dtype) -> Array:
        return xp.astype(backend.cast(array, dtype), array.dtype)

    def sign(array: Array) -> Array:
        # CuPy's standard `sign` reads a mask back to the host.
        return array / xp.where(array == 0, 1.0, xp.abs(array))

    if not isinstance(operation, str):
        return lambda *operands: backend.call_ufunc(operation, *operands)
    special = {"narrow": narrow, "sign": sign, "as_number": None}
    return special[operation] if operation in special else getattr(xp, operation)
