"""Rewriting a record so that no array has more than one axis, which is all that a fused kernel can hold.

Each operation is asked for just the entries that are needed of it, as places in its flattened result, and passes the
question on to its operands. So transposing, broadcasting and slicing vanish into the places at which the constants are
read. A sum over a short axis is spelt out, and one over a long axis folds a flat array.
"""

import functools
from collections.abc import Generator
from typing import Any

import numpy as np

from .graph import in_order
from .operations import MIXING
from .rolling import rolled
from .symbols import ModelGraph, Symbol

Places = np.ndarray  # one place, or a vector of them
Asking = Generator[tuple[Symbol, Places], Symbol, Symbol]
_ALWAYS_SPELT_OUT, _MOST_SPELT_OUT = 4, 32  # terms of a sum; between these, only if each term is a far longer vector
_PAIRWISE = {"sum": "add", "max": "maximum", "min": "minimum"}


def needs_lowering(output: Symbol, for_kernel: bool) -> bool:
    """On arrays it pays only where the model has worked a number at a time."""
    symbols: list[Any] = [symbol for symbol in in_order([output]) if symbol.operation != "input"]
    return any(symbol.operation == "stack" or (for_kernel and symbol.ndim > 1) for symbol in symbols)


def lowered(output: Symbol) -> Symbol:
    lowering = _Lowering(output)
    answers: dict[object, Symbol] = {}
    # A loop in the model makes a chain far deeper than Python's own stack.
    asking: list[tuple[object, Asking]] = [(None, lowering.whole(output))]
    answer: Any = None
    while asking:
        try:
            symbol, places = asking[-1][1].send(answer)
        except StopIteration as end:
            answers[asking.pop()[0]] = answer = end.value
            continue
        places = places.flat[0] if np.all(places == places.flat[0]) else places
        key = (symbol.serial, places.ndim, places.tobytes())
        answer = answers.get(key)
        if answer is None:
            asking.append((key, lowering.at(symbol, np.asarray(places))))
    return answer


class _Lowering:
    def __init__(self, output: Symbol) -> None:
        self._graph: ModelGraph = output.graph
        self._is_flat: dict[Any, bool] = {}  # with all that it is made from
        symbols: list[Any] = in_order([output])
        for symbol in symbols:
            sources = symbol.sources[:1] if symbol.operation == "band_product" else symbol.sources
            is_flat = symbol.ndim <= 1 and symbol.operation != "stack"
            self._is_flat[symbol] = is_flat and all(self._is_flat[source] for source in sources)

    def whole(self, symbol: Symbol) -> Asking:
        return (yield symbol, np.arange(symbol.size))

    def _vector(self, symbol: Symbol, places: Places | None = None) -> Asking:
        """Spread out, even if all its entries are alike."""
        places = np.arange(symbol.size) if places is None else places
        return self._graph.broadcast((yield symbol, places), places.shape)

    def at(self, symbol: Symbol, places: Places) -> Asking:
        """These entries of it; or one number, if they are all that."""
        graph, name = self._graph, symbol.operation
        is_whole = places.size == symbol.size and np.array_equal(places.ravel(), np.arange(symbol.size))
        if name == "input" and symbol.operands[0] in graph.constants:
            values = graph.constants[symbol.operands[0]].ravel()[places]
            return graph.symbol(values.flat[0] if np.all(values == values.flat[0]) else values)
        if self._is_flat[symbol] and is_whole and symbol.shape == places.shape:
            return symbol
        if name == "input" and symbol.size == 1:
            return graph.reshape(symbol, ())
        if name == "reshape":
            return (yield symbol.operands[0], places)
        if name == "lookup":
            return (yield from self._lookup(symbol, places))
        if name == "stack":
            entries = []
            for place in places.ravel():
                entries.append((yield symbol.operands[place], np.array(0)))
            return rolled(graph, entries)
        # What would be worked out many times over is worked out once, and read.
        is_read = places.ndim > 0 and not is_whole and (self._is_flat[symbol] or places.size > 2 * symbol.size)
        if name == "reduce" and not is_read:
            return (yield from self._reduce(symbol, places))
        if name in MIXING and is_whole:
            return (yield from self._mixed(symbol))
        if name in MIXING or name == "input" or is_read:
            return self._read((yield from self.whole(symbol)), places, symbol.kind == "bool")
        return (yield from self._entrywise(symbol, places))

    def _read(self, table: Symbol, index: Any, is_test: bool = False) -> Symbol:
        if table.size == 1:
            return table
        found = self._graph.lookup(table, index)
        return self._graph.as_test(found) if is_test else found

    def _entrywise(self, symbol: Symbol, places: Places) -> Asking:
        coordinates = np.unravel_index(places, symbol.shape) if symbol.ndim else ()

        def part_of(operand: Any) -> Generator[tuple[Symbol, Places], Symbol, Any]:
            if not isinstance(operand, Symbol):
                return operand
            own = [c * (length > 1) for c, length in zip(coordinates[symbol.ndim - operand.ndim :], operand.shape)]
            return (yield operand, np.asarray(np.ravel_multi_index(own, operand.shape) if own else 0))

        operands = []
        for operand in symbol.operands:
            operands.append((yield from part_of(operand)))
            if symbol.operation == "where" and (choice := _known_test(operands[0])) is not None:
                return self._graph.symbol((yield from part_of(symbol.operands[2 - choice])))
        if symbol.operation == "multiply" and any(map(_is_one, operands)):  # as broadcasting leaves them
            return self._graph.symbol(operands[_is_one(operands[0])])
        return self._graph.record(symbol.operation, *operands)

    def _lookup(self, symbol: Symbol, places: Places) -> Asking:
        graph, (table, index) = self._graph, symbol.operands
        index = yield index, places
        known = graph.known(index)
        if known is None:
            return self._read((yield from self.whole(table)), index)
        return (yield table, np.clip(np.nan_to_num(known), 0, table.size - 1).astype(int))

    def _reduce(self, symbol: Symbol, places: Places) -> Asking:
        graph, (array, name, axis) = self._graph, symbol.operands
        run = array.shape[axis]
        lines = np.moveaxis(np.arange(array.size).reshape(array.shape), axis, -1).reshape(-1, run)[places]
        if run <= _ALWAYS_SPELT_OUT or (run <= _MOST_SPELT_OUT and places.size >= 2 * run):
            terms = []
            for i in range(run):
                terms.append((yield array, lines[..., i]))
            return functools.reduce(functools.partial(graph.apply, _PAIRWISE[name]), terms)
        flat = yield from self._vector(array, lines.ravel())
        return graph.record("fold", flat, name, run) if places.ndim else graph.reduce(name, flat, 0)

    def _mixed(self, symbol: Symbol) -> Asking:
        graph, operands = self._graph, list(symbol.operands)
        if symbol.operation == "running_sum" and symbol.ndim > 1:  # one recurrence, which forgets at each new line
            lines = np.moveaxis(np.arange(symbol.size).reshape(symbol.shape), operands[1], -1)
            flat = yield from self._vector(operands[0], lines.ravel())
            sums = graph.recurrence(np.arange(symbol.size) % lines.shape[-1] > 0, flat)
            return graph.lookup(sums, np.argsort(lines.ravel()))
        for i in range(1 if symbol.operation == "band_product" else len(symbol.sources)):
            operands[i] = yield from self._vector(operands[i])
        return graph.record(symbol.operation, *operands)


def _is_one(operand: Any) -> bool:
    return isinstance(operand, Symbol) and operand.operation == "number" and repr(operand.operands[0]) == "1.0"


def _known_test(test: Symbol) -> bool | None:
    """Of a mask that is a constant, and the same at all the places that are asked for."""
    is_known = test.operation == "not_equal" and test.sources[0].operation == "number" and not test.sources[1:]
    return bool(test.sources[0].operands[0] != test.operands[1]) if is_known else None
