"""Operations that only move entries about. NumPy's own function, run on the entries' numbers, tells where each goes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..symbols import ModelGraph, NotRecordable, Stack, Symbol, Value, is_test
from .linear import is_linear_form, linearly

_FEW_PARTS = 4  # each costs a pass over the whole array, so more are stacked a number at a time
_SMALL_PART = 16  # entries


def shape_of(value: Value) -> tuple[int, ...]:
    return value.shape if isinstance(value, Symbol) else np.shape(value)


def rearranged(graph: ModelGraph, function: Callable[..., Any], *values: Value) -> Value:
    if len(values) == 1 and is_linear_form(values[0]):
        return linearly(graph, function, values[0])
    shapes = [shape_of(value) for value in values]
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])
    places = np.asarray(function(*(np.arange(a, b).reshape(s) for a, b, s in zip(ends, ends[1:], shapes))))
    if (entries := _entries_of(graph, values)) is not None:
        made = _of_entries(graph, np.asarray(entries[places], object))
        return graph.as_test(made) if isinstance(made, Symbol) and all(map(is_test, values)) else made
    known = np.zeros(places.shape, np.result_type(bool, *(v for v in values if not isinstance(v, Symbol))))
    parts = []
    for value, first, end in zip(values, ends, ends[1:]):
        is_own = (places >= first) & (places < end)
        if not isinstance(value, Symbol):
            known[is_own] = np.ravel(value)[places[is_own] - first]
        elif is_own.any():
            parts.append((is_own, _picked(graph, value, places - first, is_own)))
    result: Value = known
    for is_own, part in parts:
        result = graph.broadcast(part, places.shape) if is_own.all() else graph.apply("where", is_own, part, result)
    return graph.as_test(result) if parts and all(map(is_test, values)) else result


def _entries_of(graph: ModelGraph, values: Sequence[Value]) -> np.ndarray | None:
    """All their entries in a row, if the model is putting an array together from single numbers or many small parts."""
    symbols = [value for value in values if isinstance(value, Symbol)]
    most = _SMALL_PART if len(symbols) > _FEW_PARTS else 1
    if not symbols or any(symbol.size > most and symbol not in graph.entries for symbol in symbols):
        return None
    parts = []
    for value in values:
        if isinstance(value, Symbol) and value not in graph.entries:
            own = [graph.lookup(value, i) for i in range(value.size)] if value.size > 1 else [graph.reshape(value, ())]
            parts.append(np.fromiter(own, object))
        else:
            parts.append(graph.entries[value].ravel() if isinstance(value, Symbol) else np.ravel(value).astype(object))
    return np.concatenate(parts)


def _of_entries(graph: ModelGraph, entries: np.ndarray) -> Value:
    flat = entries.ravel().tolist()
    distinct = {entry: None for entry in flat if isinstance(entry, Symbol)}
    if not distinct:
        return np.array(flat).reshape(entries.shape)[()]
    if not entries.ndim:
        return flat[0]
    if len(distinct) > _FEW_PARTS or len(distinct) == len(flat) > 1:
        made: Value = graph.reshape(graph.stack(flat), entries.shape)
    else:
        made = np.reshape([0.0 if isinstance(entry, Symbol) else entry for entry in flat], entries.shape)
        for symbol in distinct:
            made = graph.apply("where", np.reshape([entry is symbol for entry in flat], entries.shape), symbol, made)
    graph.entries[made] = entries
    return made


def _picked(graph: ModelGraph, symbol: Symbol, places: np.ndarray, is_own: np.ndarray) -> Symbol:
    """It need be right only where `is_own`."""
    if symbol.size == 1:
        return graph.reshape(symbol, ())
    in_order = np.arange(places.size).reshape(places.shape)
    if symbol.size == places.size and np.array_equal(places[is_own], in_order[is_own]):
        return graph.reshape(symbol, places.shape)
    is_stretch = places.ndim == 1 and places.size > 1 and np.array_equal(places, places[0] + in_order) and is_own.all()
    if is_stretch and symbol.operation == "convolve":
        a, b, start, _ = symbol.operands
        return graph.convolve(a, b, start + int(places[0]), places.size)
    if is_stretch and symbol.operation == "multiply" and np.ndim(symbol.operands[1]) == 0:
        return _picked(graph, symbol.operands[0], places, is_own) * symbol.operands[1]
    return graph.lookup(symbol, np.where(is_own, places, 0))


def stacked(graph: ModelGraph, parts: Sequence[Value], axis: int = 0) -> Value:
    """The parts are remembered, since a stack is mostly made to be summed or taken apart."""
    parts = [as_array(graph, part) for part in parts]
    made = rearranged(graph, lambda *arrays: np.stack(arrays, axis), *parts)
    if isinstance(made, Symbol) and len(parts) > 1:
        graph.stacks[made] = Stack(parts, axis % made.ndim)
    return made


def as_array(graph: ModelGraph, value: Value) -> Value:
    return stacked(graph, value) if isinstance(value, list | tuple) and holds_symbols(value) else value


def holds_symbols(value: Value) -> bool:
    return any(map(holds_symbols, value)) if isinstance(value, list | tuple) else isinstance(value, Symbol)


def parts_along(graph: ModelGraph, value: Value, axis: int) -> list[Value] | None:
    """Of a stack along this axis."""
    stack = graph.stacks.get(value) if isinstance(value, Symbol) else None
    return stack.parts if stack is not None and stack.axis == axis % value.ndim else None


def transposed(graph: ModelGraph, value: Symbol, *axes: Any) -> Value:
    stack = graph.stacks.get(value)
    if stack is not None and value.ndim == 2 and not axes:
        return stacked(graph, stack.parts, 1 - stack.axis)
    return rearranged(graph, lambda array: array.transpose(*axes), value)


def indexed(graph: ModelGraph, value: Value, key: Any) -> Value:
    if holds_symbols(key):
        return _at_varying_places(graph, value, key if isinstance(key, tuple) else (key,))
    if any(
        isinstance(item, slice) and holds_symbols([item.start, item.stop, item.step])
        for item in (key if isinstance(key, tuple) else (key,))
    ):
        graph.refuse("a slice that depends on a parameter")
    if not isinstance(value, Symbol):
        return value[key]
    items = key if isinstance(key, tuple) else (key,)
    if (
        items
        and isinstance(items[-1], int)
        and all(isinstance(item, slice) and item == slice(None) for item in items[:-1])
    ):
        parts = parts_along(graph, value, len(items) - 1) if len(items) <= value.ndim else None
        if parts is not None:
            return parts[items[-1]]
    return rearranged(graph, lambda array: array[key], value)


def _at_varying_places(graph: ModelGraph, table: Value, key: tuple[Any, ...]) -> Symbol:
    """Whole numbers for the first axes. Where NumPy would raise, the entry is NaN."""
    shape = shape_of(table)
    while isinstance(key[-1], slice) and key[-1] == slice(None):
        key = key[:-1]
    if any(item is None or item is ... or isinstance(item, slice | list) or is_test(item) for item in key):
        graph.refuse("an index that depends on a parameter, beside a slice or a mask")
    place, is_inside = graph.number(0.0), graph.as_test(1.0)
    for index, length in zip(map(graph.number, key), shape):
        place = place * length + graph.apply("where", index < 0, index + length, index)
        is_inside = (index >= -length) & (index < length) & is_inside
    inner = shape[len(key) :]
    if inner:
        place, is_inside = (graph.reshape(graph.number(a), a.shape + (1,) * len(inner)) for a in (place, is_inside))
        place = place * math.prod(inner) + np.arange(math.prod(inner)).reshape(inner)
    return graph.apply("where", is_inside, graph.lookup(table, place), np.nan)


def assigned(graph: ModelGraph, target: Value, key: Any, values: Value) -> Value:
    """`target` after `target[key] = values`."""
    if graph.delegate is not None:
        return graph.delegate.assigned(target, key, values)
    if holds_symbols(key):
        graph.refuse("an index that depends on a parameter")

    def assign(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        old[key] = new
        return old

    return rearranged(graph, assign, target, storable(graph, target, as_array(graph, values)))


def storable(graph: ModelGraph, target: Value, values: Value) -> Value:
    """`values` as an array of the target's type would hold them."""
    if isinstance(target, Symbol):
        is_complex = values.is_complex if isinstance(values, Symbol) else np.iscomplexobj(values)
        if (is_complex and not target.is_complex) or (is_test(target) and not is_test(values)):
            raise NotRecordable("a write that changes an array's type")
        return values
    return graph.cast(values, target.dtype) if isinstance(values, Symbol) else np.asarray(values).astype(target.dtype)
